"""Dates and timestamps as Act/365 year fractions."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.date_text import FIRST_COMPACT_DATE, YEAR_LAST, is_compact_date, order_is_open, parse_date
from mmotvol.market.errors import QuoteError, bad_rows

YEAR = pd.Timedelta(days=365)
SECOND = 1 / (365 * 86_400)
"""In years."""
CLOSE = pd.Timedelta(hours=16)
"""The time of an expiry that is given as a plain date: the close of the US stock markets."""
_FIRST_YEAR = 1900
"""pandas reads a fragment such as "Jan 5" as the year 1; no real date of an option is this early."""


def to_timestamp(value: Any, name: str) -> pd.Timestamp:
    """One date or timestamp. Text that reads both day first and month first is refused."""
    is_number = isinstance(value, int | float | np.number)
    if is_number and is_compact_date(value):
        return to_timestamp(str(int(value)), name)
    if isinstance(value, str) and (date := YEAR_LAST.match(value.strip())) and order_is_open(date):
        raise QuoteError(f"{name} {value!r} could be day first or month first. Write it as YYYY-MM-DD.")
    stamp = None if is_number else _whole_moment(value)
    if not isinstance(stamp, pd.Timestamp) or stamp.year < _FIRST_YEAR:
        raise QuoteError(f"{name} {value!r} is not a date. Write it as YYYY-MM-DD, with a time if known.")
    return stamp


def _whole_moment(value: Any) -> pd.Timestamp | None:
    """Text that holds a date and nothing else is parsed here. pandas takes the rest: objects, or "now"."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError, OverflowError):
            stamp, rest = parse_date(value, dayfirst=None)
            if stamp is not None and not rest.strip(" ,@"):
                return stamp
    try:
        return pd.Timestamp(value)
    except (ValueError, TypeError):
        return None


def years_until(stamps: list[pd.Timestamp], valuation_date: pd.Timestamp) -> Floats:
    """Years from the valuation date. Seen from a time of day, plain dates mean 16:00 on that date."""
    plain = all(stamp == stamp.normalize() for stamp in stamps)
    shift = CLOSE if plain and valuation_date != valuation_date.normalize() else pd.Timedelta(0)
    return np.array([_elapsed(valuation_date, stamp + shift) / YEAR for stamp in stamps])


def column_years(column: pd.Series, valuation_date: pd.Timestamp | None) -> Floats:
    """Maturities from a column of years, durations or dates; NaN where it is empty."""
    name = str(column.name)
    if column.dtype.kind == "m":
        return column.dt.total_seconds().to_numpy(float, na_value=np.nan) / YEAR.total_seconds()
    if column.dtype.kind in "fiu":
        years = column.to_numpy(float, na_value=np.nan)
        if not is_compact_date(np.fmin.reduce(years, initial=np.inf)):
            return years
    codes, values = pd.factorize(column)  # A missing value has the code -1, and takes the NaN appended below.
    if column.dtype.kind == "O":
        numbers = pd.to_numeric(pd.Series(values.astype(str)), errors="coerce").to_numpy(float)
        if (numbers < FIRST_COMPACT_DATE).all():
            return np.append(numbers, np.nan)[codes]
    stamps = []
    for code, value in enumerate(values):
        try:
            stamps.append(to_timestamp(value, "The value"))
        except QuoteError as error:
            raise bad_rows(name, column.index, codes == code, "has no clear date", str(error)) from None
    if valuation_date is None:
        raise QuoteError(
            f"Column {name!r} holds dates, but there is no valuation date to count them from. "
            "Pass valuation_date, or give 'maturity' in years."
        )
    return np.append(years_until(stamps, valuation_date), np.nan)[codes]


def _elapsed(start: pd.Timestamp, end: pd.Timestamp) -> pd.Timedelta:
    """A timestamp without a zone is read on the other one's clock."""
    if (start.tz is None) != (end.tz is None):
        return end.tz_localize(None) - start.tz_localize(None)
    return end - start
