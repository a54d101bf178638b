"""The columns of the quote schema, each read into an array or a single value."""

import datetime
from collections.abc import Mapping

import numpy as np
import pandas as pd

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.dates.calendars import one_exchange
from mmotvol.market.dates.years import column_years, to_timestamp
from mmotvol.market.errors import QuoteError, bad_rows, refuse_rows

SIDES = {"c": 1.0, "call": 1.0, "calls": 1.0, "p": -1.0, "put": -1.0, "puts": -1.0}
STYLES = {"a": 1.0, "american": 1.0, "e": 0.0, "european": 0.0}
FLAGS = {"true": 1.0, "yes": 1.0, "1": 1.0, "1.0": 1.0, "false": -1.0, "no": -1.0, "0": -1.0, "0.0": -1.0}
COLUMNS = (
    "maturity", "expiry", "strike", "option_type", "bid", "ask", "price", "bid_vol", "ask_vol",
    "implied_vol", "forward", "discount", "spot", "valuation_date", "weight", "exercise", "last_trade",
    "exchange", "on_future", "skip", "rate", "dividend_yield", "underlying", "symbol",
)  # fmt: skip
QUOTE_KINDS = ("ask", "price", "ask_vol", "implied_vol")
"""The column that each kind of quote cannot do without, in order of preference."""

PERCENT_VOL = 5.0
"""Vols mostly above this are in percent: few markets trade above 500%, and few below 5%."""
_COLUMNS_NAMED = 20
"""An error lists this many columns: all those of a usual download, but not those of a wide matrix."""
_MAX_DAYS_AFTER_QUOTES = 3
"""The valuation_date argument may follow the quotes' own by a weekend, as Monday does Friday's close."""
_SPOT_DISAGREEMENT = 0.05
"""The spot moves during a download, but rows that differ by more are of another day or underlying."""


def check_frame(frame: object, name: str) -> None:
    """Refuse anything but a DataFrame whose schema columns appear once each."""
    if not isinstance(frame, pd.DataFrame):
        raise QuoteError(
            f"The {name} must be a pandas DataFrame with one option a row, not {type(frame).__name__}. "
            "Use read_quotes(path) for a file."
        )
    if not frame.columns.is_unique:
        for column in set(COLUMNS).intersection(frame.columns[frame.columns.duplicated()]):
            raise QuoteError(f"Column {column!r} appears more than once. Keep one of them.")


def missing_column(frame: pd.DataFrame, wanted: str, remedy: str) -> QuoteError:
    """An error for an absent column, with the columns that are there."""
    present = ", ".join(repr(name) for name in frame.columns[:_COLUMNS_NAMED]) or "none"
    return QuoteError(f"Missing column {wanted}; the columns are {present}. {remedy}")


def numbers(frame: pd.DataFrame, name: str, default: float = np.nan) -> Floats:
    """A copy of a numeric column; ``default`` where it is empty or absent."""
    if name not in frame.columns:
        return np.full(len(frame), default)
    column = frame[name]
    if column.dtype.kind not in "fiu":
        text = column.astype("string").str.strip().fillna("")
        column = pd.to_numeric(text, errors="coerce")
        bad = (column.isna() & (text != "")).to_numpy(bool)
        if bad.any():
            problem = f"is not a number ({text[bad].iloc[0]!r})"
            raise bad_rows(name, frame.index, bad, problem, "Give numbers, or NaN where there is none.")
    values = column.to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def labels(frame: pd.DataFrame, name: str, meanings: Mapping[str, float], remedy: str) -> Floats:
    """A column of words as their ``meanings``; 0 where it is empty or absent."""
    if name not in frame.columns:
        return np.zeros(len(frame))
    codes, words = pd.factorize(frame[name])
    keys = [str(word).strip().lower() for word in words]
    word_values = [meanings.get(key, np.nan) if key else 0.0 for key in keys]
    values = np.append(word_values, 0.0)[codes]  # A missing value has the code -1.
    if (bad := np.isnan(values)).any():
        raise bad_rows(name, frame.index, bad, f"is not understood ({words[codes[bad][0]]!r})", remedy)
    return values


def option_terms(
    frame: pd.DataFrame, valuation_date: pd.Timestamp | None, exchange: str | None = None
) -> tuple[Floats, Floats, Floats]:
    """Maturity, strike and side (1 call, -1 put, 0 not stated) of every row."""
    maturity = maturities(frame, valuation_date, exchange)
    if "strike" not in frame.columns:
        raise missing_column(frame, "'strike'", "Give the strike in the underlying's units.")
    side = labels(frame, "option_type", SIDES, "Write 'call' or 'put'.")
    return maturity, numbers(frame, "strike"), side


def maturities(
    frame: pd.DataFrame, valuation_date: pd.Timestamp | None, exchange: str | None = None
) -> Floats:
    """Every row's years to expiry."""
    name = "maturity" if "maturity" in frame.columns else "expiry"
    if name not in frame.columns:
        raise missing_column(
            frame, "'maturity' or 'expiry'", "Give the maturity in years, or the expiry date."
        )
    return column_years(_times(frame, name), valuation_date, exchange)


def _times(frame: pd.DataFrame, name: str) -> pd.Series:
    """A column of times, with Python's durations as pandas'. Booleans are refused, not read as years."""
    column = frame[name]
    if column.dtype.kind not in "bO":
        return column
    values = column.astype(object)
    kinds = set(map(type, values.dropna()))
    if kinds & {bool, np.bool_}:
        raise QuoteError(f"Column {name!r} holds booleans. Give the maturity in years, or the expiry date.")
    if kinds and all(issubclass(kind, datetime.timedelta | np.timedelta64) for kind in kinds):
        return pd.to_timedelta(values)
    return column


def is_american(frame: pd.DataFrame) -> Bools:
    """Which rows the ``exercise`` column marks as American."""
    return labels(frame, "exercise", STYLES, "Write 'european' or 'american'.") > 0


def are_on_futures(frame: pd.DataFrame) -> bool:
    """Whether the ``on_future`` column says that the options are on futures, and not on a spot."""
    flags = labels(frame, "on_future", FLAGS, "Write true or false.")
    if (flags > 0).any() and (flags < 0).any():
        raise bad_rows("on_future", frame.index, flags < 0, "differs from the rest", "Keep one underlying.")
    return bool((flags > 0).any())


def exchange_of(frame: pd.DataFrame) -> str | None:
    """The code of the one calendar that the ``exchange`` column names. Unknown names do not count."""
    if "exchange" not in frame.columns:
        return None
    exchange = one_exchange(frame["exchange"].dropna().unique())
    return None if exchange is None else exchange.calendar or None


def underlyings_of(frame: pd.DataFrame) -> list[str]:
    """The names in the ``underlying`` column. A number there is none, since it may be the spot."""
    cells = frame["underlying"].dropna().unique() if "underlying" in frame.columns else []
    return [str(cell) for cell in cells if isinstance(cell, str) and cell]


def symbols_of(frame: pd.DataFrame) -> pd.Index | None:
    """Each row's as text, which is empty where it has none."""
    if "symbol" not in frame.columns:
        return None
    return pd.Index(frame["symbol"].astype("string").fillna(""), dtype=object)


def valuation_dates(frame: pd.DataFrame) -> list[pd.Timestamp]:
    """The values in the ``valuation_date`` column, without blanks."""
    values = frame["valuation_date"].dropna().unique()
    return [to_timestamp(value, "valuation_date") for value in values if str(value).strip()]


def valuation_of(frame: pd.DataFrame, given: object) -> pd.Timestamp | None:
    """The frame's own valuation date, or else the one given."""
    stamp = None if given is None else to_timestamp(given, "valuation_date")
    if "valuation_date" not in frame.columns:
        return stamp
    own = valuation_dates(frame)
    if len(set(own)) > 1:
        raise QuoteError(
            f"Column 'valuation_date' holds {len(own):,} different values, such as {own[0]} and {own[1]}. "
            "Keep the rows of one snapshot."
        )
    if own and stamp is not None and not _may_follow(stamp, own[0]):
        raise QuoteError(
            f"Column 'valuation_date' says {own[0]}, but the valuation_date argument says {stamp}. "
            "Remove one of them."
        )
    return own[0] if own else stamp


def _may_follow(given: pd.Timestamp, own: pd.Timestamp) -> bool:
    """Whether the given date is on the quotes' own day or up to a weekend later, in the quotes' zone.

    If only the given date has a zone, it may also be a day behind.
    """
    earliest = 0
    if given.tz is not None and own.tz is not None:
        given = given.tz_convert(own.tz)
    elif given.tz is not None:
        earliest = -1
    return earliest <= (given.date() - own.date()).days <= _MAX_DAYS_AFTER_QUOTES


def spot_of(frame: pd.DataFrame) -> float | None:
    """The median of the frame's spot column; None if it is empty."""
    spots = numbers(frame, "spot")
    is_bad = (spots <= 0) | np.isinf(spots)
    refuse_rows("spot", frame.index, is_bad, "is not a positive number", "Give the spot, or NaN.")
    if np.isnan(spots).all():
        return None
    spot = float(np.nanmedian(spots))
    differs = np.abs(spots / spot - 1) > _SPOT_DISAGREEMENT
    refuse_rows("spot", frame.index, differs, "differs from the rest", "Keep one underlying at one moment.")
    return spot
