"""Tables of other libraries become the DataFrame that pandas would hold."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from mmotvol import QuoteError
from mmotvol.market.quotes.tables import as_frame, is_table

COLUMNS = {"maturity": [0.5, 1.0], "strike": [90, 110], "option_type": ["put", "call"]}


class ArrowOnly:
    """A table that offers nothing but Arrow's stream, as a query's result does."""

    columns = tuple(COLUMNS)

    def __arrow_c_stream__(self, requested_schema=None):
        return pa.table(COLUMNS).__arrow_c_stream__(requested_schema)


@pytest.mark.parametrize(
    "table",
    [
        COLUMNS,
        pl.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS).cast({"option_type": pl.Categorical}),
        pl.DataFrame(COLUMNS).to_dict(),
        pa.table(COLUMNS),
        pa.record_batch(COLUMNS),
        {name: pa.array(values) for name, values in COLUMNS.items()},
        pd.DataFrame(COLUMNS).to_dict(),
        pd.DataFrame(COLUMNS).to_dict("records"),
        pd.DataFrame(COLUMNS).to_records(index=False),
        ArrowOnly(),
    ],
)
def test_a_table_keeps_its_columns(table):
    assert as_frame(table).to_dict("list") == COLUMNS


def test_a_dict_repeats_its_single_values():
    assert as_frame({"maturity": 1, "strike": [90, 110]}).maturity.tolist() == [1, 1]
    assert as_frame({"maturity": 1, "option_type": "put"}).to_numpy().tolist() == [[1, "put"]]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("quotes.csv", "read_quotes"),
        (np.ones((2, 3)), "not ndarray"),
        (pd.Series([1.0]), "not Series"),
        (pl.Series([1.0]), "not Series"),
        (pl.LazyFrame(COLUMNS), r"collect\(\)"),
        ([[0.5, 90]], "not list"),
        ({"maturity": [1, 2], "strike": [1, 2, 3]}, "same length"),
        (pa.table({"strike": np.zeros(500_001)}), "limit of 500,000"),
    ],
)
def test_anything_else_is_refused(value, message):
    with pytest.raises(QuoteError, match=message):
        as_frame(value)


def test_a_dict_or_a_list_is_no_table_object():
    assert is_table(pl.DataFrame(COLUMNS)) and is_table(pa.table(COLUMNS)) and is_table(pd.DataFrame())
    assert not is_table(COLUMNS) and not is_table([COLUMNS])
