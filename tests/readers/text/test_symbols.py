"""Symbols are found in any column and in any vendor's spelling."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import QuoteError, QuoteWarning, read_quotes
from mmotvol.readers.text.symbols import parse_symbol

MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
SHARE_FORMS = {
    "occ": lambda r, d, t, k: f"{r}{d:%y%m%d}{t}{k * 1000:08.0f}",
    "padded occ": lambda r, d, t, k: f"{r:<6}{d:%y%m%d}{t}{k * 1000:08.0f}",
    "polygon": lambda r, d, t, k: f"O:{r}{d:%y%m%d}{t}{k * 1000:08.0f}",
    "thinkorswim": lambda r, d, t, k: f".{r}{d:%y%m%d}{t}{k:g}",
    "tradestation": lambda r, d, t, k: f"{r} {d:%y%m%d}{t}{k:g}",
    "optionmetrics": lambda r, d, t, k: f"{r} {d:%y%m%d}{t}{k * 1000:.0f}",
    "td": lambda r, d, t, k: f"{r}_{d:%m%d%y}{t}{k:g}",
    "schwab": lambda r, d, t, k: f"{r} {d:%m/%d/%Y} {k:.2f} {t}",
    "barchart": lambda r, d, t, k: f"{r}|{d:%Y%m%d}|{k:.2f}{t}",
    "link": lambda r, d, t, k: f"/stocks/option-chain/{r.lower():-<6}{d:%y%m%d}{t.lower()}{k * 1000:08.0f}",
    "bloomberg": lambda r, d, t, k: f"{r} US {d:%m/%d/%y} {t}{k:g} Equity",
}


@pytest.fixture
def read(tmp_path):
    def read(frame, **arguments):
        frame.to_csv(tmp_path / "quotes.csv", index=False)
        return read_quotes(tmp_path / "quotes.csv", **arguments)

    return read


@pytest.fixture
def options(black):
    def options(forward, step):
        strike = np.repeat(forward + step * np.arange(-3, 4), 2)
        is_call = np.tile([True, False], 7)
        price = black(forward, strike, 0.4, 0.25, 1, is_call)
        return pd.DataFrame({"strike": strike, "type": np.where(is_call, "C", "P"), "price": price})

    return options


@pytest.mark.parametrize("form", SHARE_FORMS)
@pytest.mark.parametrize("seed", range(4))
def test_any_form_in_any_column_gives_back_its_terms(read, options, form, seed):
    random = np.random.default_rng([seed, len(form)])
    root = "".join(random.choice(list("BCFGHJKLPQWZ"), random.integers(1, 5)))
    expiry = dt.date(2024, 4, 5) + dt.timedelta(weeks=int(random.integers(12)))
    step = random.choice([0.5, 2.5, 10, 500])
    chain = options(step * random.integers(10, 30), step)
    header = random.choice(["symbol", "optionroot", "Ticker"])
    names = [SHARE_FORMS[form](root, expiry, row.type, row.strike) for row in chain.itertuples()]
    frame = pd.DataFrame({header: names, "price": chain.price})
    if seed % 2 or header != "symbol":
        frame["strike"] = chain.strike

    quotes = read(frame, valuation_date="2024-04-01")
    assert_allclose(quotes.strike, chain.strike)
    assert list(quotes.option_type) == ["call", "put"] * 7
    assert_allclose(quotes.maturity * 365, (expiry - dt.date(2024, 4, 1)).days)
    assert set(quotes.exercise) == {"american"}


@pytest.mark.parametrize(
    ("symbol", "root", "strike", "side", "paid_in"),
    [
        ("SX5E 12/19/25 C4900 Index", "SX5E", 4900, 1, ""),
        ("SX5E 12/19/25 P4900", "SX5E", 4900, -1, ""),
        ("BRK/B US 12/19/25 P.5 Equity", "BRK/B", 0.5, -1, ""),
        ("BTC-19DEC25-70000-C", "BTC", 70000, 1, ""),
        ("XRP_USDC-19DEC25-0d625-P", "XRP_USDC", 0.625, -1, "cash"),
        ("DOGE-19DEC25-0.25-C-USDT", "DOGE", 0.25, 1, "cash"),
        ("ETH-USD-251219-3000-P", "ETH", 3000, -1, "coin"),
        ("ETH-USD_UM-251219-3000-P", "ETH", 3000, -1, "cash"),
        ("ETH-251219-3000-C", "ETH", 3000, 1, "cash"),
    ],
)
def test_symbols_of_other_markets(symbol, root, strike, side, paid_in):
    parsed = parse_symbol(symbol)
    assert (parsed.root, parsed.strike, parsed.side, parsed.paid_in) == (root, strike, side, paid_in)
    assert parsed.expiry == dt.datetime(2025, 12, 19)


@pytest.mark.parametrize(
    ("write", "pattern"),
    [
        (
            lambda t, k: f"코스피200 {t} 202406 {k:.1f}",
            r"(?P<type>[CP]) (?P<expiry>\d{6}) (?P<strike>[\d.]+)",
        ),
        (lambda t, k: f"{k:g}/{t}/13-Jun-2024", r"(?P<strike>\d+)/(?P<option_type>.)/(?P<expiry>.+)"),
        (
            lambda t, k: f"K2413{'F' if t == 'C' else 'R'}{k:g}",
            r"(?P<root>K)(?P<year>\d\d)(?P<day>\d\d)(?P<month>[A-X])(?P<strike>\d+)",
        ),
    ],
)
def test_a_pattern_reads_any_other_form(read, options, write, pattern):
    chain = options(100, 5)
    frame = pd.DataFrame(
        {"name": map(write, chain.type, chain.strike), "price": chain.price, "date": "2024-04-01"}
    )
    with pytest.raises(QuoteError, match="symbol_pattern"):
        read(frame)
    quotes = read(frame, symbol_pattern=pattern, exchange="XKRX", exercise="european")
    assert_allclose(quotes.strike, chain.strike)
    assert list(quotes.option_type) == ["call", "put"] * 7
    assert set(quotes.expiry) == {pd.Timestamp("2024-06-13")}


@pytest.mark.parametrize("pattern", ["(", r"\d+", r"(?P<strik>\d+)", 5])
def test_a_pattern_that_cannot_serve_is_refused(read, options, pattern):
    with pytest.raises(QuoteError, match="symbol_pattern"):
        read(options(100, 5).assign(maturity=1.0), symbol_pattern=pattern)


def test_deribit_months_are_english():
    assert [parse_symbol(f"BTC-5{month}25-100-C").expiry.month for month in MONTHS] == list(range(1, 13))


@pytest.mark.parametrize("text", ["SPX", "SPX241340C01000000", "BTC-PERPETUAL", "BTC-29MAR24", "12.5", None])
def test_other_text_is_no_symbol(text):
    assert parse_symbol(text).side == 0


def test_one_symbol_beside_a_call_and_a_put_does_not_make_both_calls(read):
    frame = pd.DataFrame({"ticker": ["ABC240419C00100000"], "strike": 100, "call": 5.0, "put": 4.0})
    assert list(read(frame, valuation_date="2024-04-01").option_type) == ["call", "put"]


def test_indian_types(read, options):
    chain = options(100, 5).assign(maturity=0.25)
    assert list(read(chain.assign(type=chain.type + "E")).option_type) == ["call", "put"] * 7


@pytest.mark.parametrize(("call", "put"), [(1, 2), (2, 1), (0, 1), ("Kauf", "Verkauf")])
def test_unknown_type_codes_are_read_from_the_prices_or_named(read, options, call, put):
    chain = options(100, 5).assign(maturity=0.25, type=[call, put] * 7)
    with pytest.warns(QuoteWarning, match=f"(?i){call} is read as a call and {put} as a put"):
        assert list(read(chain).option_type) == ["call", "put"] * 7
    with pytest.raises(QuoteError, match=f"(?i)(?=.*'{call}')(?=.*'{put}')"):
        read(chain[:4], option_type="call")
