"""Dates and timestamps as Act/365 year fractions."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.dates.calendars import exchange_named, sessions
from mmotvol.market.dates.text import (
    FIRST_COMPACT_DATE,
    YEAR_LAST,
    is_compact_date,
    order_is_open,
    parse_date,
    parse_month,
)
from mmotvol.market.dates.zones import in_zone, is_on_new_york_time, on_clock, zone_in
from mmotvol.market.errors import QuoteError, bad_rows, warn

YEAR = pd.Timedelta(days=365)
SECOND = 1 / (365 * 86_400)
"""In years."""
CLOSE = pd.Timedelta(hours=16)
"""The time of an expiry that is given as a plain date: the close of the US stock markets."""
_FIRST_YEAR = 1900
"""pandas reads a fragment such as "Jan 5" as the year 1; no real date of an option is this early."""
_LONGER_THAN_A_DAY = re.compile(
    r"\d{4}|\d{2,4}\W*q[1-4]|(?:q[1-4]|[1-4]q)\W*\d{2,4}|\d{4}\W*(?:[a-z]+|\d\d?)"
)
"""A year, a quarter, or a month after its year: pandas would read each as its first day."""


def to_timestamp(value: Any, name: str) -> pd.Timestamp:
    """One date or timestamp. Text that reads both day first and month first is refused."""
    is_number = isinstance(value, int | float | np.number)
    if is_number and is_compact_date(value):
        return to_timestamp(str(int(value)), name)
    if isinstance(value, str) and (date := YEAR_LAST.match(value.strip())) and order_is_open(date):
        raise QuoteError(f"{name} {value!r} could be day first or month first. Write it as YYYY-MM-DD.")
    if isinstance(value, str):
        _check_names_a_day(value, name)
    stamp = None if is_number else _whole_moment(value, name)
    if not isinstance(stamp, pd.Timestamp) or stamp.year < _FIRST_YEAR:
        raise QuoteError(f"{name} {value!r} is not a date. Write it as YYYY-MM-DD, with a time if known.")
    return stamp


def _check_names_a_day(text: str, name: str) -> None:
    """A month is refused, since its expiry depends on the exchange and its holidays."""
    if friday := parse_month(text):
        raise QuoteError(
            f"{name} {text!r} is a month, not a day. Write it as YYYY-MM-DD; its third Friday is "
            f"{friday:%Y-%m-%d}."
        )
    if _LONGER_THAN_A_DAY.fullmatch(text.strip().lower()):
        raise QuoteError(f"{name} {text!r} is not a date. Write it as YYYY-MM-DD.")


def _whole_moment(value: Any, name: str) -> pd.Timestamp | None:
    """The moment in a value, or None. Text that is only a date is parsed here, and the rest by pandas."""
    zone = None
    if isinstance(value, str):
        try:
            stamp, rest = parse_date(value, dayfirst=None)
            zone = zone_in(value)
        except QuoteError as error:
            raise QuoteError(f"{name} {value!r} is not a date. {error}") from None
        except (ValueError, OverflowError):
            stamp, rest = None, value
        if stamp is not None and not rest.strip(" ,@()[]"):
            return stamp
    try:
        stamp = pd.Timestamp(value)
    except (ValueError, TypeError):
        return None
    lost_its_zone = zone is not None and stamp.tz is None
    return None if lost_its_zone else stamp


def is_plain(stamp: pd.Timestamp) -> bool:
    """Whether the stamp is a date without a time of day."""
    return stamp.time() == datetime.time()


def years_until(
    stamps: list[pd.Timestamp],
    valuation_date: pd.Timestamp,
    exchange: str | None = None,
    *,
    from_close: bool = False,
) -> Floats:
    """Years from the valuation date. Seen from a time of day, plain dates mean the close of that date.

    That close and the zone are the ``exchange``'s; without one it is 16:00. Seen from a plain date, a time of
    day is counted from its close if there is an exchange or ``from_close`` is set, and else from midnight.
    """
    if is_plain(valuation_date) and not all(map(is_plain, stamps)) and (from_close or exchange is not None):
        valuation_date, *stamps = _on_wall_clock([valuation_date, *stamps], exchange)
    elif not is_plain(valuation_date) and exchange is not None:
        valuation_date, *stamps = _on_exchange([valuation_date, *stamps], exchange)
    elif not is_plain(valuation_date) and all(map(is_plain, stamps)):
        stamps = [stamp.replace(hour=CLOSE.components.hours) for stamp in stamps]
        if any(stamp.tz is None for stamp in stamps):
            warn_of_close_abroad(valuation_date)
    elif not is_plain(valuation_date):
        zoned = [stamp for stamp in (valuation_date, *stamps) if stamp.tz is not None]
        if 0 < len(zoned) <= len(stamps):
            warn_of_missing_zone(zoned[0])
    return np.array([_elapsed(valuation_date, stamp) / YEAR for stamp in stamps])


def dates_after(years: Floats, valuation_date: pd.Timestamp, exchange: str | None) -> pd.DatetimeIndex:
    """The inverse of ``years_until``, to the second: on the exchange's clock, if there is one."""
    waits = pd.to_timedelta(np.round(years / SECOND), unit="s").as_unit("s")
    today = valuation_date.as_unit("s")
    if exchange is None:
        return today + waits
    if is_plain(today):
        (close,) = _on_wall_clock([today], exchange)
        return (today.tz_localize(None) + waits).where(waits == waits.floor("D"), close + waits)
    (moment,) = _on_exchange([today], exchange)
    return (moment + waits).tz_convert(exchange_named(exchange).zone).tz_localize(None)


def _on_wall_clock(stamps: list[pd.Timestamp], exchange: str | None) -> list[pd.Timestamp]:
    """The stamps without zones, so that daylight saving changes no day. A plain date becomes its close."""
    close = CLOSE
    zone = None
    if exchange is not None:
        venue = exchange_named(exchange)
        today = stamps[0].tz_localize(None)
        close = sessions(venue, today, today).regular.close
        zone = venue.zone
    return [stamp.tz_localize(None) + close if is_plain(stamp) else on_clock(stamp, zone) for stamp in stamps]


def _on_exchange(stamps: list[pd.Timestamp], exchange: str) -> list[pd.Timestamp]:
    """The stamps with zones, by default the exchange's. A plain date becomes that day's close."""
    venue = exchange_named(exchange)
    days = [stamp.tz_localize(None) for stamp in stamps]
    known = sessions(venue, min(days), max(days))
    moments = []
    for stamp, day in zip(stamps, days, strict=True):
        if is_plain(stamp):
            stamp = day + known.hours(day).close
        moments.append(stamp if stamp.tz else in_zone(stamp, venue.zone))
    return moments


def warn_of_close_abroad(valuation_date: pd.Timestamp) -> None:
    """Warn that plain expiry dates are taken at 16:00, unless the valuation date is on New York's time."""
    if valuation_date.tz is not None and not is_on_new_york_time(valuation_date):
        warn(
            "The expiries are dates without a time, so they are taken at 16:00 on the valuation date's "
            f"clock, {valuation_date.tz}. Give valuation_date in the exchange's zone, or give the expiries "
            "their times."
        )


def warn_of_missing_zone(zoned: pd.Timestamp) -> None:
    """Warn if times without a zone take UTC from the others, since they were seldom written in UTC."""
    if str(zoned.tz) == "UTC":
        warn(
            "Of the valuation date and the expiries, some times are in UTC and the others have no zone, so "
            "all are read as UTC. Give valuation_date and the expiries a zone each."
        )


def column_years(column: pd.Series, valuation_date: pd.Timestamp | None, exchange: str | None) -> Floats:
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
    return np.append(years_until(stamps, valuation_date, exchange), np.nan)[codes]


def _elapsed(start: pd.Timestamp, end: pd.Timestamp) -> pd.Timedelta:
    """``end`` - ``start``. If only one has a zone, the other is read in it."""
    if start.tz is None and end.tz is not None:
        start = in_zone(start, end.tz)
    elif end.tz is None and start.tz is not None:
        end = in_zone(end, start.tz)
    return end - start
