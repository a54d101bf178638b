"""Which exchange lists a table's options, and which index they are on, by whatever signs it has."""

import re

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.dates.calendars import CRYPTO, INDIA, US, Exchange, one_exchange
from mmotvol.market.errors import warn
from mmotvol.readers import underlyings
from mmotvol.readers.layouts.table import Table
from mmotvol.readers.text.cells import word
from mmotvol.readers.text.meanings import header_key

_US_HEADERS = re.compile(
    r"\b(quotereadtime|quoteunixtime|lasttradedate|bid1545|actsymbol|msofday)\b"
    r"|\bcpflag\b.*\bstrikeprice\b|\bquotedatetime\b.*\bunderlyingsymbol\b"
)
"""Matches the sorted headers of optionsDX, Yahoo, DataShop, Nasdaq, ThetaData and OptionMetrics."""
_INDIAN_SIGNS = re.compile(r"\b(chnginoi|[cp]estrikeprice|[cp]e)\b")
"""Matches the headers and the option types that only India's exchanges use."""
_ALSO_OUTSIDE_THE_US = {"XAU"}
"""An index in Philadelphia, but far more often the code of gold."""
_MIN_FOREIGN_INDEX_STRIKE = 200
"""DAX and CAC are also US tickers. Those shares trade far below this price, and the indices far above."""


def find_venue(
    table: Table, symbols: pd.DataFrame, strikes: Floats, given: Exchange | None
) -> tuple[Exchange | None, underlyings.Index | None]:
    """The caller decides, then a crypto symbol, a column of exchanges, a known index, and other signs."""

    def distinct(*names: str) -> list[object]:
        return [cell for name in names if name in table.cells for cell in pd.unique(table.cells[name])]

    if given is None and (symbols["venue"] == "crypto").any():
        return CRYPTO, None
    names = [*symbols["root"].unique(), *map(underlyings.ticker, distinct("underlying"))]
    index = next(filter(None, map(underlyings.index_of, names)), None)
    if exchange := given or one_exchange(distinct("exchange")):
        is_namesake = index is not None and (index.exchange == US) != (exchange == US)
        return exchange, None if is_namesake else index

    headers = [*table.headers.values(), *table.unread]
    has_us_headers = _US_HEADERS.search(" ".join(sorted(map(header_key, table.headers.values()))))
    looks_us = bool(
        has_us_headers
        or (symbols["venue"] == "us").any()
        or any(map(underlyings.is_us_share, names))
        or any(map(underlyings.is_marked_as_us, distinct("underlying", "ticker")))
    )
    if index is not None and not _is_namesake(index, strikes, looks_us):
        return index.exchange, index
    signs = [*(key for key in map(header_key, headers) if len(key) > 2), *map(word, distinct("option_type"))]
    if _INDIAN_SIGNS.search(" ".join(signs)):
        return INDIA, None
    roots = list(filter(underlyings.is_like_a_share, map(underlyings.ticker, distinct("root"))))
    if roots and not looks_us and "exchange" not in table.cells:
        warn(
            f"The root {roots[0]} is not known, so it is taken for a US one, with New York's hours and by "
            "default American options. Pass exchange to set it."
        )
        return US, None
    return US if looks_us else None, None


def _is_namesake(index: underlyings.Index, strikes: Floats, looks_us: bool) -> bool:
    """Whether the table is of something else that has the index's ticker."""
    if index.exchange == US:
        return index.ticker in _ALSO_OUTSIDE_THE_US and not looks_us
    known = strikes[strikes > 0]
    return looks_us and len(known) > 0 and bool(np.median(known) < _MIN_FOREIGN_INDEX_STRIKE)
