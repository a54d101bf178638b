"""What a frame leaves open about time: the unit of its numbers, and which valuation date counts.

A *doubt* is the text of a warning, which the caller gives.
"""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.dates.text import FIRST_COMPACT_DATE
from mmotvol.market.dates.years import to_timestamp
from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import MAX_MATURITY
from mmotvol.market.quotes import schema

LONGEST_USUAL_YEARS = 20
"""Hardly any surface is quoted further out in years, while nearly any count of days exceeds this."""
_ZONE_STEP = pd.Timedelta(minutes=15)
"""Every time zone's offset from UTC is a multiple of this."""
_WIDEST_ZONE = pd.Timedelta(hours=14)
"""No time zone is further from UTC."""
_DAY = np.timedelta64(1, "D")


def expiry_doubts(frame: pd.DataFrame) -> list[str]:
    """Doubt or refuse numbers in the column ``expiry`` that may count something other than years."""
    if "maturity" in frame:
        return []
    counts = _counts(frame, "expiry")
    if not len(counts):
        return []
    remedy = "Give dates there, or years as 'maturity': divide days by 365."
    if counts.max() > LONGEST_USUAL_YEARS:
        raise QuoteError(f"Column 'expiry' holds numbers up to {counts.max():g}, in no clear unit. {remedy}")
    if (counts % 1 == 0).all():
        return [f"Column 'expiry' holds whole numbers, which are read as years. {remedy}"]
    return []


def maturity_doubts(frame: pd.DataFrame) -> list[str]:
    """Doubt maturities that look like days. Screening refuses any past ``MAX_MATURITY``."""
    counts = _counts(frame, "maturity")
    if len(counts) and LONGEST_USUAL_YEARS < counts.max() <= MAX_MATURITY and (counts % 1 == 0).all():
        return [
            f"Column 'maturity' holds whole numbers up to {counts.max():g}, which are read as years. "
            "If they are days, divide them by 365."
        ]
    return []


def _counts(frame: pd.DataFrame, name: str) -> Floats:
    """A column's positive numbers; none if it holds dates or durations."""
    if name not in frame or frame[name].dtype.kind in "mMb":
        return np.empty(0)
    column = frame[name]
    if column.dtype.kind not in "fiu":
        column = pd.to_numeric(column.drop_duplicates().astype(str), errors="coerce")
    values = column.to_numpy(float, na_value=np.nan)
    return values[(values > 0) & (values < FIRST_COMPACT_DATE)]


def as_of_argument(frame: pd.DataFrame, valuation_date: object) -> tuple[pd.DataFrame, list[str]]:
    """Reconcile the frame's valuation date with the argument, and return the frame and any doubts.

    Expiry dates are counted from the argument. Maturities in years were already counted from the column.
    """
    if valuation_date is None:
        return frame, []
    given = to_timestamp(valuation_date, "valuation_date")
    own = schema.valuation_of(frame, given)
    if own is None or _is_same_or_its_day(given, own):
        return frame, []
    conflict = f"Column 'valuation_date' says {own}, but the valuation_date argument says {given}"
    adds_time_of_day = _is_same_or_its_day(own, given)
    if _can_recount(frame, given, own, adds_time_of_day):
        frame = frame.drop(columns="maturity")
    if not _holds_years(frame):
        doubts = [] if adds_time_of_day else [f"{conflict}, which is used. Remove one of them."]
        return frame.drop(columns="valuation_date"), doubts
    if adds_time_of_day or _is_weekend_after(given, own) or _may_differ_by_zone(given, own):
        return frame, []
    return frame, [
        f"{conflict}. The column is used, since 'maturity' is counted from it. To value at another time, "
        "drop both columns and give 'expiry', or pass that time to read_quotes."
    ]


def _can_recount(frame: pd.DataFrame, given: pd.Timestamp, own: pd.Timestamp, adds_time_of_day: bool) -> bool:
    """Whether ``given`` is another time on the day of ``own``, and ``maturity`` only repeats ``expiry``."""
    if "maturity" not in frame or "expiry" not in frame or frame["expiry"].dtype.kind != "M":
        return False
    if not adds_time_of_day and (given.date() != own.date() or _may_differ_by_zone(given, own)):
        return False
    days = (frame["expiry"].dt.tz_localize(None) - own.tz_localize(None)) / _DAY
    return (
        frame["maturity"].dtype.kind == "f" and not ((365 * frame["maturity"] - days.clip(0)).abs() > 1).any()
    )


def as_of_model(frame: pd.DataFrame, today: pd.Timestamp | None) -> tuple[pd.DataFrame, list[str]]:
    """Drop the frame's valuation date in favour of the model's, with a doubt if they differ."""
    if today is None or "valuation_date" not in frame:
        return frame, []
    stamps = schema.valuation_dates(frame)
    others = [own for own in stamps if not are_one_time(own, today)]
    doubts = []
    if others:
        doubts.append(
            f"The rows have the valuation date {others[0]}, but the model has {today}. It prices as of its "
            "own, and counts dates from that. Fit the quotes of the other time, or drop the column."
        )
    return frame.drop(columns="valuation_date"), doubts


def are_one_time(first: pd.Timestamp, second: pd.Timestamp) -> bool:
    """Whether two valuation dates agree, as a plain date does with any time on that day."""
    return _is_same_or_its_day(first, second) or _is_same_or_its_day(second, first)


def _holds_years(frame: pd.DataFrame) -> bool:
    name = "maturity" if "maturity" in frame else "expiry"
    return len(_counts(frame, name)) > 0 or (name in frame and frame[name].dtype.kind == "m")


def _is_same_or_its_day(stamp: pd.Timestamp, other: pd.Timestamp) -> bool:
    """Whether ``stamp`` is the moment ``other``, or only its day. If one has a zone, both are read in it."""
    if stamp.tz is not None and other.tz is not None:
        return stamp == other
    return stamp.tz_localize(None) in (other.tz_localize(None), other.tz_localize(None).normalize())


def _may_differ_by_zone(given: pd.Timestamp, own: pd.Timestamp) -> bool:
    """Whether ``own`` may be ``given`` on another zone's clock, as ``read_quotes`` can write it."""
    if given.tz is None or own.tz is not None:
        return False
    offset = abs(own - given.tz_convert(None))
    return offset <= _WIDEST_ZONE and not offset % _ZONE_STEP


def _is_weekend_after(given: pd.Timestamp, own: pd.Timestamp) -> bool:
    """Whether ``given`` is in the weekend after ``own``. ``read_quotes`` dates such a download on Friday."""
    first, last = (np.datetime64(stamp.date()) + _DAY for stamp in (own, given))
    return bool(first < last and np.busday_count(first, last) == 0)
