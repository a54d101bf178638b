"""A file of one underlying's closes by date."""

import re
from typing import Any

import numpy as np
import pandas as pd

from mmotvol.market.errors import QuoteError
from mmotvol.readers.tables import PlainTable, Style, read_table
from mmotvol.readers.text.meanings import header_key

MAX_CLOSES = 100_000
"""Four centuries of trading days."""
_CLOSE_KEYS = ("close", "closelast", "fixing", "price", "last")
"""Among several columns, the first of these holds the closes. An adjusted close is no fixing."""


def read_closes(path: str, given: Style, **arguments: Any) -> pd.Series:
    """A cell without a digit, as vendors write on a holiday, is no close."""
    table = read_table(path, "date", MAX_CLOSES, **arguments)
    places = _places(table, path)
    style = table.style(places, (), given)
    dates = []
    closes = []
    for line, date, close in zip(table.rows, *map(table.column, places.values()), strict=True):
        table.check_width(line)
        dates.append(style.time(date))
        closes.append(style.number(close) if re.search(r"\d", str(close)) else np.nan)
        if not isinstance(dates[-1], pd.Timestamp):
            raise QuoteError(f"In line {line} of {path}, {date!r} is not a date.")
        if isinstance(closes[-1], str):
            raise QuoteError(f"In line {line} of {path}, {close!r} is not a number.")
    return pd.Series(np.array(closes, float), index=np.array(dates, object))


def _places(table: PlainTable, path: str) -> dict[str, int]:
    keys = list(map(header_key, table.header))
    date = keys.index("date")
    others = [at for at, header in enumerate(table.header) if header and at != date]
    if len(others) > 1:
        named = next((key for key in _CLOSE_KEYS if key in keys), None)
        others = [at for at in others if keys[at] == named]
    if len(others) != 1:
        raise QuoteError(f"{path} has the columns {table.header}. Name the underlying's own 'close'.")
    return {"date": date, "close": others[0]}
