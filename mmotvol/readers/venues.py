"""Which exchange lists a table's options, and which index they are on, by whatever signs it has."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.calendars import CRYPTO, EXCHANGES, INDIA, US, Exchange
from mmotvol.readers import underlyings
from mmotvol.readers.headers import Table
from mmotvol.readers.text.cells import word
from mmotvol.readers.text.meanings import header_key
from mmotvol.readers.underlyings import Index

_US_VENDORS_HEADERS = (
    {"quotereadtime"},  # optionsDX
    {"quoteunixtime"},
    {"lasttradedate"},  # Yahoo
    {"strikeprice", "cpflag"},  # OptionMetrics
    {"bid1545"},  # Cboe DataShop
    {"underlyingsymbol", "quotedatetime"},
    {"actsymbol"},  # Nasdaq's symbol directory
)
"""A table with all the headers of one of these comes from a vendor of US options."""
_INDIAN_TYPES = {"ce", "pe"}
_ALSO_OUTSIDE_THE_US = {"XAU"}
"""An index in Philadelphia, but far more often the code of gold."""
_MIN_FOREIGN_INDEX_STRIKE = 200
"""DAX and CAC are also US tickers. Those shares trade far below this level, and the indices far above."""


@dataclass(frozen=True)
class Venue:
    """Each is None where the table does not show it."""

    exchange: Exchange | None = None
    index: Index | None = None


def find_venue(table: Table, contracts: pd.DataFrame, strikes: Floats) -> Venue:
    """A crypto symbol decides, then a column that names the exchange, then a known index, then US signs."""
    if (contracts["venue"] == "crypto").any():
        return Venue(CRYPTO)
    names = [*contracts["root"].unique(), *map(underlyings.ticker, _distinct(table, "underlying"))]
    index = next(filter(None, map(underlyings.index_of, names)), None)
    if exchange := _named_exchange(table):
        is_namesake = index is not None and (index.exchange == US) != (exchange == US)
        return Venue(exchange, None if is_namesake else index)

    looks_us = _looks_us(table, contracts, names)
    if index is not None and not _is_namesake(index, strikes, looks_us):
        return Venue(index.exchange, index)
    if _INDIAN_TYPES & set(map(word, _distinct(table, "option_type"))):
        return Venue(INDIA)
    return Venue(US if looks_us else None)


def _named_exchange(table: Table) -> Exchange | None:
    """None if the column names several markets, or none that is known."""
    named = {EXCHANGES.get(word(cell).upper()) for cell in _distinct(table, "exchange")} - {None}
    return named.pop() if len(named) == 1 else None


def _looks_us(table: Table, contracts: pd.DataFrame, names: list[str]) -> bool:
    """A column of roots counts, since they are the Options Clearing Corporation's."""
    headers = set(map(header_key, table.headers.values()))
    tickers = (ticker for name in ("underlying", "symbol") for ticker in _distinct(table, name))
    return (
        bool((contracts["venue"] == "us").any())
        or any(wanted <= headers for wanted in _US_VENDORS_HEADERS)
        or any(map(underlyings.is_us_share, names))
        or any(map(underlyings.is_marked_as_us, tickers))
        or any(underlyings.is_like_a_share(underlyings.ticker(root)) for root in _distinct(table, "root"))
    )


def _is_namesake(index: Index, strikes: Floats, looks_us: bool) -> bool:
    """Whether the table is of something else that has the index's ticker."""
    if index.exchange == US:
        return index.ticker in _ALSO_OUTSIDE_THE_US and not looks_us
    known = strikes[strikes > 0]
    return looks_us and len(known) > 0 and bool(np.median(known) < _MIN_FOREIGN_INDEX_STRIKE)


def _distinct(table: Table, name: str) -> list[object]:
    return list(pd.unique(table.cells[name])) if name in table.cells else []
