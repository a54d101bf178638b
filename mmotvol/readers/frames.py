"""DataFrames that are passed to the estimator without ``read_quotes``."""

from typing import Any

import numpy as np
import pandas as pd

from mmotvol.market.dates import to_timestamp
from mmotvol.market.limits import check_rows
from mmotvol.readers.chain import chain_quotes
from mmotvol.readers.headers import QUOTES, build_table
from mmotvol.readers.settings import Settings
from mmotvol.readers.vendors import yfinance


def in_schema(frame: pd.DataFrame, valuation_date: Any) -> pd.DataFrame:
    """A raw yfinance frame in the quote schema, row for row; anything else as it is."""
    if not isinstance(frame, pd.DataFrame) or frame.empty or not yfinance.is_raw_chain(frame):
        return frame
    check_rows(len(frame))
    names = frame.columns
    table = build_table(list(names), [frame.iloc[:, at].to_numpy(object) for at in range(len(names))], [], {})
    if not set(QUOTES) & set(table.cells):  # options to price need no quotes
        table.cells["price"] = np.full(len(frame), 0.0, object)
        table.headers["price"] = "price"
    stamp = None if valuation_date is None else to_timestamp(valuation_date, "valuation_date")
    if stamp is not None and "valuation_date" not in names:
        table.cells.pop("valuation_date", None)  # or the argument would choose among the rows
    quotes = chain_quotes(table, Settings(valuation_date=stamp))
    if len(quotes) != len(frame):
        return chain_quotes(table, Settings())  # raises the error about several snapshots
    return quotes.set_axis(frame.index)
