"""Tables that are passed to the estimator without ``read_quotes``. Each use starts with ``in_schema``."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from mmotvol.market.dates import to_timestamp
from mmotvol.market.errors import QuoteWarning
from mmotvol.market.limits import check_rows
from mmotvol.market.quotes import schema, times
from mmotvol.market.quotes.tables import as_frame
from mmotvol.readers.chain import chain_quotes
from mmotvol.readers.frame_headers import check_needed, unread_columns, unread_symbols, with_schema_headers
from mmotvol.readers.headers import build_table
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.meanings import QUOTES
from mmotvol.readers.vendors import yfinance

_MARKET_FACTS = {"forward", "discount", "weight"}
_PARAMETER_FACTS = {"spot", "rate", "dividend_yield"}


def in_schema(table: Any, valuation_date: Any, name: str = "quotes") -> pd.DataFrame:
    """Any table as a DataFrame with the headers of the quote schema, row for row."""
    frame = as_frame(table, name)
    if not frame.empty and yfinance.is_raw_chain(frame):
        frame = _from_yfinance(frame, valuation_date)
    frame = with_schema_headers(frame)
    schema.check_frame(frame, name)
    check_needed(frame, ("maturity", "expiry"), ("strike",))
    return frame


def quotes_to_fit(table: Any, valuation_date: Any, given: Collection[str]) -> pd.DataFrame:
    """Quotes for an estimator that has the parameters named in ``given``."""
    frame = in_schema(table, valuation_date)
    check_rows(len(frame))
    frame, doubts = times.as_of_argument(frame, valuation_date)
    _warn(doubts + _quote_doubts(frame, _PARAMETER_FACTS.difference(given)), stacklevel=4)
    return frame.set_axis(frame.index.copy())  # The fit keeps the index, and the caller may rename theirs.


def quotes_to_score(table: Any, valuation_date: pd.Timestamp | None) -> pd.DataFrame:
    """Quotes to hold against a model of this valuation date."""
    frame, doubts = times.as_of_model(in_schema(table, valuation_date), valuation_date)
    _warn(doubts + _quote_doubts(frame, set()), stacklevel=3)
    return frame


def options_to_price(table: Any, valuation_date: pd.Timestamp | None, *, as_vols: bool) -> pd.DataFrame:
    """Options for a model of this valuation date. Their vols depend on neither type nor exercise."""
    frame, doubts = times.as_of_model(in_schema(table, valuation_date, "options"), valuation_date)
    doubts += times.expiry_doubts(frame)
    if not as_vols:
        doubts += unread_symbols(frame)
    _warn(doubts, stacklevel=3)
    return frame


def _quote_doubts(frame: pd.DataFrame, parameters: set[str]) -> list[str]:
    """About the units of time, and about unread columns that would have changed the result."""
    check_needed(frame, ("bid", "bid_vol", *schema.QUOTE_KINDS))
    best = next((at for at, name in enumerate(schema.QUOTE_KINDS) if name in frame), 0)
    spreads = {name for name in schema.QUOTE_KINDS[:best] if name.startswith("ask")}
    unread = unread_columns(frame, _MARKET_FACTS | parameters | spreads)
    return unread + times.expiry_doubts(frame) + times.maturity_doubts(frame)


def _warn(doubts: list[str], stacklevel: int) -> None:
    """``stacklevel`` is counted from the caller."""
    for doubt in doubts:
        warnings.warn(doubt, QuoteWarning, stacklevel=stacklevel + 1)


def _from_yfinance(frame: pd.DataFrame, valuation_date: Any) -> pd.DataFrame:
    check_rows(len(frame))
    header = list(frame.columns)
    columns = [frame.iloc[:, at].to_numpy(object) for at in range(len(header))]
    table = build_table(header, columns, title=[], overrides={})
    if not any(name in table.cells for name in QUOTES):  # options to price need no quotes
        table.cells["price"] = np.full(len(frame), 0.0, object)
        table.headers["price"] = "price"
    stamp = None if valuation_date is None else to_timestamp(valuation_date, "valuation_date")
    if stamp is not None and "valuation_date" not in frame.columns:
        table.cells.pop("valuation_date", None)  # or the argument would choose among the rows
    quotes = chain_quotes(table, ReadOptions(valuation_date=stamp))
    if len(quotes) != len(frame):
        return chain_quotes(table, ReadOptions())  # raises the error about several snapshots
    return quotes.set_axis(frame.index)
