"""Tables that are passed to the estimator without ``read_quotes``. Each use starts with ``in_schema``.

A header is read as the schema's if only its case and punctuation differ, or if its values leave no doubt. Any
other may hold another unit or another quantity, so it is pointed out and not read.
"""

import re
from collections.abc import Collection, Hashable
from typing import Any

import pandas as pd

from mmotvol.market.dates.years import to_timestamp
from mmotvol.market.errors import QuoteError, warn
from mmotvol.market.limits import check_rows
from mmotvol.market.quotes import schema, times
from mmotvol.market.quotes.tables import as_frame
from mmotvol.readers.convert import to_quotes
from mmotvol.readers.layouts.table import build_table
from mmotvol.readers.options import ReadOptions
from mmotvol.readers.text.cells import sample
from mmotvol.readers.text.meanings import QUOTES, resembled
from mmotvol.readers.text.symbols import parse_symbol
from mmotvol.readers.text.words import TERMS, term_by_content
from mmotvol.readers.underlyings import check_same_underlying, is_volatility_index, underlying_named

_BY_LETTERS = {name.replace("_", ""): name for name in schema.COLUMNS}
_SETTLED_BY = {"rate": "discount", "dividend_yield": "forward", "spot": "forward"}
"""The estimator's parameters, each with a column that makes it needless."""


def in_schema(table: Any, valuation_date: object, name: str = "quotes") -> pd.DataFrame:
    """Any table as a DataFrame with the headers of the quote schema, row for row."""
    frame = as_frame(table, name)
    if len(frame) and "contractSymbol" in frame and not {"maturity", "option_type"} <= set(frame):
        frame = _from_yfinance(frame, valuation_date)
    frame = _respelt(frame)
    schema.check_frame(frame, name)
    for level, header in enumerate(frame.index.names):
        term = _schema_name(header) or ""
        is_there = (
            "maturity" in frame or "expiry" in frame if term in ("maturity", "expiry") else term in frame
        )
        if term in ("maturity", "expiry", "strike", *TERMS) and not is_there:
            frame = frame.assign(**{term: frame.index.get_level_values(level).array})
    others = [(header, column.to_numpy()) for header, column in frame.items() if header not in schema.COLUMNS]
    for term in TERMS:
        if term not in frame and (words := term_by_content(term, others)) is not None:
            frame = frame.assign(**{term: words})
    _check_needed(frame, "maturity", "expiry")
    _check_needed(frame, "strike")
    return frame


def tickers_of(frame: pd.DataFrame) -> list[str]:
    """Those that the ``underlying`` column names."""
    return sorted(set(map(underlying_named, schema.underlyings_of(frame))) - {""})


def check_underlying(frame: pd.DataFrame, models_own: str | None) -> None:
    for name in tickers_of(frame):
        check_same_underlying("A row", name, models_own)


def quotes_to_fit(
    table: Any, valuation_date: object, given: Collection[str], is_strip: bool = False
) -> pd.DataFrame:
    """Quotes for an estimator that has the parameters named in ``given``, and perhaps expects a strip."""
    frame = in_schema(table, valuation_date)
    check_rows(len(frame))
    frame, doubts = times.as_of_argument(frame, valuation_date)
    lacking = [name for name, column in _SETTLED_BY.items() if name not in given and column not in frame]
    warn(*doubts, *_quote_doubts(frame, lacking))
    if len(tickers := tickers_of(frame)) == 1:
        frame = frame.assign(underlying=tickers[0])
        has_several = frame["maturity" if "maturity" in frame else "expiry"].nunique() > 1
        if is_volatility_index(tickers[0]) and has_several and not is_strip:
            warn(
                "Each expiry of a volatility index is on its own future, so they are different underlyings. "
                "Each smile can be fitted, but paths across them and the local vol mean nothing. Pass expiry "
                "to read_quotes to keep one, or fit them with their index in a JointVixCalibrator."
            )
    return frame.set_axis(frame.index.copy())  # The fit keeps the index, and the caller may rename theirs.


def quotes_to_score(table: Any, valuation_date: pd.Timestamp | None) -> pd.DataFrame:
    """Quotes to hold against a model of this valuation date."""
    frame, doubts = times.as_of_model(in_schema(table, valuation_date), valuation_date)
    warn(*doubts, *_quote_doubts(frame, []))
    return frame


def options_to_price(table: Any, valuation_date: pd.Timestamp | None, *, as_vols: bool) -> pd.DataFrame:
    """Options for a model of this valuation date. With ``as_vols``, their type does not matter."""
    frame, doubts = times.as_of_model(in_schema(table, valuation_date, "options"), valuation_date)
    warn(*doubts, *times.expiry_doubts(frame))
    if as_vols or "option_type" in frame:
        return frame
    for header, column in frame.items():
        if resembled(header) == "symbol" and any(
            parse_symbol(cell).side for cell in sample(column.to_numpy())
        ):
            warn(
                f"Column {header!r} is not read, so each row is priced on the out-of-the-money side. "
                "Add the column 'option_type'."
            )
    return frame


def _schema_name(header: object) -> str | None:
    """The schema's name for a header that differs only in case and punctuation, and so has no unit."""
    return _BY_LETTERS.get(re.sub(r"[\s_.\-\ufeff]", "", str(header)).lower())


def _respelt(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with the schema's headers. One that is spelt exactly wins over one that is not."""
    headers: dict[str, Hashable] = {}
    for header in frame.columns:
        name = _schema_name(header)
        if name is not None and name not in frame and headers.setdefault(name, header) != header:
            raise QuoteError(f"Columns {headers[name]!r} and {header!r} both mean {name!r}. Keep one.")
    return frame.rename(columns={header: name for name, header in headers.items()}) if headers else frame


def _check_needed(frame: pd.DataFrame, *names: str) -> None:
    """Refuse a frame that has none of these columns, if another header seems to stand for one."""
    if any(name in frame for name in names):
        return
    for header in frame.columns:
        if (name := resembled(header)) in names:
            unit = " and give it in years" if name == "maturity" else ""
            remedy = f"If {header!r} holds it, rename that{unit}. read_quotes reads a frame in any layout."
            raise schema.missing_column(frame, repr(name), remedy)


def _quote_doubts(frame: pd.DataFrame, parameters: list[str]) -> list[str]:
    """Doubts about the units of time, and about unread columns that would have changed the result."""
    _check_needed(frame, "bid", "bid_vol", *schema.QUOTE_KINDS)
    best = next((at for at, name in enumerate(schema.QUOTE_KINDS) if name in frame), 0)
    spreads = [name for name in schema.QUOTE_KINDS[:best] if name.startswith("ask")]
    wanted = {"forward", "discount", "weight", *parameters, *spreads}.difference(frame.columns)
    unread = [
        f"Column {header!r} is not read. To use it, rename it to {name!r}; otherwise drop it."
        for header in frame.columns
        if (name := resembled(header)) in wanted
    ]
    return unread + times.expiry_doubts(frame) + times.maturity_doubts(frame)


def _from_yfinance(frame: pd.DataFrame, valuation_date: object) -> pd.DataFrame:
    check_rows(len(frame))
    columns = [column.to_numpy(object) for _, column in frame.items()]
    table = build_table(list(frame.columns), columns, [], ReadOptions())
    if not any(name in table.cells for name in QUOTES):  # Options to price need no quotes.
        table = table.with_column("price", 0.0)
    stamp = None if valuation_date is None else to_timestamp(valuation_date, "valuation_date")
    if stamp is not None and "valuation_date" not in frame.columns:
        table.cells.pop("valuation_date", None)  # Or the argument would choose among the rows.
    quotes = to_quotes(table, ReadOptions(valuation_date=stamp))
    if len(quotes) != len(frame):
        return to_quotes(table, ReadOptions())  # It raises the error about several snapshots.
    return quotes.set_axis(frame.index)
