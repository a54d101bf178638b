"""What a frame leaves open about time: the unit of its numbers, and whose valuation date counts.

A ``doubt`` is the text of a warning, which the caller gives.
"""

from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.dates.text import FIRST_COMPACT_DATE
from mmotvol.market.dates.years import to_timestamp
from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import MAX_MATURITY
from mmotvol.market.quotes import schema

LONGEST_USUAL_YEARS = 20
"""Hardly any surface is quoted further out, while nearly every chain counted in days passes this."""
_ZONE_STEP = pd.Timedelta(minutes=15)
_WIDEST_ZONE = pd.Timedelta(hours=14)
"""Every time zone is a multiple of the first from UTC, and at most the second."""
_DAY = np.timedelta64(1, "D")


def expiry_doubts(frame: pd.DataFrame) -> list[str]:
    """``expiry`` is for dates. Numbers there are years, unless they look like a count of something else."""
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
    """Quoted maturities that look like days. Those past the limit are refused later."""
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


def as_of_argument(frame: pd.DataFrame, valuation_date: Any) -> tuple[pd.DataFrame, list[str]]:
    """Dates are counted from the argument. Maturities in years were counted already, from the column."""
    if valuation_date is None:
        return frame, []
    given = to_timestamp(valuation_date, "valuation_date")
    own = schema.valuation_of(frame, given)
    if own is None or _says_no_more(given, own):
        return frame, []
    conflict = f"Column 'valuation_date' says {own}, but the valuation_date argument says {given}"
    is_refined = _says_no_more(own, given)
    if _can_recount(frame, given, own, is_refined):
        frame = frame.drop(columns="maturity")
    if not _holds_years(frame):
        doubts = [] if is_refined else [f"{conflict}, which is used. Remove one of them."]
        return frame.drop(columns="valuation_date"), doubts
    if is_refined or _is_weekend_after(given, own) or _may_differ_by_zone(given, own):
        return frame, []
    return frame, [
        f"{conflict}. The column is used, since 'maturity' is counted from it. To value at another time, "
        "drop both columns and give 'expiry', or pass that time to read_quotes."
    ]


def _can_recount(frame: pd.DataFrame, given: pd.Timestamp, own: pd.Timestamp, is_refined: bool) -> bool:
    """Whether this is another time on the same day, and ``maturity`` only repeats the dates."""
    if "maturity" not in frame or "expiry" not in frame or frame["expiry"].dtype.kind != "M":
        return False
    if not is_refined and (given.date() != own.date() or _may_differ_by_zone(given, own)):
        return False
    days = (frame["expiry"].dt.tz_localize(None) - own.tz_localize(None)) / _DAY
    return (
        frame["maturity"].dtype.kind == "f" and not ((365 * frame["maturity"] - days.clip(0)).abs() > 1).any()
    )


def as_of_model(frame: pd.DataFrame, today: pd.Timestamp | None) -> tuple[pd.DataFrame, list[str]]:
    """A model prices as of its own valuation date only, so that one counts if there is one."""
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
    return _says_no_more(first, second) or _says_no_more(second, first)


def _holds_years(frame: pd.DataFrame) -> bool:
    name = "maturity" if "maturity" in frame else "expiry"
    return len(_counts(frame, name)) > 0 or (name in frame and frame[name].dtype.kind == "m")


def _says_no_more(stamp: pd.Timestamp, other: pd.Timestamp) -> bool:
    """Whether ``stamp`` is the same moment as ``other``, or just its day. A lone zone is that of both."""
    if stamp.tz is not None and other.tz is not None:
        return stamp == other
    return stamp.tz_localize(None) in (other.tz_localize(None), other.tz_localize(None).normalize())


def _may_differ_by_zone(given: pd.Timestamp, own: pd.Timestamp) -> bool:
    """``read_quotes`` may put a zoned argument on the exchange's clock, and write it without the zone."""
    if given.tz is None or own.tz is not None:
        return False
    offset = abs(own - given.tz_convert(None))
    return offset <= _WIDEST_ZONE and not offset % _ZONE_STEP


def _is_weekend_after(given: pd.Timestamp, own: pd.Timestamp) -> bool:
    """``read_quotes`` dates a weekend's download at Friday's close, which is no conflict."""
    first, last = (np.datetime64(stamp.date()) + _DAY for stamp in (own, given))
    return bool(first < last and np.busday_count(first, last) == 0)
