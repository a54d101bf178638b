"""What tickers and roots stand for: the indices with their options' terms, and the busiest US shares.

A ticker names an underlying. A root names one class of its options, as SPX and SPXW do.
"""

import functools
import re
from collections.abc import Hashable
from typing import Literal, NamedTuple

import pandas as pd

from mmotvol.market.dates import calendars
from mmotvol.market.dates.calendars import US, Exchange, time_of_day
from mmotvol.readers.text.cells import word


class Index(NamedTuple):
    """An index, and the terms of its options.

    ``names`` are its ticker, then its other tickers and roots. The expiries that ``early_days`` names settle
    at the time ``early``, unless their root is one of ``closing_roots``. All others settle at the close.
    Each of the ``other_sessions`` has its hours from a trading day's first midnight, and when it began.
    """

    names: str
    exchange: Exchange = US
    early: pd.Timedelta | None = None
    early_days: Literal["monthly", "weekly", "all"] = "monthly"
    closing_roots: str = ""
    is_american: bool = False
    other_sessions: tuple[tuple[float, float, str], ...] = ()
    is_volatility: bool = False

    @property
    def ticker(self) -> str:
        return self.names.split()[0]


US_OPEN = time_of_day("09:30")
_CBOE_NIGHTS = ((-3.75, 9.5, "2014"), (16.25, 17, "2022-04-25"))
"""Cboe's global trading hours and its curb session, in the form of ``Index.other_sessions``."""
_RUSSELL_NIGHTS = ((-3.75, 9.5, "2026-02-09"), (16.25, 17, "2026-02-09"))
"""Cboe's global and curb sessions for the Russell indices, which joined them later."""
_SETTLED_AT_US_OPEN = "MNX RUI RLG RLV SPESG SOX HGX OSX UTY BKX XAU"
_SETTLED_AT_US_CLOSE = "XEO XND NQX NANOS MXEA MXEF MXACW MXUSA MXWLD"
_INDIAN = "NIFTY BANKNIFTY FINNIFTY MIDCPNIFTY NIFTYNXT50 SENSEX BANKEX"

_INDICES = (
    Index("SPX GSPC", early=US_OPEN, closing_roots="SPXW SPXQ SPXPM", other_sessions=_CBOE_NIGHTS),
    Index("NDX", early=US_OPEN, closing_roots="NDXP"),
    Index("RUT", early=US_OPEN, closing_roots="RUTW RUTQ", other_sessions=_RUSSELL_NIGHTS),
    Index("DJX", early=US_OPEN, closing_roots="DJXW"),
    Index("CBTX", early=US_OPEN, closing_roots="CBTXW"),
    Index("MBTX", early=US_OPEN, closing_roots="MBTXW"),
    Index("MGTN", early=US_OPEN, closing_roots="MGTNW"),
    Index("SPEQX", early=US_OPEN, closing_roots="SPEQW"),
    *(Index(name, early=US_OPEN) for name in _SETTLED_AT_US_OPEN.split()),
    *(Index(name) for name in _SETTLED_AT_US_CLOSE.split()),
    Index("XSP", other_sessions=_CBOE_NIGHTS),
    Index("MRUT", other_sessions=_RUSSELL_NIGHTS),
    Index("OEX", is_american=True),
    Index("VIX VIXW", early=US_OPEN, early_days="all", other_sessions=_CBOE_NIGHTS, is_volatility=True),
    Index("SPIKE SPIKES", early=US_OPEN, early_days="all", is_volatility=True),
    Index("VOLQ", early=US_OPEN, early_days="all", is_volatility=True),
    Index("SX5E OESX ESTX50 STOXX50E", calendars.EUREX, time_of_day("12:00"), "weekly", closing_roots="OEXP"),
    Index("SX7E OESB", calendars.EUREX, time_of_day("12:00"), "weekly"),
    Index("SXXP OXXP", calendars.EUREX, time_of_day("12:00"), "weekly"),
    Index(
        "DAX ODAX GDAXI DAX30 DAX40", calendars.EUREX, time_of_day("13:00"), "weekly", closing_roots="ODAP"
    ),
    Index("SMI OSMI SSMI", calendars.EUREX, time_of_day("09:00"), "weekly"),
    Index("CAC CAC40 FCHI PXA", calendars.PARIS, time_of_day("16:00"), "all"),
    Index("AEX", calendars.AMSTERDAM, time_of_day("16:00"), "all"),
    Index("UKX FTSE FTSE100", calendars.LONDON, time_of_day("10:15")),
    Index(
        "NKY N225 NK225", calendars.TOKYO, time_of_day("09:00"), "all", other_sessions=((16.5, 30, "2011"),)
    ),
    Index("FTSEMIB MIBO", calendars.MILAN, time_of_day("09:05"), "all"),
    Index("XJO AS51", calendars.SYDNEY, time_of_day("10:00"), "all"),
    Index("TAIEX TXO", calendars.TAIPEI, other_sessions=((15, 29, "2017"),)),
    Index("KOSPI200 KOSPI2", calendars.SEOUL, other_sessions=((18, 30, "2025"),)),
    *(Index(name, calendars.HONG_KONG, other_sessions=((17.25, 27, "2018"),)) for name in ("HSI", "HSCEI")),
    *(Index(name, calendars.INDIA) for name in _INDIAN.split()),
)
_INDEX_OF_NAME = {
    name: index for index in _INDICES for name in f"{index.names} {index.closing_roots}".split()
}

_US_FUNDS = (
    "SPY QQQ IWM DIA VOO IVV VTI EEM EFA FXI KWEB EWZ TLT IEF HYG LQD GLD SLV GDX USO UNG XLB XLE XLF XLI "
    "XLK XLP XLU XLV XLY XBI XOP KRE SMH SOXL ARKK TQQQ SQQQ VXX UVXY IBIT"
)
_US_COMPANIES = (
    "AAPL MSFT AMZN GOOG GOOGL META NVDA TSLA AMD INTC NFLX AVGO ORCL CSCO ADBE CRM QCOM IBM PLTR COIN MSTR "
    "BABA UBER PYPL JPM BAC WFC XOM CVX WMT COST DIS NKE MCD PFE JNJ UNH GME"
)
_US_SHARES = frozenset(f"{_US_FUNDS} {_US_COMPANIES}".split())
"""The shares with the busiest options, whose ticker alone shows the market. Others need a further sign."""

_VENDORS_MARKS = re.compile(r"^(?:I:|[\^$._]+)|(?:[ .]US)?(?: EQUITY| INDEX|\.X|\.0|\.)?$")
_MARK_OF_INDEX = re.compile(r"\^.+|i:.+|\$.+\.x|.+ index")
_MARK_OF_US = re.compile(r".+[ .]us(?: equity| index)?")
_ADJUSTED_ROOT = re.compile(r"[A-Z]+\d")
_LIKE_A_SHARE = re.compile(r"[A-Z]{1,5}(?:[./ -][A-Z]{1,2})?\d?")
_CACHED_PAIRS = 4096
"""A script compares two names at each fixing, and no book has more pairs."""


def ticker(cell: object) -> str:
    """A root or a ticker in capitals, without the marks that vendors put around it."""
    return _VENDORS_MARKS.sub("", word(cell).upper())


def underlying_named(cell: object) -> str:
    """Its ticker, so that SPXW, ^GSPC and "SPX Index" all give SPX."""
    name = ticker(cell)
    if index := index_of(name):
        return index.ticker
    return unadjusted(name) if is_us_share(name) else name


@functools.lru_cache(maxsize=_CACHED_PAIRS)
def are_other_underlyings(first: Hashable, second: Hashable) -> bool:
    """Whether both are named, and differently. BRK.B is BRKB."""
    names = [re.sub(r"\W", "", underlying_named(name)) for name in (first, second)]
    return all(names) and names[0] != names[1]


def check_same_underlying(what: str, name: Hashable, models_own: Hashable) -> None:
    if are_other_underlyings(name, models_own):
        raise ValueError(f"{what} is on {name!r}, but the model is of {models_own!r}.")


def is_marked_as_index(cell: object) -> bool:
    """Whether a ticker is written as vendors write an index: ^XYZ, $XYZ.X, I:XYZ or XYZ Index."""
    return _MARK_OF_INDEX.fullmatch(word(cell)) is not None


def is_marked_as_us(cell: object) -> bool:
    """Whether a ticker is written with its country, as in XYZ US Equity or XYZ.US."""
    return _MARK_OF_US.fullmatch(word(cell)) is not None


def index_of(name: str) -> Index | None:
    """The index that a ticker or a root belongs to, if it is known."""
    return _INDEX_OF_NAME.get(name)


def is_volatility_index(name: Hashable) -> bool:
    index = index_of(ticker(name))
    return index is not None and index.is_volatility


def is_us_share(name: str) -> bool:
    """Whether a ticker or a root, adjusted or not, is that of a known US share or fund."""
    return unadjusted(name) in _US_SHARES


def is_like_a_share(name: str) -> bool:
    """Whether a name is shaped like a share's ticker or root, and not like a number or a description."""
    return _LIKE_A_SHARE.fullmatch(name) is not None


def unadjusted(root: str) -> str:
    """After a split or a merger, a US root gains a digit and delivers something other than the share."""
    return root[:-1] if _ADJUSTED_ROOT.fullmatch(root) else root
