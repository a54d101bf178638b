"""Option chains as the yfinance package returns them."""

from typing import Any

import numpy as np
import pandas as pd

from mmotvol.market.dates import to_timestamp
from mmotvol.market.readers.chain import chain_quotes
from mmotvol.market.readers.headers import QUOTES, build_table
from mmotvol.market.readers.settings import Settings


def in_schema(frame: pd.DataFrame, valuation_date: Any) -> pd.DataFrame:
    """A raw yfinance frame in the quote schema, row for row; any other frame as it is."""
    names = frame.columns
    if "contractSymbol" not in names or frame.empty or ("maturity" in names and "option_type" in names):
        return frame
    table = build_table(list(names), [frame.iloc[:, at].to_numpy(object) for at in range(len(names))], [], {})
    if not set(QUOTES) & set(table.cells):  # options to price need no quotes
        table.cells["price"], table.headers["price"] = np.full(len(frame), 0.0, object), "price"
    stamp = None if valuation_date is None else to_timestamp(valuation_date, "valuation_date")
    if stamp is not None and "valuation_date" not in names:
        table.cells.pop("valuation_date", None)  # or the argument would choose among the rows
    quotes = chain_quotes(table, Settings(valuation_date=stamp))
    if len(quotes) != len(frame):
        return chain_quotes(table, Settings())  # raises the error about several snapshots
    return quotes.set_axis(frame.index)
