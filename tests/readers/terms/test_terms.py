"""Exercise, adjusted roots and prices in coin, from whichever signs a file has."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator, QuoteError, QuoteWarning, read_quotes

YEARS = 73 / 365


@pytest.fixture
def read(tmp_path):
    def read(frame, **arguments):
        frame.to_csv(tmp_path / "quotes.csv", index=False)
        return read_quotes(tmp_path / "quotes.csv", **{"valuation_date": "2024-01-02", **arguments})

    return read


@pytest.fixture
def chain(black):
    def chain(forward=100.0, discount=1.0, vol=0.3):
        strike = np.repeat(np.round(forward * np.linspace(0.7, 1.5, 9), 4), 2)
        is_call = np.tile([True, False], 9)
        price = black(forward, strike, vol, YEARS, discount, is_call)
        kind = np.where(is_call, "C", "P")
        return pd.DataFrame({"expiry": "2024-03-15", "strike": strike, "type": kind, "price": price})

    return chain


def style(quotes):
    return set(quotes.get("exercise", ["european"]))


def occ(root, frame):
    return [f"{root}240315{row.type}{row.strike * 1000:08.0f}" for row in frame.itertuples()]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"ticker": "SPY"}, "american"),
        ({"ticker": "AAPL", "forward": 100, "discount": 1}, "american"),
        ({"root": "ABC", "exchange": "CBOE"}, "american"),
        ({"ticker": "ABC US Equity"}, "american"),
        ({"ticker": "BRK.B", "exchange": "NYSE"}, "american"),
        ({"ticker": "DAX", "exchange": "NASDAQ"}, "american"),
        ({"act_symbol": "ABC"}, "american"),
        ({"ticker": "^OEX"}, "american"),
        ({"ticker": "SPY", "style": "E"}, "european"),
        ({"ticker": "XEO"}, "european"),
        ({"root": "CBTXW"}, "european"),
        ({"root": "ABC", "underlying_symbol": "^ABC", "exchange": "CBOE"}, "european"),
        ({"root": "SXB", "underlying_symbol": "SPX"}, "european"),
        ({"ticker": "DAX"}, "european"),
        ({"ticker": "NIFTY"}, "european"),
        ({"ticker": "INFY", "exchange": "NSE"}, "european"),
    ],
)
def test_exercise_follows_the_underlying(read, chain, columns, expected):
    assert style(read(chain().assign(**columns))) == {expected}


@pytest.mark.parametrize(("letter", "expected"), [("E", "european"), ("A", "american")])
def test_indian_types_state_their_exercise(read, chain, letter, expected):
    frame = chain()
    assert style(read(frame.assign(ticker="INFY", type=frame.type + letter))) == {expected}


@pytest.mark.parametrize(("level", "expected"), [(30.0, "american"), (17_000.0, "european")])
def test_the_strikes_tell_an_index_from_the_us_fund_of_its_name(read, chain, level, expected):
    frame = chain(level)
    assert style(read(frame.assign(symbol=occ("DAX", frame)))) == {expected}


def test_an_unknown_ticker_is_european_aloud_unless_its_puts_show_it(read, chain):
    with pytest.warns(QuoteWarning, match="neither the ticker ABC nor the prices.*Pass exercise"):
        assert style(read(chain().assign(ticker="ABC", spot=100))) == {"european"}
    with_interest = chain(forward=103, discount=100 / 103).assign(ticker="ABC", spot=100)
    assert style(read(with_interest)) == {"european"}


@pytest.mark.parametrize("column", ["root", "ticker", "symbol"])
@pytest.mark.parametrize("name", ["SPY", "ABC"])
def test_a_root_with_a_digit_is_adjusted_without_a_symbol(read, chain, column, name):
    frame = pd.concat([chain().assign(**{column: root}) for root in (name, f"{name}1")])
    assert list(read(frame, exchange="XNYS").skip) == [""] * 18 + ["adjusted contract"] * 18


def test_an_unknown_root_is_a_us_share_only_aloud(read, chain):
    with pytest.warns(QuoteWarning, match="root ABC is not known.*Pass exchange"):
        assert style(read(chain().assign(root="ABC"))) == {"american"}
    assert set(read(chain().assign(root="ABC"), exchange="XOSL", exercise="european").exchange) == {"XOSL"}
    assert set(read(chain().assign(root="TXO")).exchange) == {"XTAI"}


def test_tickers_that_end_in_digits_elsewhere_are_different_shares(read, chain):
    with pytest.raises(QuoteError, match="2 underlyings: PETR3, PETR4"):
        read(pd.concat([chain().assign(ticker=name) for name in ("PETR3", "PETR4")]))


@pytest.mark.filterwarnings("ignore::mmotvol.MissedQuotesWarning")
def test_vix_expiries_are_called_different_underlyings(read, chain):
    frame = pd.concat([chain(15).assign(ticker="VIX", expiry=day) for day in ("2024-02-14", "2024-03-20")])
    quotes = read(frame)
    with pytest.warns(QuoteWarning, match="different underlyings.*paths across them.*JointVixCalibrator"):
        MartingaleSinkhornCalibrator().fit(quotes)
    assert len(read(frame, expiry="2024-02-14")) == 18


def named(coin, frame):
    names = [f"{coin}-15MAR24-{row.strike:g}-{row.type}" for row in frame.itertuples()]
    return frame.assign(instrument_name=names)


@pytest.mark.parametrize("future", [0.5, 20.0, 3000.0])
def test_deribit_names_say_coin_or_cash_at_any_level(read, chain, future):
    cash = chain(future).assign(underlying_price=future)
    coin = cash.assign(price=cash.price / future)
    assert_allclose(read(named("SOL", coin)).price, cash.price, rtol=1e-6)
    assert_allclose(read(named("SOL_USDC", cash)).price, cash.price)


def test_small_cash_prices_under_a_plain_name_are_told_by_their_slope(read, chain):
    cash = chain(20.0, vol=0.1).assign(underlying_price=20.0)
    cash = cash.assign(strike=20 + (cash.strike - 20) / 10, price=cash.price / 10)
    assert cash.price.max() < 1.1
    assert_allclose(read(named("SOL", cash)).price, cash.price)


def test_coin_prices_without_a_symbol_are_converted_aloud(read, chain):
    cash = chain(3000.0)
    coin = cash.assign(price=cash.price / 3000)
    with pytest.warns(QuoteWarning, match="read as in coin"):
        quotes = read(coin)
    assert_allclose(quotes.price, cash.price, rtol=1e-6)
    assert set(quotes.expiry) == {pd.Timestamp("2024-03-15 08:00")}
    assert_allclose(read(coin.assign(exchange="Deribit")).price, cash.price, rtol=1e-6)


def test_calls_alone_in_coin_take_the_index_for_the_future_aloud(read, chain):
    cash = chain(3000.0).query("type == 'C'")
    with pytest.warns(QuoteWarning, match="index price stands for them"):
        quotes = read(cash.assign(price=cash.price / 3000, index_price=3000, exchange="deribit"))
    assert_allclose(quotes.price, cash.price)


def test_cheap_options_in_cash_are_left_alone(read, chain):
    wings = chain(100.0, vol=0.15).query("price < 0.5")
    assert_allclose(read(wings).price, wings.price)
    assert_allclose(read(chain(1.1)).price, chain(1.1).price)


def test_a_style_that_is_not_understood_is_not_european_in_silence(make_chain, tmp_path):
    make_chain().assign(exercise="amerikanisch").to_csv(tmp_path / "quotes.csv", index=False)
    with pytest.warns(QuoteWarning, match="'amerikanisch', which is no exercise style"):
        assert "exercise" not in read_quotes(tmp_path / "quotes.csv")
