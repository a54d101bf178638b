"""A product's times and schedules: checked when it is made, and counted in years when it is priced."""

import datetime
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.checks import choice, is_number
from mmotvol._base.times import MAX_HORIZON, SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market.dates import to_timestamp, years_until

When = float | str | datetime.date | np.datetime64
"""Years from the valuation date, or a date."""
Schedule = int | Sequence[When] | Floats
"""A count of evenly spaced dates that end at maturity, or the dates themselves."""

MAX_DATES = 20_000
"""Room for daily dates over 50 years. Each date is a step in pricing, so more is likely a slip."""


def when(name: str, value: Any, *, today: bool = False) -> float | pd.Timestamp:
    """Years, or a timestamp. A time of 0 is allowed only with ``today``."""
    if is_number(value):
        if not _is_in_range(value, today=today):
            least = "at least 0" if today else "above 0"
            raise ValueError(f"{name} must be {least} and at most {MAX_HORIZON:g} years, not {value!r}.")
        return float(value)
    if value is None or isinstance(value, bool):
        raise ValueError(f"{name} must be a number of years or a date, not {value!r}.")
    return to_timestamp(value.to_date() if hasattr(value, "to_date") else value, name)


def dates(name: str, value: Any, *, today: bool = True) -> tuple[float | pd.Timestamp, ...]:
    """A list of times or dates, each checked by ``when``."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise ValueError(f"{name} must be a list of years or dates, not {value!r}.")
    listed = tuple(when(f"Each of {name}", item, today=today) for item in value)
    if not 1 <= len(listed) <= MAX_DATES:
        raise ValueError(f"{name} must hold from 1 to {MAX_DATES:,} dates, not {len(listed):,}.")
    return listed


def schedule(name: str, value: Any, *words: str) -> Any:
    """A count, a tuple of dates, or one of the ``words``."""
    if isinstance(value, str) and words:
        return choice(name, value, *words)
    if not is_number(value):
        return dates(name, value)
    if not 1 <= value <= MAX_DATES or value % 1:
        raise ValueError(f"{name} must be a count from 1 to {MAX_DATES:,} or a list of dates, not {value!r}.")
    return int(value)


def years(name: str, value: Any, valuation_date: pd.Timestamp | None, *, today: bool = False) -> float:
    """A checked time or date, in years from the valuation date."""
    if is_number(value):
        return float(value)
    if valuation_date is None:
        raise ValueError(
            f"{name} is a date, but the model has no valuation date to count it from. "
            "Give it in years, or fit with valuation_date."
        )
    time = float(years_until([value], valuation_date)[0])
    if not _is_in_range(time, today=today):
        raise ValueError(
            f"{name} {value} must be after the valuation date {valuation_date}, within {MAX_HORIZON:g} years."
        )
    return time


def times(name: str, value: Any, valuation_date: pd.Timestamp | None, maturity: float = math.inf) -> Floats:
    """A checked schedule, as rising years up to ``maturity``."""
    if isinstance(value, int):
        return np.linspace(0, maturity, value + 1)[1:]
    result = np.array([years(f"In {name}, the date", item, valuation_date, today=True) for item in value])
    if np.any(np.diff(result) <= SAME_TIME):
        raise ValueError(f"{name} must be in rising order, with no date twice.")
    if result[-1] > maturity + SAME_TIME:
        raise ValueError(f"{name} run to {result[-1]:g} years, past the maturity of {maturity:g}.")
    if result[-1] < SAME_TIME:
        raise ValueError(f"{name} must include a date after the valuation date.")
    at_maturity = result > maturity - SAME_TIME
    result[result < SAME_TIME] = 0.0
    result[at_maturity] = maturity
    return result


def _is_in_range(time: float, *, today: bool) -> bool:
    earliest = 0 if today else SAME_TIME
    return earliest <= time <= MAX_HORIZON
