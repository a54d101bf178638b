"""A script's dates in years, and the spots that are known on them.

Times count from the valuation date on which the trade was bound, and are negative before it. That is *today*.
After a market move they stay as they were, and *now* is the end of the move.
"""

import datetime
import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.market.curves import Curves
from mmotvol.market.dates.years import YEAR, is_plain
from mmotvol.readers.underlyings import are_other_underlyings, check_same_underlying
from mmotvol.scripts.closes import Closes, Column

TIME_DIGITS = 9
"""Times that agree to so many decimals, 30 ms, are one date."""
LONGEST_CLOSURE = datetime.timedelta(days=13)
"""No exchange's closes are further apart, even at the lunar new year."""


class MarketMove(NamedTuple):
    """The years ``elapsed``, and the spot ``after`` them, or several by name. It gets there at once.

    Only a move that ``has_happened`` reads the closes on its way. Any other would see the future in them.
    """

    elapsed: float
    after: float | Mapping[Hashable, float]
    has_happened: bool = False


@dataclass(frozen=True, eq=False)
class History:
    """Today's market and the ``closes`` before it, which all the trades of a book share.

    A model of several underlyings gives their ``spots`` by name, and a model of one any name that it has.
    """

    curves: Curves
    valuation_date: pd.Timestamp | None
    exchange: str | None
    closes: Closes | None = None
    spots: Mapping[Hashable, float] = field(default_factory=dict)
    underlying: Hashable = None
    _years: dict[pd.Timestamp, float] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if self.closes is not None and self.valuation_date is None:
            raise ValueError("past_fixings holds dates, but the model has none. Fit with valuation_date.")

    def years(self, name: str, date: pd.Timestamp) -> float:
        if date not in self._years:
            self._years[date] = schedules.years(name, date, self.valuation_date, self.exchange, passed=True)
        return self._years[date]


class Timeline:
    """One script's dates. ``doubts`` are the texts of warnings about its past.

    A spot without a name is that of the ``underlying``.
    """

    def __init__(self, history: History, move: MarketMove | None, underlying: Hashable = None) -> None:
        check_same_underlying("The trade", underlying, history.underlying)
        self.history = history
        self.underlying = underlying
        self._today = history.spots or history.curves.forward(0.0)
        self.move = move or MarketMove(0.0, self._today)
        self.now = self.move.elapsed
        self.doubts: list[str] = []
        self._days: dict[float, datetime.date | None] = {}

    @property
    def spot(self) -> float:
        return self.spot_of(None)

    def spot_of(self, name: Hashable, is_after_move: bool = False) -> float:
        spots = self.move.after if is_after_move else self._today
        return spots[self.named(name)] if isinstance(spots, Mapping) else spots

    def named(self, name: Hashable) -> Hashable:
        """The underlying that a script means."""
        names = self.history.spots
        if not names:
            return self._the_only(name)
        name = self.underlying if name is None else name
        if name is None:
            raise ValueError(
                f"The trade does not say which of {list(names)} it is on. Give the product its underlying, "
                "or in a script write trade.fixing(date, name)."
            )
        if name not in names:
            raise ValueError(f"The model has no underlying {name!r}. Its names are {list(names)}.")
        return name

    def _the_only(self, name: Hashable) -> Hashable:
        """A model of one that has no name takes the first that it is given."""
        if self.underlying is None and name is not None:
            check_same_underlying("The trade", name, self.history.underlying)
            self.underlying = name
        if are_other_underlyings(name, self.underlying):
            raise ValueError(
                f"The trade reads both {self.underlying!r} and {name!r}, but the model has one underlying. "
                "Use a MultiAssetModel."
            )
        return self.underlying

    def years(self, name: str, when: Any) -> float:
        """Of a checked time or date."""
        if isinstance(when, pd.Timestamp):
            time = self.history.years(name, when)
            self._days[round(time, TIME_DIGITS)] = schedules.day_of(when, self.history.exchange)
        else:
            time = float(when)
        return 0.0 if abs(time) < SAME_TIME else time

    def schedule(self, name: str, schedule: Any, end: float = math.inf, start: float | None = None) -> Floats:
        """A checked schedule as rising years up to ``end``. A count runs from ``start``, or else from today.

        From a start that is a date it falls on trading days, so that it stays the same as the trade ages.
        """
        if isinstance(schedule, tuple):
            return self._listed(name, schedule, end)
        begin = start or 0.0
        if end <= begin:
            return np.array([end])
        count = schedules.count_of(schedule)
        if start is not None and self.is_date(start):
            return self._trading_days(name, count, start, end)
        if isinstance(schedule, int):
            return np.linspace(begin, end, schedule + 1)[1:]
        closes = schedules.closes(self.history.valuation_date, self.history.exchange, end) - begin
        closes = closes[closes > SAME_TIME]
        chosen = closes[schedules.some_closes(name, count, closes, end - begin)]
        times = self._listed(name, begin + chosen, end)
        for time in times[times <= self.now + SAME_TIME].tolist():
            self._days[round(time, TIME_DIGITS)] = self.day(time)
        return times

    def until(self, time: float) -> float:
        """The years from now to a time, or 0 if it has come."""
        return time - self.now if time > self.now + SAME_TIME else 0.0

    def ahead(self, times: Floats) -> Floats:
        """The years from now to those of the times that are still to come."""
        return times[times > self.now + SAME_TIME] - self.now

    def closes(self, name: Hashable = None) -> Column:
        if self.history.closes is None:
            return {}
        return self.history.closes.of(self.named(name), models_own=self.history.underlying)

    def days_with_closes(
        self, start: float, last: float, needs_all: bool, name: Hashable
    ) -> list[datetime.date]:
        """Those of the table between two times. If it ``needs_all``, also the first of any that it lacks."""
        first_day, last_day = map(self.day, (start, last))
        if first_day is None or last_day is None:
            return []
        days = [day for day in self.closes(name) if first_day <= day <= last_day]
        if not needs_all:
            return days
        pairs = itertools.pairwise([first_day, *days, last_day])
        gaps = [day for day, later in pairs if later - day > LONGEST_CLOSURE]
        return sorted({first_day, *days, *((day + pd.offsets.BDay()).date() for day in gaps)})

    def known_spot(self, time: float, name: Hashable = None) -> float | None:
        """That day's close if it is given, or else the model's spot if that is of the same day or move."""
        if self.until(time):
            return None
        if time == 0 and not self.is_date(time):
            return self.spot_of(name)
        day = self.day(time)
        is_read = time <= 0 or self.move.has_happened
        if is_read and day in (closes := self.closes(name)):
            return closes[day]
        if time < 0 and not self.is_today(time):
            return None
        moment = 0.0 if time <= 0 else self.now
        if is_read and self.is_date(time) and abs(time - moment) > SAME_TIME:
            self.doubts.append(
                f"The close of {day} is not given, so a model's spot at another time stands in for it. "
                "Give it in past_fixings."
            )
        return self.spot_of(name, is_after_move=time > 0)

    def is_date(self, time: float) -> bool:
        """Whether it stands for a day's close, and is not just a count of years."""
        return round(time, TIME_DIGITS) in self._days

    def is_today(self, time: float) -> bool:
        return self.day(time) == self.day(0.0) if self.history.valuation_date else time == 0

    def day(self, time: float) -> datetime.date | None:
        """None without a valuation date."""
        today = self.history.valuation_date
        if today is None:
            return None
        if (key := round(time, TIME_DIGITS)) in self._days:
            return self._days[key]
        if is_plain(today):
            return today.date() + datetime.timedelta(days=round(365 * time))
        moment = today.as_unit("s") + (time * YEAR).round("s").as_unit("s")
        return schedules.day_of(moment, self.history.exchange)

    def in_words(self, time: float) -> str:
        """As the script gave it: a date, or years."""
        if time == -math.inf:
            return "the start"
        is_date = self.history.valuation_date and (time < 0 or self.is_date(time))
        return str(self.day(time)) if is_date else f"{time:.6g} years"

    def _listed(self, name: str, listed: Any, end: float) -> Floats:
        times = np.array([self.years(f"In {name}, the date", when) for when in listed])
        if np.any(np.diff(times) <= SAME_TIME):
            raise ValueError(f"{name} must be in rising order, with no date twice.")
        if times[-1] > end + SAME_TIME:
            raise ValueError(
                f"{name} run to {self.in_words(times[-1])}, past the maturity of {self.in_words(end)}."
            )
        times[times > end - SAME_TIME] = end
        return times

    def _trading_days(self, name: str, count: int | None, start: float, end: float) -> Floats:
        first, last = (pd.Timestamp(str(self.day(time))) for time in (start, end))
        days = schedules.open_days(self.history.exchange, first, last)
        offsets = np.array([(day - first).days for day in days], float)
        days = [days[at] for at in schedules.some_closes(name, count, offsets, (last - first).days)]
        return np.minimum([self.years(name, day) for day in days], end)
