"""A file with a matrix of correlations by name."""

from typing import Any

import numpy as np
import pandas as pd

from mmotvol.market.errors import QuoteError
from mmotvol.readers.tables import Style, read_table
from mmotvol.readers.text.cells import percent_signs
from mmotvol.readers.text.meanings import header_key

MAX_NAMES = 5000
"""More than any index has."""


def read_correlation(path: str, names: list[str], given: Style, **arguments: Any) -> pd.DataFrame:
    """Among these ``names``, which head its columns and begin its rows. One triangle is enough."""
    table = read_table(path, header_key(names[0]), MAX_NAMES, **arguments)
    places = table.places_of(names)
    first = next(at for at in range(len(table.header)) if any(table.column(at)))
    labels = [str(label).strip().casefold() for label in table.column(first)]
    for name in names:
        if name not in places or labels.count(name.casefold()) != 1:
            raise QuoteError(f"{path} needs one column and one row named {name!r}.")
    for line, row in table.rows.items():
        if any(row[len(table.header) :]):
            table.check_width(line)
    style = table.style(places, (), given)
    columns = [
        table.numbers(at, style, path) / np.where(percent_signs(table.column(at)), 100, 1)
        for at in places.values()
    ]
    matrix = np.column_stack(columns)[[labels.index(name.casefold()) for name in names]]
    return pd.DataFrame(np.where(np.isnan(matrix), matrix.T, matrix), names, names)
