"""The tables of other libraries, and plain dicts and lists, as pandas DataFrames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import check_rows


def is_table(value: object) -> bool:
    """Whether a value is a table object: of pandas, of polars, or of any library that exports to Arrow."""
    if isinstance(value, np.ndarray):
        return value.dtype.names is not None
    has_columns = hasattr(type(value), "columns") or hasattr(type(value), "schema")
    return isinstance(value, pd.DataFrame) or (has_columns and hasattr(value, "__arrow_c_stream__"))


def as_frame(table: Any, name: str = "quotes") -> pd.DataFrame:
    """A table object, a dict of columns or a list of records as a DataFrame. A DataFrame is not copied."""
    if isinstance(table, pd.DataFrame):
        return table
    if not (is_table(table) or isinstance(table, Mapping) or _is_records(table)):
        raise QuoteError(
            f"The {name} must be a table with one option a row, not {type(table).__name__}: a pandas or "
            "polars DataFrame, a pyarrow Table, a dict of columns or a list of dicts. Call collect() on a "
            "lazy frame, and read_quotes(path) for a file."
        )
    if hasattr(table, "__len__"):
        check_rows(len(table))
    try:
        return _converted(table)
    except (ValueError, TypeError, pa.ArrowException) as error:
        raise QuoteError(
            f"The {name} do not make a table ({error}). Give each column one value, or one for every row."
        ) from None


def _is_records(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(record, Mapping) for record in value)


def _converted(table: Any) -> pd.DataFrame:
    if isinstance(table, Mapping):
        columns = {header: _column(values) for header, values in table.items()}
        is_one_row = len(columns) > 0 and not any(map(pd.api.types.is_list_like, columns.values()))
        return pd.DataFrame([columns] if is_one_row else columns)
    if isinstance(table, list | tuple):
        return pd.DataFrame([dict(record) for record in table])
    if isinstance(table, np.ndarray):
        return pd.DataFrame(table)
    return (table if hasattr(table, "to_pandas") else pa.table(table)).to_pandas()


def _column(values: Any) -> Any:
    """Another library's column as a pandas array, which keeps its time zone and has no index to align."""
    return values.to_pandas().array if hasattr(values, "to_pandas") else values
