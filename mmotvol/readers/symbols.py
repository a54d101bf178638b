"""Contract symbols, as exchanges, brokers and vendors write them."""

import datetime as dt
import re
from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmotvol.market.date_text import full_year, month_number
from mmotvol.readers.text.cells import Cells, word

_STRIKE = r"(?P<strike>\d+(?:\.\d+)?)"
_TYPE = r"(?P<type>[cp])"
_US_ROOT = r"[$^]?(?P<root>[a-z][a-z0-9./]{0,5}?)"
_YYMMDD = r"(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)"
_SLASHED_DATE = r"(?P<month>\d\d?)/(?P<day>\d\d?)/(?P<year>\d{4}|\d\d)"
_NAMED_DATE = r"(?P<day>\d\d?)(?P<month>jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?P<year>\d\d)"

_OCC_STRIKE_DIGITS = 8
_BEFORE_OCC_STRIKE = itemgetter(slice(-_OCC_STRIKE_DIGITS))
_OCC_STRIKE = itemgetter(slice(-_OCC_STRIKE_DIGITS, None))
_OCC_STRIKE_OF_ONE = "00001000"
_MAX_SYMBOL_LENGTH = 80
"""Twice the longest form, so that a column of long notes is not searched."""


class Contract(NamedTuple):
    """What a symbol says.

    ``venue`` is "us" for listed US options and "crypto" for those of the crypto exchanges. ``side`` is 1
    for a call and -1 for a put. ``open_scale`` tells that the strike may be in thousandths. ``paid_in`` is
    "coin" or "cash" where the name says how the option is priced.
    """

    venue: str = ""
    root: str = ""
    expiry: dt.datetime | None = None
    strike: float = float("nan")
    side: float = 0.0
    open_scale: bool = False
    paid_in: str = ""


def parse_symbol(cell: Any) -> Contract:
    """Read a symbol in any of the ``_FORMS``; an empty contract for anything else."""
    text = word(cell)
    if len(text) > _MAX_SYMBOL_LENGTH:
        return Contract()
    for pattern, read in _FORMS:
        if symbol := pattern.fullmatch(text):
            try:
                return read(symbol)
            except ValueError:
                break  # shaped like a symbol, but with an impossible date
    return Contract()


def parse_symbols(cells: Cells) -> pd.DataFrame:
    """The ``Contract`` of each cell, as a row.

    A chain has few series and many strikes. So what stands before an OCC strike is read only once.
    """
    texts = cells.tolist()
    if set(map(type, texts)) != {str}:
        texts = [cell if isinstance(cell, str) else "" for cell in texts]
    series, heads = pd.factorize(np.fromiter(map(_BEFORE_OCC_STRIKE, texts), object, len(texts)))
    tails = np.fromiter(map(_OCC_STRIKE, texts), f"U{_OCC_STRIKE_DIGITS}", len(texts))
    digits = tails.view(np.int32).reshape(-1, _OCC_STRIKE_DIGITS) - ord("0")
    has_digits = ((digits >= 0) & (digits <= 9)).all(1)

    parsed = [Contract()] * len(heads)
    for index in np.unique(series[has_digits]).tolist():
        parsed[index] = parse_symbol(heads[index] + _OCC_STRIKE_OF_ONE)
    is_occ_series = [
        contract.strike == 1 and head[-1] in "cpCP" for contract, head in zip(parsed, heads, strict=True)
    ]
    is_occ = has_digits & np.array(is_occ_series, bool)[series]

    codes, others = pd.factorize(cells[~is_occ], use_na_sentinel=False)
    series[~is_occ] = len(parsed) + codes
    contracts = pd.DataFrame([*parsed, *map(parse_symbol, others), Contract()]).iloc[series]
    thousandths = digits @ 10 ** np.arange(_OCC_STRIKE_DIGITS)[::-1]
    return contracts.assign(strike=np.where(is_occ, thousandths / 1000, contracts["strike"]))


def _contract(symbol: re.Match[str], venue: str, *, paid_in: str = "") -> Contract:
    """A symbol whose groups hold the terms just as they are."""
    return Contract(
        venue=venue,
        root=symbol["root"].upper(),
        expiry=dt.datetime(full_year(symbol["year"]), month_number(symbol["month"]), int(symbol["day"])),
        strike=float(symbol["strike"].replace("d", ".")),
        side=1.0 if symbol["type"] == "c" else -1.0,
        paid_in=paid_in,
    )


def _us(symbol: re.Match[str]) -> Contract:
    return _contract(symbol, "us")


def _occ(symbol: re.Match[str]) -> Contract:
    """Eight digits are the OCC's thousandths. Fewer are a broker's strike, or OptionMetrics' thousandths."""
    contract = _us(symbol)
    digits = symbol["strike"]
    if "." in digits:
        return contract
    if len(digits) == _OCC_STRIKE_DIGITS:
        return contract._replace(strike=contract.strike / 1000)
    return contract._replace(open_scale=True)


def _old_cboe(symbol: re.Match[str]) -> Contract:
    """The letters A to L are the months of calls, and M to X of puts."""
    is_put, months_after_january = divmod(ord(symbol["letter"]) - ord("a"), 12)
    return Contract(
        venue="us",
        root=symbol["root"].upper(),
        expiry=dt.datetime(full_year(symbol["year"]), 1 + months_after_january, int(symbol["day"])),
        strike=float(symbol["strike"]),
        side=-1.0 if is_put else 1.0,
    )


def _bloomberg(symbol: re.Match[str]) -> Contract:
    """The month comes first in every country."""
    return _contract(symbol, "us" if symbol["country"] == "us" else "")


def _deribit_or_bybit(symbol: re.Match[str]) -> Contract:
    """A stablecoin in the name means cash. Without one, Deribit's prices are in coin but Bybit's are not."""
    names_cash = "_" in symbol["root"] or symbol["currency"]
    return _contract(symbol, "crypto", paid_in="cash" if names_cash else "")


def _okx_or_binance(symbol: re.Match[str]) -> Contract:
    """Only OKX's options against plain USD are inverse."""
    return _contract(symbol, "crypto", paid_in="coin" if symbol["currency"] == "usd" else "cash")


_FORMS: tuple[tuple[re.Pattern[str], Callable[[re.Match[str]], Contract]], ...] = (
    # SPX240315C01000000, O:SPX240315C01000000, .SPX240315C1000 or SPY 240119C470
    (re.compile(rf"(?:o:|us\.|[._-])?{_US_ROOT}\s*{_YYMMDD}{_TYPE}{_STRIKE}"), _occ),
    # 11 Mar 1300.00 (SPX1119C1300-E)
    (
        re.compile(
            rf".*\((?P<root>[a-z]+\d??)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[a-x]){_STRIKE}(?:-\w+)?\)"
        ),
        _old_cboe,
    ),
    # TD Ameritrade: XYZ_041924P90
    (re.compile(rf"{_US_ROOT}_(?P<month>\d\d)(?P<day>\d\d)(?P<year>\d\d){_TYPE}{_STRIKE}"), _us),
    # Schwab: AAPL 01/17/2025 150.00 C
    (re.compile(rf"{_US_ROOT}\s+{_SLASHED_DATE}\s+{_STRIKE}\s+{_TYPE}"), _us),
    # SX5E 12/19/25 C4900 Index, or AAPL US 01/17/25 C150 Equity
    (
        re.compile(
            rf"(?P<root>[a-z0-9./]+)\s+(?:(?P<country>[a-z]{{2}})\s+)?{_SLASHED_DATE}\s+"
            rf"{_TYPE}(?P<strike>\d*\.?\d+)(?:\s+(?P<sector>index|equity))?"
        ),
        _bloomberg,
    ),
    # BTC-29MAR24-70000-C, XRP_USDC-29MAR24-0d625-C with d for the point, or BTC-29MAR24-70000-C-USDT
    (
        re.compile(
            rf"(?P<root>[a-z0-9_]+)-{_NAMED_DATE}-(?P<strike>\d+(?:[d.]\d+)?)-{_TYPE}"
            r"(?:-(?P<currency>usd[ct]))?"
        ),
        _deribit_or_bybit,
    ),
    # BTC-USD-240329-70000-C, or BTC-240329-70000-C
    (
        re.compile(rf"(?P<root>[a-z0-9]+)(?:-(?P<currency>usd\w*))?-{_YYMMDD}-{_STRIKE}-{_TYPE}"),
        _okx_or_binance,
    ),
)
"""Each way to write a symbol, in lower case, and the function that reads it."""
