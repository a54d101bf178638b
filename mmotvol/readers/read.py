"""Read a file of option quotes, whatever its layout."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from mmotvol.market.dates import to_timestamp
from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import check_rows
from mmotvol.readers.chain import chain_quotes
from mmotvol.readers.headers import find_table
from mmotvol.readers.matrix import find_matrix, matrix_quotes
from mmotvol.readers.settings import Settings
from mmotvol.readers.text.files import Grid, read_grids


def read_quotes(
    path: str | os.PathLike[str],
    *,
    valuation_date: Any = None,
    spot: float | None = None,
    underlying: str | None = None,
    option_type: str | None = None,
    exercise: str | None = None,
    columns: Mapping[str, str] | None = None,
    maturity_unit: str | None = None,
    strike_scale: float | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, xlsx or Parquet file into the quote schema, with ``maturity`` filled in.

    Columns are found by meaning. No keyword is needed unless the file lacks the fact or leaves it
    open, and then a ``QuoteError`` names the keyword. Rows that cannot be used stay in the frame, so
    that the fit's report can say why.

    Parameters
    ----------
    valuation_date : date, timestamp or str
        When the options were quoted. In a file of several snapshots, it chooses one.
    spot : float
        The underlying's price.
    underlying : str
        The ticker or option root to keep from a file of several.
    option_type : {"call", "put"}
        The type of the rows that state none.
    exercise : {"european", "american"}
        The exercise style of every row.
    columns : mapping
        Meanings to the file's headers, as in ``{"strike": "K", "call_bid": "CB"}``.
    maturity_unit : {"years", "months", "days"}
        What a numeric expiry column counts.
    strike_scale : float
        What the file's strikes are divided by.
    dayfirst : bool
        Whether 01/02/2024 is in February.
    decimal : {".", ","}
        The decimal mark.
    encoding : str
        The text encoding.
    sheet : str
        The worksheet to read.
    """
    settings = Settings(
        valuation_date=None if valuation_date is None else to_timestamp(valuation_date, "valuation_date"),
        spot=spot,
        underlying=underlying,
        option_type=option_type.lower() if isinstance(option_type, str) else option_type,
        exercise=exercise.lower() if isinstance(exercise, str) else exercise,
        columns=columns or {},
        maturity_unit=maturity_unit,
        strike_scale=strike_scale,
        dayfirst=dayfirst,
        decimal=decimal,
    )
    grids = read_grids(Path(os.path.expanduser(path)), encoding)
    if sheet is not None:
        if sheet not in grids:
            raise QuoteError(
                f"sheet={sheet!r} is not in the file, whose sheets are {list(filter(None, grids))}."
            )
        grids = {sheet: grids[sheet]}
    quotes = _read(grids, settings)
    check_rows(len(quotes))
    return quotes


def _read(grids: dict[str, Grid], settings: Settings) -> pd.DataFrame:
    found = {}
    for name, grid in grids.items():
        if (table := find_table(grid, settings.columns)) is not None:
            found[name] = (chain_quotes, table)
        elif (table := find_matrix(grid)) is not None:
            found[name] = (matrix_quotes, table)
    if len(found) > 1:
        raise QuoteError(f"The sheets {list(found)} all hold quotes. Choose one with sheet.")
    for convert, table in found.values():
        return convert(table, settings)
    widest = max((row for grid in grids.values() for row in grid[:10]), key=len, default=None)
    if widest is None:
        raise QuoteError("The file is empty.")
    raise QuoteError(
        "The file has no header row with a strike and a quote, and no vol matrix. Its widest early row is "
        f"{str(widest)[:200]}. Name the columns, as in columns={{'strike': HEADER, 'price': HEADER}}."
    )
