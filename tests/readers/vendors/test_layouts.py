"""Made-up rows in vendors' layouts. Each holds a call at 5 to 6 and a put at 3 to 4, struck at 100."""

import io
import json

import pandas as pd
import pytest

from mmotvol import QuoteError, QuoteWarning, read_quotes

pytestmark = pytest.mark.filterwarnings("error")

PAIR = [["call", 100, 5, 6], ["put", 100, 3, 4]]
CALL = {"bid": 5, "ask": 6}
PUT = {"bid": 3, "ask": 4}
TEN_IN_NEW_YORK = 1704207600000  # on 2 January 2024, in milliseconds


def read(content, **arguments):
    return read_quotes(io.StringIO(content if isinstance(content, str) else json.dumps(content)), **arguments)


def terms(quotes):
    return quotes[["option_type", "strike", "bid", "ask"]].to_numpy().tolist()


def schwab(symbol, quote, **fields):
    option = {"symbol": symbol, "strikePrice": 100.0, "quoteTimeInLong": TEN_IN_NEW_YORK, "volatility": -999}
    lists = {"optionDeliverablesList": [{"symbol": "ABC", "deliverableUnits": 100}], "tradeTimeInLong": 0}
    return {"2024-03-15:73": {"100.0": [option | quote | lists | fields]}}


def cboe(timestamp, last_trade_time):
    options = [{"option": "ABC240315C00100000", **CALL}, {"option": "ABC240315P00100000", **PUT}]
    underlying = {"symbol": "ABC", "current_price": 101.5, "bid": 101, "ask": 102, "security_type": "stock"}
    data = {"options": options, "last_trade_time": last_trade_time, **underlying}
    return {"timestamp": timestamp, "data": data}


NSE_PAIR = {
    "strikePrice": 100,
    "CE": {"strikePrice": 100, "expiryDate": "15-Mar-2024", "bidprice": 5, "askPrice": 6},
    "PE": {"strikePrice": 100, "expiryDate": "15-Mar-2024", "buyPrice1": 3, "sellPrice1": 4},
}
THINKORSWIM = """\
Stock quote and option quote for {ticker} on 1/2/24 10:00:00

UNDERLYING
LAST,LX,Net Chng,BID,BX,ASK,AX
101.50,Q,+.25,101,Q,102,Q
"""
SERIES = """
15 MAR 24  (73)  {notes}
,,Impl Vol,BID,BX,ASK,AX,Exp,Strike,BID,BX,ASK,AX,Impl Vol,,
,,<empty>,5.00,N,6.00,Q,15 MAR 24,100,3.00,M,4.00,B,21.5%,,
"""
DATED = {
    "Cboe": cboe("2024-01-02 15:15:10", "2024-01-02T10:00:00"),
    "Cboe, of an idle share": cboe("2024-01-02 15:00:00", "2023-12-29T16:00:00"),
    "Schwab": {
        "symbol": "ABC",
        "underlyingPrice": 101.5,
        "callExpDateMap": schwab("ABC   240315C00100000", CALL),
        "putExpDateMap": schwab("ABC   240315P00100000", PUT, quoteTimeInLong=1703800000000),
    },
    "NSE": {
        "records": {"timestamp": "02-Jan-2024 10:00:00", "underlyingValue": 101.5, "data": [NSE_PAIR]},
        "filtered": {"data": [NSE_PAIR]},
    },
    "thinkorswim": THINKORSWIM.format(ticker="ABC") + SERIES.format(notes="100 (Weeklys)"),
    "lists by expiry and type": {
        "as_of": "2024-01-02 10:00",
        "underlying": {"last": 101.5, "bid": 101},
        "chain": {"2024-03-15": {"calls": [{"strike": 100, **CALL}], "puts": [{"strike": 100, **PUT}]}},
    },
    "a call and a put in each record": {
        "date": "2024-01-02 10:00",
        "spot": 101.5,
        "expiries": [{"expiry": "2024-03-15", "rows": [{"strike": 100, "call": CALL, "put": PUT}]}],
    },
    "nested records": [
        {
            "details": {"contract_type": side, "expiration_date": "2024-03-15", "strike_price": 100},
            "last_quote": quote | {"timestamp": "2024-01-02 10:00"},
            "last_trade": {"price": 9, "timestamp": "2023-12-01 12:00"},
            "underlying_asset": {"price": 101.5},
        }
        for side, quote in (("call", CALL), ("put", PUT))
    ],
    "records by symbol": {
        "time": TEN_IN_NEW_YORK,
        "stock_price": 101.5,
        "snapshots": {"ABC240315C00100000": CALL, "ABC240315P00100000": PUT},
    },
}


@pytest.mark.parametrize("layout", DATED)
def test_layouts_that_need_no_argument(layout):
    quotes = read(DATED[layout])
    assert terms(quotes) == PAIR
    assert set(quotes.spot) == {101.5}
    assert set(quotes.valuation_date) == {pd.Timestamp("2024-01-02 10:00")}
    assert set(quotes.expiry.dt.normalize()) == {pd.Timestamp("2024-03-15")}


FOOTER = '"Downloaded from Barchart.com as of 01-02-2024 09:00am CST"'
UNDATED = {
    "NSE": "CALLS,,PUTS\n,OI,CHNG IN OI,LTP,BID QTY,BID,ASK,STRIKE,BID,ASK,ASK QTY,LTP,CHNG IN OI,OI,\n"
    ",10,-,-,50,5.00,6.00,100.00,3.00,4.00,50,-,-,10,",
    "Barchart, stacked": 'Strike,Bid,Midpoint,Ask,"Open Int","Volume Open Interest Ratio",Type,"Last Trade"\n'
    f'100.00,5.00,5.50,6.00,10,Call,01/02/24\n100.00,3.00,3.50,4.00,10,Put,"09:45 ET"\n{FOOTER}',
    "Barchart, side by side": "Type,Last,Bid,Ask,Strike,Type,Last,Bid,Ask\n"
    f"Call,0,5,6,100,Put,0,3,4\n{FOOTER}",
    "Barchart, futures": "Strike,Last,Bid,Ask,Open Int,Premium,Time,Type\n"
    "100.00C,5.50s,5,6,1,5500,13:05 CT,Call\n100.00P,3.50s,3,4,1,3500,12/29/23,Put",
    "sides as prefixes": "strikePrice,CE.strikePrice,CE.bidprice,CE.askPrice,PE.bidprice,PE.askPrice\n"
    "100,100,5,6,3,4",
    "a book's first level": "strike,side,price,bid_px_00,ask_px_00\n100,call,9,5,6\n100,put,9,3,4",
    "flags": "STRIKE_PRC,Is Call,CF_BID,CF_ASK\n100,TRUE,5,6\n100,FALSE,3,4",
    "dates between the rows": "Strike,Type,Bid,Ask\n15 March 2024\n100,C,5,6\n100,P,3,4\n"
    "21 June 2024\n100,C,8,9",
    "blocks below one header": "Strike,Bid,Ask\nCalls\n100,5,6\nPuts\n100,3,4",
    "blocks one below the other": "Calls\nStrike,Bid,Ask\n100,5,6\nPuts\nStrike,Bid,Ask\n100,3,4",
}


@pytest.mark.parametrize("layout", UNDATED)
def test_downloads_of_one_expiry(layout):
    quotes = read(UNDATED[layout], valuation_date="2024-01-02", expiry="2024-03-15", exercise="american")
    assert terms(quotes) == PAIR
    assert list(quotes.maturity * 365) == pytest.approx([73, 73], abs=0.3)


def test_barchart_is_dated_by_its_footer_and_its_moneyness_gives_the_spot():
    rows = "Strike,Moneyness,Bid,Ask,Type\n60,{},21,22,Call\n70,{},12,13,Call\n90,{},11,12,Put\n" + FOOTER
    given = {"expiry": "2024-03-15", "exercise": "american"}
    quotes = read(rows.format("+25.00%", "+12.50%", "+12.50%"), **given)
    assert list(quotes.spot) == pytest.approx([80] * 3)
    assert set(quotes.valuation_date) == {pd.Timestamp("2024-01-02 10:00")}
    early = read(rows.format(0, 0, 0).replace("09:00am", "07:00am"), **given)
    assert set(early.valuation_date.dt.normalize()) == {pd.Timestamp("2023-12-29")}
    assert "spot" not in read(rows.format("+33.33%", "+14.29%", "+11.11%"), **given)


@pytest.mark.parametrize(("ticker", "style"), [("abc", "american"), ("$xsp", "european")])
def test_barchart_names_the_underlying_and_the_expiry_only_in_its_files_name(tmp_path, ticker, style):
    path = tmp_path / f"{ticker}-options-exp-2024-03-15-monthly-near-the-money-stacked-01-02-2024.csv"
    path.write_text(UNDATED["Barchart, stacked"])
    quotes = read_quotes(path)
    assert set(quotes.get("exercise", ["european"])) == {style}
    assert set(quotes.expiry) == {pd.Timestamp("2024-03-15 16:00")}
    with pytest.warns(QuoteWarning, match="on shares, so it is read as American"):
        read(path.read_text(), expiry="2024-03-15")


def test_barchart_premiums_are_not_prices():
    text = "Strike,Last,Bid,Ask,Open Int,Premium,Type\n100.00C,5.50s,N/A,N/A,1,5500,Call\n" + FOOTER
    assert list(read(text, expiry="2024-03-15").price) == [5.5]


def test_thinkorswim_tells_morning_series_and_adjusted_ones():
    notes = ["100", "100 (Weeklys)", "100 (ABC 50; US$ 12)", "10"]
    quotes = read(THINKORSWIM.format(ticker="SPX") + "".join(SERIES.format(notes=note) for note in notes))
    assert list(quotes.expiry.dt.hour[:4]) == [9, 9, 16, 16]
    assert list(quotes.skip) == [""] * 4 + ["adjusted contract"] * 4


def test_thinkorswim_before_the_open_may_be_on_another_clock():
    text = DATED["thinkorswim"].replace("10:00:00", "07:00:00")
    with pytest.warns(QuoteWarning, match="valuation_date with its time zone"):
        read(text)
    assert set(read(text, valuation_date="2024-01-02 07:00 PST").valuation_date.dt.hour) == {10}


def test_schwab_marks_options_that_are_not_standard():
    document = DATED["Schwab"] | {"putExpDateMap": schwab("ABC   240315P00100000", PUT, nonStandard=True)}
    assert list(read(document).skip) == ["", "adjusted contract"]


@pytest.mark.parametrize(
    "text",
    [
        "INSTRUMENT,SYMBOL,EXPIRY_DT,STRIKE_PR,OPTION_TYP,CLOSE,SETTLE_PR,CONTRACTS,TIMESTAMP,\n"
        "FUTIDX,NIFTY,15-Mar-2024,0,XX,101,101,9,02-JAN-2024,\n"
        "OPTIDX,NIFTY,15-Mar-2024,100,CE,5.5,5.5,9,02-JAN-2024,\n"
        "OPTIDX,NIFTY,15-Mar-2024,100,PE,8,3.5,0,02-JAN-2024,\n"
        "OPTSTK,ABC,15-Mar-2024,50,PE,1,1,9,02-JAN-2024,\n",
        "TradDt,FinInstrmTp,TckrSymb,XpryDt,StrkPric,OptnTp,ClsPric,SttlmPric,TtlTradgVol\n"
        "2024-01-02,IDF,NIFTY,2024-03-15,,,101,101,9\n"
        "2024-01-02,IDO,NIFTY,2024-03-15,100,CE,5.5,5.5,9\n"
        "2024-01-02,IDO,NIFTY,2024-03-15,100,PE,8,3.5,0\n"
        "2024-01-02,STO,ABC,2024-03-15,50,PE,1,1,9\n",
    ],
    ids=["until 2024", "UDiFF"],
)
def test_a_bhavcopy_gives_the_settlement_prices_of_one_underlying(text):
    with pytest.raises(QuoteError, match="2 underlyings: ABC, NIFTY"):
        read(text)
    quotes = read(text, underlying="NIFTY")
    rows = quotes[["option_type", "strike", "price", "skip"]].to_numpy().tolist()
    assert rows == [["call", 100, 5.5, ""], ["put", 100, 3.5, "not traded"]]
    assert list(quotes.maturity * 365) == pytest.approx([73, 73])


@pytest.mark.parametrize(
    "rows",
    [
        "Calls\nTicker,Strike,Bid,Ask,IVM,Ticker,Strike,Bid,Ask,IVM\n{heading}\n"
        "SX5E 3/15/24 C10,100,5,6,20,SX5E 3/15/24 P10,100,3,4,20",
        "Calls,,,Puts\nStrike,Bid,Ask,Strike,Bid,Ask\n{heading}\n100,5,6,100,3,4",
        "Calls\nStrike,Bid,Ask\n{heading}\n100,5,6\nPuts\n{heading}\n100,3,4",
    ],
    ids=["tickers cut short", "no tickers", "stacked"],
)
def test_bloombergs_monitor_has_its_expiries_between_the_rows(rows):
    quotes = read(rows.format(heading="15-Mar-24 (73d); CSize 10; R 3.9"), valuation_date="2024-01-02")
    assert terms(quotes) == PAIR
    assert list(quotes.maturity * 365) == pytest.approx([73, 73], abs=0.3)


def test_bybit_is_dated_by_its_envelope_and_its_spread_is_preferred_to_its_mark():
    shared = {"markPrice": "9", "indexPrice": "101", "underlyingPrice": "102", "bid1Iv": "0.5"}
    tickers = [
        {"symbol": "SOL-15MAR24-100-C", "bid1Price": "5", "ask1Price": "6", **shared},
        {"symbol": "SOL-15MAR24-100-P", "bid1Price": "3", "ask1Price": "4", **shared},
    ]
    quotes = read({"retCode": 0, "result": {"category": "option", "list": tickers}, "time": 1704182400000})
    assert terms(quotes) == PAIR
    assert list(quotes.maturity * 365) == pytest.approx([73, 73])
    assert set(quotes.forward) == {102}


def test_alpha_vantage_names_its_options_beside_the_ticker():
    shared = {"symbol": "ABC", "expiration": "2024-03-15", "strike": "100.00", "date": "2024-01-02"}
    data = [
        {"contractID": "ABC240315C00100000", "type": "call", **CALL, **shared},
        {"contractID": "ABC240315P00100000", "type": "put", **PUT, **shared},
    ]
    quotes = read({"endpoint": "Historical Options", "message": "success", "data": data})
    assert terms(quotes) == PAIR
    assert set(quotes.exercise) == {"american"}


@pytest.mark.parametrize("bid", [True, 10**400, "soon"], ids=["boolean", "huge", "word"])
def test_a_value_that_is_no_price_spoils_only_its_record(bid):
    option = {"maturity": 0.5, "strike": 100, "type": "call", **CALL}
    assert list(read([option, option | {"bid": bid}]).skip) == ["", "unreadable"]


def test_the_keys_of_records_can_be_named_like_headers():
    document = {"rows": [{"T": 0.5, "Basis": 100, "Vola": 0.2}]}
    quotes = read(document, columns={"strike": "Basis", "implied_vol": "Vola"})
    assert quotes.to_numpy().tolist() == [[0.5, 100, 0.2]]


@pytest.mark.parametrize(
    "text",
    [
        "Exp,ATM,25D Call EUR,25D Put EUR\n1M,8,8.2,8.4",
        "maturity,atm,rr25,strangle25\n0.5,0.1,-0.01,0.003",
        "Tenor,ATM,25D RR,25D BF\n1M,8,-0.2,0.3",
        ",1M,3M\n25P,9,9.5\nATM,8,8.5\n25C,8.2,8.7",
        "Tenor,10D,25D,ATM,75D\n1M,9,8.5,8,8.2",
        "Tenor/Delta,10,25,50,75\n1M,9,8.5,8,8.2\n3M,9,8.5,8,8.2",
        "days,delta,impl_volatility\n30,25,0.2\n30,50,0.19",
    ],
)
def test_vols_by_delta_are_sent_to_fx_quotes(text):
    with pytest.raises(QuoteError, match="fx_quotes"):
        read(text, spot=1.1)
