"""Contract symbols, and what a root says about settlement and exercise."""

import datetime as dt
import re
from typing import Any, NamedTuple

from mmotvol.readers.text.cells import word

_OCC = re.compile(r"(?:o:|[.^$_-])?([a-z][a-z0-9.]{0,5}?)\s*(\d\d)(\d\d)(\d\d)([cp])(\d+(?:\.\d+)?)")
_CBOE = re.compile(r".*\(([a-z]+\d??)(\d\d)(\d\d)([a-x])(\d+(?:\.\d+)?)(-\w+)?\)")
_DERIBIT = re.compile(r"([a-z0-9_]+)-(\d\d?[a-z]{3}\d\d)-(\d+(?:[d.]\d+)?)-([cp])")

# US index options by root: the index, and whether they settle at the opening.
_INDEX_ROOTS = {root: (root, True) for root in ("SPX", "NDX", "RUT", "DJX", "MNX", "VIX", "RUI")}
_INDEX_ROOTS |= {
    root: (root, False) for root in ("XSP", "XEO", "XND", "NQX", "MRUT", "MXEA", "MXEF", "NANOS")
}
_INDEX_ROOTS |= {root: ("SPX", False) for root in ("SPXW", "SPXQ", "SPXPM")}
_INDEX_ROOTS |= {root: ("RUT", False) for root in ("RUTW", "RUTQ")}
_INDEX_ROOTS |= {"NDXP": ("NDX", False), "DJXW": ("DJX", False), "VIXW": ("VIX", True)}


class Contract(NamedTuple):
    """What a symbol says. ``venue`` is "us" for listed US options and "deribit" for Deribit's."""

    venue: str = ""
    root: str = ""
    expiry: dt.datetime | None = None
    strike: float = float("nan")
    side: float = 0.0


def parse_symbol(cell: Any) -> Contract:
    """Read an OCC, an old CBOE or a Deribit symbol; an empty contract for anything else."""
    text = word(cell)
    try:
        if found := _OCC.fullmatch(text):
            expiry = dt.datetime(2000 + int(found[2]), int(found[3]), int(found[4]))
            # Brokers write the strike plainly; the OCC and OptionMetrics write it times 1000.
            in_thousandths = "." not in found[6] and (len(found[6]) == 8 or " " in text)
            strike = float(found[6]) / (1000 if in_thousandths else 1)
            return Contract("us", found[1].upper(), expiry, strike, 1.0 if found[5] == "c" else -1.0)
        if found := _CBOE.fullmatch(text):
            is_put, month = divmod(ord(found[4]) - ord("a"), 12)
            expiry = dt.datetime(2000 + int(found[2]), month + 1, int(found[3]))
            return Contract("us", found[1].upper(), expiry, float(found[5]), -1.0 if is_put else 1.0)
        if found := _DERIBIT.fullmatch(text):
            expiry = dt.datetime.strptime(found[2], "%d%b%y")
            strike = float(found[3].replace("d", "."))
            return Contract("deribit", found[1].upper(), expiry, strike, 1.0 if found[4] == "c" else -1.0)
    except ValueError:
        pass  # shaped like a symbol, but with an impossible date
    return Contract()


def ticker(cell: Any) -> str:
    """A root or a ticker in capitals, without the mark that vendors put before an index."""
    return word(cell).upper().lstrip("^$._").rstrip(".").removesuffix(".0")


def underlying_of(root: str) -> str:
    """The underlying that a root is written on: SPXW gives SPX, and the adjusted AAPL1 gives AAPL."""
    if root in _INDEX_ROOTS:
        return _INDEX_ROOTS[root][0]
    return root[:-1] if re.fullmatch(r"[A-Z]+\d", root) else root


def is_index(root: str) -> bool:
    """Whether the root is a known European-style US index option."""
    return root in _INDEX_ROOTS


def settles_at_open(root: str) -> bool:
    """Whether the root's options settle on the opening prices of their expiry date."""
    return _INDEX_ROOTS.get(root, ("", False))[1]
