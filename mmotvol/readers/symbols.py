"""Contract symbols, and what a root says about settlement and exercise."""

import datetime as dt
import re
from typing import Any, NamedTuple

from mmotvol.readers.text.cells import word

_OCC = re.compile(
    r"(?:o:|[.^$_-])?(?P<root>[a-z][a-z0-9.]{0,5}?)\s*"
    r"(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)(?P<type>[cp])(?P<strike>\d+(?:\.\d+)?)"
)
"""As in SPX240315C01000000, or a broker's .SPX240315C1000."""
_OCC_STRIKE_DIGITS = 8
_OLD_CBOE = re.compile(
    r".*\((?P<root>[a-z]+\d??)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[a-x])(?P<strike>\d+(?:\.\d+)?)(?:-\w+)?\)"
)
"""As in 11 Mar 1300.00 (SPX1119C1300-E). The letters A to L are the months of calls, and M to X of puts."""
_DERIBIT = re.compile(
    r"(?P<root>[a-z0-9_]+)-(?P<date>\d\d?[a-z]{3}\d\d)-(?P<strike>\d+(?:[d.]\d+)?)-(?P<type>[cp])"
)
"""As in BTC-29MAR24-70000-C. A d in the strike is a decimal point."""
_ADJUSTED_ROOT = re.compile(r"[A-Z]+\d")

_INDEX_ROOTS = {
    "SPX": ("SPX", "SPXW", "SPXQ", "SPXPM"),
    "NDX": ("NDX", "NDXP"),
    "RUT": ("RUT", "RUTW", "RUTQ"),
    "DJX": ("DJX", "DJXW"),
    "VIX": ("VIX", "VIXW"),
    **{root: (root,) for root in ("MNX", "RUI", "XSP", "XEO", "XND", "NQX", "MRUT", "MXEA", "MXEF", "NANOS")},
}
"""The roots of the European options on each US index."""
_INDEX_OF_ROOT = {root: index for index, roots in _INDEX_ROOTS.items() for root in roots}
_SETTLED_AT_OPEN = {"SPX", "NDX", "RUT", "DJX", "VIX", "VIXW", "MNX", "RUI"}


class Contract(NamedTuple):
    """What a symbol says.

    ``venue`` is "us" for listed US options and "deribit" for Deribit's. ``side`` is 1 for a call and -1
    for a put.
    """

    venue: str = ""
    root: str = ""
    expiry: dt.datetime | None = None
    strike: float = float("nan")
    side: float = 0.0


def parse_symbol(cell: Any) -> Contract:
    """Read an OCC, an old CBOE or a Deribit symbol; an empty contract for anything else."""
    text = word(cell)
    try:
        if symbol := _OCC.fullmatch(text):
            return _occ_contract(symbol)
        if symbol := _OLD_CBOE.fullmatch(text):
            return _old_cboe_contract(symbol)
        if symbol := _DERIBIT.fullmatch(text):
            return _deribit_contract(symbol)
    except ValueError:
        pass  # shaped like a symbol, but with an impossible date
    return Contract()


def _occ_contract(symbol: re.Match[str]) -> Contract:
    # Brokers write the strike plainly; the OCC and OptionMetrics write it times 1000.
    digits = symbol["strike"]
    is_official = len(digits) == _OCC_STRIKE_DIGITS or " " in symbol.string
    in_thousandths = is_official and "." not in digits
    return Contract(
        venue="us",
        root=symbol["root"].upper(),
        expiry=dt.datetime(2000 + int(symbol["year"]), int(symbol["month"]), int(symbol["day"])),
        strike=float(digits) / 1000 if in_thousandths else float(digits),
        side=1.0 if symbol["type"] == "c" else -1.0,
    )


def _old_cboe_contract(symbol: re.Match[str]) -> Contract:
    is_put, months_after_january = divmod(ord(symbol["letter"]) - ord("a"), 12)
    return Contract(
        venue="us",
        root=symbol["root"].upper(),
        expiry=dt.datetime(2000 + int(symbol["year"]), 1 + months_after_january, int(symbol["day"])),
        strike=float(symbol["strike"]),
        side=-1.0 if is_put else 1.0,
    )


def _deribit_contract(symbol: re.Match[str]) -> Contract:
    return Contract(
        venue="deribit",
        root=symbol["root"].upper(),
        expiry=dt.datetime.strptime(symbol["date"], "%d%b%y"),
        strike=float(symbol["strike"].replace("d", ".")),
        side=1.0 if symbol["type"] == "c" else -1.0,
    )


def ticker(cell: Any) -> str:
    """A root or a ticker in capitals, without the mark that vendors put before an index."""
    return word(cell).upper().lstrip("^$._").rstrip(".").removesuffix(".0")


def underlying_of(root: str) -> str:
    """The underlying that a root is written on: SPXW gives SPX, and the adjusted AAPL1 gives AAPL."""
    if is_adjusted(root):
        return root[:-1]
    return _INDEX_OF_ROOT.get(root, root)


def is_adjusted(root: str) -> bool:
    """After a split or a merger, a root with a digit delivers something other than the share."""
    return _ADJUSTED_ROOT.fullmatch(root) is not None


def is_index(root: str) -> bool:
    """Whether the root is a known European-style US index option."""
    return root in _INDEX_OF_ROOT


def settles_at_open(root: str) -> bool:
    """Whether the root's options settle on the opening prices of their expiry date."""
    return root in _SETTLED_AT_OPEN
