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
    """Among these ``names``, which label its columns and its rows. One triangle is enough."""
    table = read_table(path, header_key(names[0]), MAX_NAMES, **arguments)
    places = table.places_of(names)
    texts = ([str(cell).strip().casefold() for cell in table.column(at)] for at in range(len(table.header)))
    labels = next((column for column in texts if names[0].casefold() in column), [])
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
