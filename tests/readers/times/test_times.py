"""The hours from the quotes to each expiry, counted by hand or with the standard library."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from mmotvol import QuoteError, QuoteWarning, read_quotes
from mmotvol.market.quotes import schema
from mmotvol.readers.frames import quotes_to_fit


@pytest.fixture
def read(tmp_path):
    def read(expiries, arguments=None, **columns):
        frame = pd.DataFrame({"expiration": expiries, "strike": 5000, "type": "C", "price": 50.0, **columns})
        frame.to_csv(tmp_path / "quotes.csv", index=False)
        return read_quotes(tmp_path / "quotes.csv", **(arguments or {}))

    return read


def hours(quotes):
    return list((quotes.maturity * 365 * 24).round(6))


@pytest.mark.parametrize(
    ("column", "name", "expiry", "expected"),
    [
        ("ticker", "SPX", "2024-06-11", "2024-06-11 16:00"),
        ("ticker", "SPX", "2024-06-14", "2024-06-14 16:00"),
        ("ticker", "^SPX", "2024-06-21", "2024-06-21 09:30"),
        ("ticker", "$SPX.X", "2025-04-17", "2025-04-17 09:30"),  # the third Friday is Good Friday
        ("ticker", "^GSPC", "Jun 2026", "2026-06-18 09:30"),  # and here Juneteenth
        ("root", "SPXW", "2024-06-21", "2024-06-21 16:00"),
        ("root", "SPXW", "2024-11-29", "2024-11-29 13:00"),
        ("root", "CBTX", "2025-01-17", "2025-01-17 09:30"),
        ("root", "CBTXW", "2025-01-31", "2025-01-31 16:00"),
        ("root", "XSP", "2024-06-21", "2024-06-21 16:00"),
        ("root", "VIXW", "2024-06-12", "2024-06-12 09:30"),
        ("ticker", "SPY", "2024-12-24", "2024-12-24 13:00"),
        ("ticker", "DAX", "2024-06-21", "2024-06-21 13:00"),
        ("ticker", "DAX", "Apr 2025", "2025-04-17 13:00"),
        ("ticker", "SX5E Index", "2024-06-14", "2024-06-14 12:00"),
        ("ticker", "SX5E", "2024-06-12", "2024-06-12 17:30"),
        ("ticker", "CAC", "2024-12-24", "2024-12-24 14:05"),
        ("ticker", "UKX", "2024-06-21", "2024-06-21 10:15"),
        ("ticker", "NIFTY", "2024-06-27", "2024-06-27 15:30"),
        ("exchange", "XASX", "Jun 2024", "2024-06-20 16:00"),
        ("exchange", "XSWX", "2024-06-20", "2024-06-20 17:30"),
        ("ticker", "NKY", "Feb 2028", "2028-02-10 09:00"),  # the second Friday is a holiday
        ("ticker", "TXO", "202407", "2024-07-17 13:30"),
        ("ticker", "KOSPI200", "202407", "2024-07-11 15:30"),
        ("root", "MIBO", "2024-06-21", "2024-06-21 09:05"),
        ("root", "SPX", "2024-06-21 11:00", "2024-06-21 11:00"),
    ],
)
def test_settlement_times(read, column, name, expiry, expected):
    quotes = read([expiry], quote_datetime="2024-06-10 11:00", **{column: name})
    assert quotes.expiry[0] == pd.Timestamp(expected)


@pytest.mark.parametrize(
    ("ticker", "stamp", "expected"),
    [
        ("SPY", "2024-07-04 11:00", "2024-07-03 13:15"),
        ("DAX", "2024-07-04 11:00", "2024-07-04 11:00"),
        ("SPY", "2024-05-01 11:00", "2024-05-01 11:00"),
        ("DAX", "2024-05-01 11:00", "2024-04-30 17:30"),
        ("DAX", "2024-05-02 09:10", "2024-05-02 09:10"),
        ("DAX", "2024-05-02 15:00Z", "2024-05-02 17:00"),
        ("NIFTY", "2024-01-26 11:00", "2024-01-25 15:30"),
        ("SPY", "2024-01-02 08:00", "2023-12-29 16:15"),
        ("SPX", "2024-01-02 08:00", "2024-01-02 08:00"),
        ("SPX", "2024-01-07 21:00", "2024-01-07 21:00"),
        ("SPX", "2024-01-05 21:00", "2024-01-05 16:15"),
        ("SPX", "2024-01-05 16:50", "2024-01-05 16:50"),
        ("SPX", "2021-01-05 16:50", "2021-01-05 16:15"),
        ("RUT", "2024-01-05 08:00", "2024-01-04 16:15"),
        ("HSI", "2024-01-05 09:20", "2024-01-05 09:20"),
        ("HSI", "2024-01-06 02:00", "2024-01-06 02:00"),
        ("HSI", "2024-01-07 23:00", "2024-01-05 16:30"),
        ("NKY", "2024-01-05 23:30", "2024-01-05 23:30"),
    ],
)
def test_a_files_stamp_is_moved_to_its_own_exchanges_last_quote(read, ticker, stamp, expected):
    quotes = read(["2024-09-20"], ticker=ticker, quote_datetime=stamp)
    assert quotes.valuation_date[0] == pd.Timestamp(expected)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("2024-08-05 08:00", 32),
        ("2024-08-04 12:00", 52),
        ("2024-08-06 00:00Z", 20),
        ("2024-08-06 04:00Z", 16),
    ],
)
def test_an_explicit_valuation_time_always_wins(read, given, expected):
    quotes = read(["2024-08-06"], {"valuation_date": given}, ticker="SPY", date="2024-08-05 15:00")
    assert hours(quotes) == [expected]


def test_a_column_named_valuation_date_stands_unless_the_table_is_a_download(read):
    night = "2024-08-05 23:00"
    assert hours(read(["2024-08-06"], ticker="SPY", valuation_date=night)) == [17]
    assert hours(read(["2024-08-06"], symbol="SPY240806C05000000", valuation_date=night)) == [23.75]


def test_an_explicit_date_on_which_the_exchange_was_shut_is_kept_aloud(read):
    with pytest.warns(QuoteWarning, match="valuation_date='2024-08-02'"):
        assert hours(read(["2024-08-06"], {"valuation_date": "2024-08-03"}, ticker="SPY")) == [72]


@pytest.mark.parametrize("ticker", ["SPY", "HSI", "NIFTY"])
def test_plain_dates_count_whole_days(read, ticker):
    assert hours(read(["2024-11-15"], ticker=ticker, date="2024-10-16")) == [30 * 24]


@pytest.mark.parametrize(
    "columns",
    [
        {"quote_datetime": "2024-01-10 17:30 EET"},
        {"quote_datetime": 1704900600},
        {"timestamp (UTC)": "2024-01-10 15:30"},
        {"date": "2024-01-10", "time": "9:30 AM CT"},
        {"date": "2024-01-10", "time": "16:30:00+01:00"},
        {"date": "2024-01-10", "Time [UTC]": "15:30"},
        {"date": "2024-01-10", "quote_time_hours": 10.5},
    ],
)
def test_a_zone_is_applied_wherever_it_is_written(read, columns):
    assert hours(read(["2024-01-10", "2024-01-11"], root="SPXW", **columns)) == [5.5, 29.5]


def test_an_unknown_zone_is_refused_with_its_column(read):
    with pytest.raises(QuoteError, match=r"'quote_datetime'.*'WAT'"):
        read(["2024-01-11"], root="SPXW", quote_datetime="2024-01-10 16:30 WAT")


def test_without_an_exchange_the_clock_of_the_close_is_named(read):
    stamp = "2024-01-10 15:30Z"
    with pytest.warns(QuoteWarning, match="16:00 on the valuation date's clock, UTC"):
        assert hours(read(["2024-01-11"], timestamp=stamp)) == [24.5]
    assert hours(read(["2024-01-11"], {"valuation_date": "2024-01-10 10:30 ET"}, timestamp=stamp)) == [29.5]
    assert hours(read(["2024-01-11 18:00+09:00"], timestamp=stamp)) == [17.5]
    with pytest.warns(QuoteWarning, match="all are read as UTC"):
        assert hours(read(["2024-01-11 08:00Z"], timestamp="2024-01-10 15:30")) == [16.5]


@pytest.mark.parametrize(("ticker", "expected"), [("SPX", 17.5), ("SX5E", 18.5), ("UKX", 17.75)])
def test_a_plain_date_keeps_an_early_settlement(read, ticker, expected):
    assert hours(read(["2025-03-21"], ticker=ticker, date="2025-03-20")) == [expected]


def test_a_month_without_an_exchange_is_its_third_friday_aloud(read):
    with pytest.warns(QuoteWarning, match="third Friday. Pass exchange"):
        assert hours(read(["Jun 2024"], date="2024-06-20")) == [24]
    assert hours(read(["Jun 2024"], {"exchange": "XTAI"}, date="2024-06-17")) == [48]
    with pytest.raises(QuoteError, match="without a year"):
        read(["Jul 19"], date="2024-06-20")


@pytest.mark.parametrize("order", [1, -1])
def test_of_two_sets_under_one_ticker_the_dearer_settles_at_the_close(read, order):
    prices = [[30.0, 20, 10], [33.0, 23, 12]][::order]
    strikes = [5000, 5020, 5040] * 2 + [5060]
    quotes = read(
        ["2024-06-21"] * 7, ticker="SPX", date="2024-06-20", strike=strikes, price=[*prices[0], *prices[1], 5]
    )
    assert hours(quotes)[:6] == ([17.5] * 3 + [24] * 3)[::order]
    assert list(quotes.skip) == [""] * 6 + ["root not known"]


@pytest.mark.parametrize("days", [[30, 365], [31, 366], [22, 252]], ids=["calendar", "with today", "trading"])
def test_dates_win_over_a_count_of_days_that_agrees_with_them(read, days):
    assert hours(read(["2024-07-10", "2025-06-10"], date="2024-06-10", dte=days)) == [30 * 24, 365 * 24]


def test_days_that_contradict_the_dates_are_refused(read):
    columns = {"date": "2024-06-10", "dte": 45}
    with pytest.raises(QuoteError, match="'dte' says 45 days where the dates give 30"):
        read(["2024-07-10"], **columns)
    assert hours(read(["2024-07-10"], {"columns": {"days": None}}, **columns)) == [30 * 24]


def test_a_time_given_to_the_calibrator_refines_a_plain_date(read):
    quotes = read(["2024-03-13", "2024-03-14"], root="SPXW", date="2024-03-13", spot=5000)
    now = "2024-03-13 10:00"
    frame = quotes_to_fit(quotes, now, given=[])
    assert schema.maturities(frame, pd.Timestamp(now), "XNYS") * 8760 == pytest.approx([6, 30])


def test_two_roots_under_one_ticker_are_pointed_out(read):
    with pytest.warns(QuoteWarning, match="both SPX and SPXW"):
        read(["2024-06-21"] * 2, ticker="SPX", date="2024-06-10")
    quotes = read(["2024-06-21"] * 2, ticker="SPX", root=["SPX", "SPXW"], date="2024-06-20")
    assert hours(quotes) == [17.5, 24]


def test_rows_without_a_date_do_not_stop_the_others(read):
    quotes = read(["2024-06-21", "", "2999-01-01"], ticker="SPX", date="2024-06-20", strike=[1, 2, 3])
    assert hours(quotes)[0] == 17.5
    assert np.isnan(quotes.maturity[1])


MARKETS = {
    "SPXW": ("America/New_York", dt.time(16)),
    "CAC": ("Europe/Paris", dt.time(16)),
    "NIFTY": ("Asia/Kolkata", dt.time(15, 30)),
}
SPELLINGS = (
    lambda moment: moment.isoformat(),
    lambda moment: int(moment.timestamp()),
    lambda moment: int(moment.timestamp() * 1000),
    lambda moment: f"{moment.astimezone(dt.UTC):%Y-%m-%d %H:%M} UTC",
    lambda moment: f"{moment.astimezone(ZoneInfo('Australia/Sydney')):%Y-%m-%d %H:%M} Australia/Sydney",
    lambda moment: f"{moment.astimezone(ZoneInfo('America/Los_Angeles')):%Y-%m-%d %H:%M %Z}",
)


@pytest.mark.parametrize("seed", range(30))
def test_any_moment_in_any_zone_gives_the_hours_that_really_pass(read, seed):
    random = np.random.default_rng(seed)
    root = list(MARKETS)[seed % len(MARKETS)]
    zone, close = MARKETS[root]
    start = dt.datetime(2023, 1, 2, 0, 7, tzinfo=dt.UTC)
    now = start + dt.timedelta(minutes=10 * int(random.integers(6 * 24 * 300)))
    # None of these months has a half day in 2024.
    days = [dt.date(2024, month, int(random.integers(1, 28))) for month in (2, 3, 4, 9, 10)]
    days = [day for day in days if day.weekday() < 5]
    written = SPELLINGS[random.integers(len(SPELLINGS))](now)

    quotes = read(days, ticker=root, valuation_date=written)
    ends = [dt.datetime.combine(day, close, ZoneInfo(zone)).timestamp() for day in days]
    assert hours(quotes) == pytest.approx([(end - now.timestamp()) / 3600 for end in ends], abs=1e-5)
    assert hours(read(days, {"valuation_date": now}, ticker=root)) == hours(quotes)


@pytest.mark.parametrize("ticker", ["HSI", "NIFTY", "VIX"])
def test_a_month_is_refused_where_its_day_of_expiry_is_not_known(read, ticker):
    with pytest.raises(QuoteError, match="only months"):
        read(["Jun 2026"], {"valuation_date": "2026-01-05"}, ticker=ticker)
