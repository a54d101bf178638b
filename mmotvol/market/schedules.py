"""A product's times and schedules: checked when it is made, and counted in years when it is priced."""

import datetime
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mmotvol._base.checks import choice, is_number
from mmotvol._base.times import MAX_HORIZON, SAME_TIME
from mmotvol._base.typing import Floats, Ints
from mmotvol.market.dates.calendars import DAY, exchange_named, sessions
from mmotvol.market.dates.trading_days import trading_days
from mmotvol.market.dates.years import CLOSE, YEAR, is_plain, to_timestamp, years_until
from mmotvol.market.dates.zones import on_clock

When = float | str | datetime.date | np.datetime64
"""Years from the valuation date, or a date."""
Times = When | ArrayLike | Sequence[When]
"""One of those, or an array of them."""

_Checked = float | pd.Timestamp

MAX_DATES = 20_000
"""Room for daily dates over 50 years. Each date is a step in pricing, so more is likely a slip."""


@dataclass(frozen=True)
class TradingDays:
    """A schedule of the exchange's closes, for a model that knows its exchange.

    It ends with the last close by the product's maturity.

    Parameters
    ----------
    count : int, optional
        How many dates: each is the close nearest to one of so many evenly spaced times. By default, every
        close.

    Examples
    --------
    >>> from mmotvol.products import Asian, TradingDays, VarianceSwap
    >>> monthly = Asian(100, 1.0, fixings=TradingDays(12))
    >>> daily = VarianceSwap(0.5, fixings=TradingDays())
    """

    count: int | None = None

    def __post_init__(self) -> None:
        if self.count is not None and not (is_number(self.count) and _is_count(self.count)):
            raise ValueError(
                f"count must be None or a whole number from 1 to {MAX_DATES:,}, not {self.count!r}."
            )


Schedule = int | TradingDays | Sequence[When] | Floats
"""A count of evenly spaced dates that end at maturity, some of the closes, or the dates themselves."""


def when(name: str, value: Any, *, today: bool = False) -> _Checked:
    """Check a time or a date, and return years or a timestamp. Time 0 is allowed only with ``today``."""
    if is_number(value):
        if not _is_in_range(value, today=today):
            least = "at least 0" if today else "above 0"
            raise ValueError(f"{name} must be {least} and at most {MAX_HORIZON:g} years, not {value!r}.")
        return float(value)
    if value is None or isinstance(value, bool):
        raise ValueError(f"{name} must be a number of years or a date, not {value!r}.")
    return to_timestamp(value.to_date() if hasattr(value, "to_date") else value, name)


def years_elapsed(name: str, value: Any) -> float:
    if not (is_number(value) and _is_in_range(value, today=True)):
        raise ValueError(f"{name} must be from 0 to {MAX_HORIZON:g} years, not {value!r}.")
    return float(value)


def dates(name: str, value: Any) -> tuple[_Checked, ...]:
    """A list of times or dates, each checked by ``when``."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise ValueError(f"{name} must be a list of years or dates, not {value!r}.")
    listed = tuple(when(f"Each of {name}", item, today=True) for item in value)
    if not 1 <= len(listed) <= MAX_DATES:
        raise ValueError(f"{name} must hold from 1 to {MAX_DATES:,} dates, not {len(listed):,}.")
    return listed


def schedule(name: str, value: Any, *words: str) -> int | str | TradingDays | tuple[_Checked, ...]:
    """Check a schedule: a count, ``TradingDays``, a list of dates, or one of the ``words``."""
    if isinstance(value, TradingDays):
        return value
    if isinstance(value, str) and words:
        return choice(name, value, *words)
    if not is_number(value):
        return dates(name, value)
    if not _is_count(value):
        raise ValueError(f"{name} must be a count from 1 to {MAX_DATES:,} or a list of dates, not {value!r}.")
    return int(value)


def count_of(schedule: Any) -> int | None:
    """How many dates a checked schedule has, unless that depends on the calendar."""
    if isinstance(schedule, TradingDays):
        return schedule.count
    return schedule if isinstance(schedule, int) else len(schedule)


def years(
    name: str, value: Any, valuation_date: pd.Timestamp | None, exchange: str | None, *, passed: bool = False
) -> float:
    """A checked time or date, in years from the valuation date. Only with ``passed`` may it be earlier."""
    if is_number(value):
        return float(value)
    if valuation_date is None:
        raise ValueError(
            f"{name} is a date, but the model has no valuation date to count it from. "
            "Give it in years, or fit with valuation_date."
        )
    time = float(years_until([value], valuation_date, exchange)[0])
    if not _is_in_range(abs(time) if passed else time, today=passed):
        side = "near" if passed else "after"
        raise ValueError(
            f"{name} {value} must be {side} the valuation date {valuation_date}, "
            f"within {MAX_HORIZON:g} years."
        )
    return time


def day_of(moment: pd.Timestamp, exchange: str | None) -> datetime.date:
    """On the exchange's clock, if the moment has a time of day and a zone."""
    if moment.tz is None or exchange is None or is_plain(moment):
        return moment.date()
    return on_clock(moment, exchange_named(exchange).zone).date()


def open_days(exchange: str | None, after: pd.Timestamp, last: pd.Timestamp) -> list[pd.Timestamp]:
    """The trading days after one day, up to the last. Without an exchange they are the weekdays."""
    weekdays = pd.bdate_range(after + DAY, last)
    if exchange is None:
        return list(weekdays)
    return list(filter(sessions(exchange_named(exchange), after, last).is_open, weekdays))


def closes(valuation_date: pd.Timestamp | None, exchange: str | None, end: float) -> Floats:
    """The years to each of the exchange's closes up to ``end``. From a plain date they are whole days."""
    if valuation_date is None or exchange is None:
        raise ValueError(
            "Trading days need the exchange and the valuation date. Fit with valuation_date, and with an "
            "exchange's code as clock, such as clock='XNYS'."
        )
    result = trading_days(exchange, valuation_date, end).closes
    if is_plain(valuation_date):
        result = np.ceil(365 * (result - SAME_TIME)) / 365
    return result[(result > SAME_TIME) & (result <= end + SAME_TIME)]


def now_and_closes(valuation_date: pd.Timestamp, exchange: str | None, end: float) -> Floats:
    """0, and then the years to each close up to ``end``. Without an exchange, every day has a close."""
    if exchange is not None:
        every_close = closes(valuation_date, exchange, end)
    else:
        todays_close = (
            0.0 if is_plain(valuation_date) else (valuation_date.normalize() + CLOSE - valuation_date) / YEAR
        )
        every_close = todays_close + np.arange(365 * end + 1) / 365
    return np.append(0.0, every_close[every_close > SAME_TIME])


def closes_before(valuation_date: pd.Timestamp | None, exchange: str | None, times: Floats) -> Floats:
    """The last close before each of the rising ``times``, or 0 if that close has passed.

    Without a valuation date no close is known, and the ``times`` themselves are returned.
    """
    if valuation_date is None or not len(times):
        return times
    candidates = now_and_closes(valuation_date, exchange, times[-1])
    return candidates[np.maximum(candidates.searchsorted(times - SAME_TIME) - 1, 0)]


def some_closes(name: str, count: int | None, every_close: Floats, maturity: float) -> Ints:
    """The places of the distinct closes nearest to ``count`` evenly spaced times; of all without a count."""
    if not (count or 1) <= len(every_close) <= MAX_DATES:
        raise ValueError(
            f"{name} needs from {count or 1:,} to {MAX_DATES:,} closes by the maturity, but there are "
            f"{len(every_close):,}."
        )
    if count is None:
        return np.arange(len(every_close))
    even_times = np.linspace(0, maturity, int(count) + 1)[1:]
    nearest = np.searchsorted((every_close[1:] + every_close[:-1]) / 2, even_times)
    earlier = np.arange(len(nearest))
    skipped = np.maximum.accumulate(nearest - earlier).clip(0, len(every_close) - len(nearest))
    return earlier + skipped


def _is_count(value: float) -> bool:
    return 1 <= value <= MAX_DATES and not value % 1


def _is_in_range(time: float, *, today: bool) -> bool:
    earliest = 0 if today else SAME_TIME
    return earliest <= time <= MAX_HORIZON
