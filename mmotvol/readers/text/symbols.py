"""Option symbols, as exchanges, brokers and vendors write them, or as the caller's pattern says."""

import datetime as dt
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmotvol.market.dates.text import full_year, month_number, third_friday
from mmotvol.readers.text.cells import Cells, to_number, word
from mmotvol.readers.text.stamps import month_expiry, to_stamp

GROUPS = ("root", "underlying", "expiry", "year", "month", "day", "strike", "type", "option_type")
"""What the caller's pattern can name."""

_STRIKE = r"(?P<strike>\d+(?:\.\d+)?)"
_TYPE = r"(?P<type>[cp])"
_US_ROOT = r"[$^]?(?P<root>[a-z][a-z0-9./]{0,5}?)"
_YYMMDD = r"(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)"
_SLASHED_DATE = r"(?P<month>\d\d?)/(?P<day>\d\d?)/(?P<year>\d{4}|\d\d)"
_NAMED_DATE = r"(?P<day>\d\d?)(?P<month>[a-z]{3})(?P<year>\d\d)"
_BLOOMBERG = r"(?P<root>[a-z0-9./]+)\s+{}\s+(?P<type>[cp])(?P<strike>\d*\.?\d+)(?:\s+(?:index|equity))?"
_STABLECOIN = r"usd[ct]"
_DERIBIT = rf"-{_NAMED_DATE}-(?P<strike>\d+(?:[d.]\d+)?)-{_TYPE}"

_OCC_STRIKE_DIGITS = 8
"""An OCC symbol ends in its strike in thousandths, with this many digits."""
_OCC_STRIKE_OF_ONE = "00001000"
_MAX_SYMBOL_LENGTH = 120
"""Room for a symbol at the end of a link, while a column of long notes is not searched."""


class Symbol(NamedTuple):
    """What a symbol says.

    ``venue`` is "us" for listed US options and "crypto" for those of the crypto exchanges. ``side`` is 1
    for a call and -1 for a put. ``open_scale`` tells that the strike may be in thousandths. ``paid_in`` is
    "coin" or "cash" where the name says how the option is priced. ``is_month`` tells that it names no day.
    """

    venue: str = ""
    root: str = ""
    expiry: dt.datetime | None = None
    strike: float = float("nan")
    side: float = 0.0
    open_scale: bool = False
    paid_in: str = ""
    is_month: bool = False


_US = Symbol("us")
_IN_CASH = Symbol("crypto", paid_in="cash")
_OCC = rf"(?:o:|us\.|[._-]|/.*/)?{_US_ROOT}[\s-]*{_YYMMDD}{_TYPE}"
_FORMS = {
    re.compile(pattern): known
    for pattern, known in {
        rf"{_OCC}(?P<thousandths>\d{{8}})": _US,  # SPX240315C01000000
        rf"{_OCC}{_STRIKE}": Symbol("us", open_scale=True),  # .SPX240315C1000
        # 11 Mar 1300.00 (SPX1119C1300-E)
        rf".*\((?P<root>[a-z]+\d??)(?P<year>\d\d)(?P<day>\d\d)(?P<month>[a-x]){_STRIKE}(?:-\w+)?\)": _US,
        rf"{_US_ROOT}_(?P<month>\d\d)(?P<day>\d\d)(?P<year>\d\d){_TYPE}{_STRIKE}": _US,  # XYZ_041924P90
        rf"{_US_ROOT}\s+{_SLASHED_DATE}\s+{_STRIKE}\s+{_TYPE}": _US,  # AAPL 01/17/2025 150.00 C
        rf"{_US_ROOT}\|20{_YYMMDD}\|{_STRIKE}w?{_TYPE}": _US,  # XYZ|20240621|220.00C
        _BLOOMBERG.format(rf"us\s+{_SLASHED_DATE}"): _US,  # AAPL US 01/17/25 C150 Equity
        _BLOOMBERG.format(
            rf"(?:[a-z]{{2}}\s+)?(?:{_SLASHED_DATE}|\d\d?(?:/\d\d)?)"
        ): Symbol(),  # HSI 11 C16000
        # Without a stablecoin in the name, Deribit's prices are in coin but Bybit's are not.
        rf"(?P<root>[a-z0-9]+){_DERIBIT}": Symbol("crypto"),  # BTC-29MAR24-70000-C
        rf"(?P<root>\w+){_DERIBIT}(?:-{_STABLECOIN})?": _IN_CASH,  # XRP_USDC-29MAR24-0d625-C
        rf"(?P<root>[a-z0-9]+)-usd-{_YYMMDD}-{_STRIKE}-{_TYPE}": Symbol("crypto", paid_in="coin"),  # OKX
        rf"(?P<root>[a-z0-9]+)(?:-usd\w+)?-{_YYMMDD}-{_STRIKE}-{_TYPE}": _IN_CASH,  # BTC-240329-70000-C
    }.items()
}
"""Each way to write a symbol, in lower case, with what that way implies. The first that fits counts."""


def parse_symbol(cell: object, pattern: re.Pattern[str] | None = None) -> Symbol:
    """Read a symbol by the caller's pattern, else in any of the ``_FORMS``; empty for anything else."""
    text = word(cell)
    if len(text) > _MAX_SYMBOL_LENGTH:
        return Symbol()
    try:
        if pattern and (found := pattern.search(text)):
            return _parsed(found, Symbol(open_scale=True))
        for form, known in _FORMS.items():
            if found := form.fullmatch(text):
                return _parsed(found, known)
    except (ValueError, StopIteration):  # Shaped like a symbol, but with an impossible date.
        pass
    return Symbol()


def _parsed(found: re.Match[str], known: Symbol) -> Symbol:
    terms = {name: text for name, text in found.groupdict().items() if text}
    kind = terms.get("type", terms.get("option_type", ""))[:1]
    month = terms.get("month", "")
    if len(month) == 1 and "a" <= month <= "x" and not kind:  # A to L are calls' months, and M to X puts'.
        is_put, months_after_january = divmod(ord(month) - ord("a"), 12)
        kind = "cp"[is_put]
        month = str(1 + months_after_january)
    expiry: Any = None
    is_month = False
    if "expiry" in terms:
        text = terms["expiry"]
        monthly = month_expiry(text)
        is_month = monthly is not None
        expiry = monthly or to_stamp("20" + text if len(text) == len("yymmdd") else text, None)
    elif month and "year" in terms:
        start = full_year(terms["year"]), month_number(month)
        is_month = "day" not in terms
        expiry = third_friday(*start) if is_month else dt.datetime(*start, int(terms["day"]))
    strike = to_number(terms.get("strike", "").replace("d", "."), ".")
    return known._replace(
        root=terms.get("root", terms.get("underlying", "")).upper(),
        expiry=expiry,
        strike=int(terms["thousandths"]) / 1000 if "thousandths" in terms else strike,
        side={"c": 1.0, "p": -1.0}.get(kind, 0.0),
        is_month=is_month,
    )


def names_an_option(symbol: Symbol) -> bool:
    return bool(symbol.side or symbol.expiry or symbol.strike > 0)


def parse_symbols(cells: Cells, pattern: re.Pattern[str] | None = None) -> pd.DataFrame:
    """The ``Symbol`` of each cell, as a row.

    A file has few series and many strikes. So what stands before an OCC strike is read only once.
    """
    texts = list(map(str, cells.tolist()))
    series, heads = pd.factorize(np.array([text[:-_OCC_STRIKE_DIGITS] for text in texts], object))
    tails = np.array([text[-_OCC_STRIKE_DIGITS:] for text in texts], f"U{_OCC_STRIKE_DIGITS}")
    digits = tails.view(np.int32).reshape(-1, _OCC_STRIKE_DIGITS) - ord("0")
    may_be_occ = [pattern is None and head.endswith(tuple("cpCP")) for head in heads]
    parsed = [
        parse_symbol(head + _OCC_STRIKE_OF_ONE if may else "")
        for head, may in zip(heads, may_be_occ, strict=True)
    ]
    is_occ = np.array([symbol.strike == 1 for symbol in parsed], bool)[series]
    is_occ &= ((digits >= 0) & (digits <= 9)).all(axis=1)

    codes, others = pd.factorize(cells[~is_occ], use_na_sentinel=False)
    series[~is_occ] = len(parsed) + codes
    parsed += [parse_symbol(cell, pattern) for cell in others]
    symbols = pd.DataFrame([*parsed, Symbol()]).iloc[series]
    thousandths = digits @ 10 ** np.arange(_OCC_STRIKE_DIGITS)[::-1]
    return symbols.assign(strike=np.where(is_occ, thousandths / 1000, symbols["strike"]))
