"""A file of closes by date, of one underlying or with a column for each of several."""

from collections.abc import Sequence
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


def read_closes(path: str, given: Style, names: Sequence[Any] = (), **arguments: Any) -> Any:
    """A Series, or a DataFrame if any columns have one of the underlyings' ``names``.

    A cell without a digit, as vendors write on a holiday, is no close.
    """
    table = read_table(path, "date", MAX_CLOSES, **arguments)
    date_place = list(map(header_key, table.header)).index("date")
    named = table.places_of(names)
    if len(names) > 1 and not named:
        raise QuoteError(f"{path} has the columns {table.header}. It needs one for each of {list(names)}.")
    places = named or {"close": _close_place(table, date_place, path)}
    style = table.style({"date": date_place, **{str(name): at for name, at in places.items()}}, (), given)
    dates = []
    for line, date in zip(table.rows, table.column(date_place), strict=True):
        table.check_width(line)
        dates.append(style.time(date))
        if not isinstance(dates[-1], pd.Timestamp):
            raise QuoteError(f"In line {line} of {path}, {date!r} is not a date.")
    columns = {name: table.numbers(at, style, path) for name, at in places.items()}
    closes = pd.DataFrame(columns, index=np.array(dates, object))
    return closes if named else closes["close"]


def _close_place(table: PlainTable, date: int, path: str) -> int:
    keys = list(map(header_key, table.header))
    others = [at for at, header in enumerate(table.header) if header and at != date]
    if len(others) > 1:
        named = next((key for key in _CLOSE_KEYS if key in keys), None)
        others = [at for at in others if keys[at] == named]
    if len(others) != 1:
        raise QuoteError(f"{path} has the columns {table.header}. Name the underlying's own 'close'.")
    return others[0]
