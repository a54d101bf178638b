"""The ``trade`` that a script is called on: its verbs, and what the named products use besides."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.checks import finite, is_number
from mmotvol._base.times import MAX_HORIZON, SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.market.schedules import When
from mmotvol.scripts.closes import Column
from mmotvol.scripts.performance import Performance
from mmotvol.scripts.record import HOLDER, ISSUER, Flow, Record
from mmotvol.scripts.tape import Node
from mmotvol.scripts.timeline import TIME_DIGITS, History, MarketMove, Timeline
from mmotvol.scripts.traced import Traced, Tracer


class Recorder(Timeline):
    """Writes down one run of a script. ``TermSheet`` defines the verbs."""

    ON_PATHS = "A quanto"
    """What an error calls a trade on one of several underlyings that has no induction."""

    def __init__(
        self,
        history: History,
        move: MarketMove | None,
        shape: tuple[int, ...] = (),
        underlying: Hashable = None,
    ) -> None:
        super().__init__(history, move, underlying)
        self._tracer = Tracer(shape, self.in_words)
        self._zero = self._tracer.node(0.0)
        self._alive = self._tracer.node(True)
        self._last_ending = -math.inf
        self._last_paid = -math.inf
        self._fixings: dict[float, dict[Hashable, Traced]] = {}
        self._levels: Mapping[Hashable, Any] = {}
        self._flows: list[Flow] = []
        self._right_times: dict[int, float] = {}
        self._state: dict[str, Any] = {}
        self._is_continuous = False
        self._ends_any_time = False
        self._reads_spot_now = False
        self._calls_user = False

    def fixing(self, date: When, name: Hashable = None) -> Traced:
        if name is None and self._levels:
            return self._worst(lambda each: self.fixing(date, each))
        name = self.named(name)
        time = self._time("The date of a fixing", date)
        at_date = self._fixings.setdefault(round(time, TIME_DIGITS), {})
        if len(self._fixings) > schedules.MAX_DATES + 1:
            raise ValueError(f"The script passes the limit of {schedules.MAX_DATES:,} dates.")
        key = name if self.history.spots else None
        if key not in at_date:
            spot = None if self._alive.is_always(0) else self.known_spot(time, name)
            at_date[key] = self._spot(time, spot, key)
        return at_date[key]

    def pay(self, amount: Any, date: When, paid: When | None = None) -> None:
        self._pay(amount, self._alive, self._time("The date of a payment", date), paid, ends=None)

    def terminate(self, condition: Any, date: When, amount: Any = 0.0, paid: When | None = None) -> None:
        time = self._time("The date of a termination", date)
        holds = self._tracer.condition(condition)
        self._check_known("condition", holds, time)
        ends = self._tracer.both(self._alive, holds)
        self._pay(amount, ends, time, paid, ends)
        self._alive = self._tracer.both(self._alive, self._tracer.negated(holds))
        self._may_end(time)

    def issuer_may_call(self, amount: Any, date: When) -> None:
        self._right(ISSUER, amount, date)

    def holder_may_put(self, amount: Any, date: When) -> None:
        self._right(HOLDER, amount, date)

    # What the named products use besides

    @property
    def has_verbs(self) -> bool:
        return self._last_paid > -math.inf

    @property
    def spot(self) -> float:
        """Today's."""
        return self._worst(self.spot_of) if self._levels else self.spot_of(None)

    def follow_worst(self, levels: Mapping[Hashable, Any]) -> None:
        """From here on, a spot without a name is the lowest of these underlyings' over their levels."""
        self._levels = levels

    def remember(self, **state: Any) -> None:
        """Keep these for the induction. Of a traced value it keeps the last that is known."""
        for name, value in state.items():
            if not isinstance(value, Traced):
                self._state[name] = value
            elif value.node.value is not None:
                self._state[name] = value.node.value

    def closes(self, name: Hashable = None) -> Column:
        if name is not None or not self._levels:
            return super().closes(name)
        shares = {
            each: pd.Series(self.closes(each), dtype=float) / level for each, level in self._levels.items()
        }
        return dict(pd.DataFrame(shares).sort_index().min(axis=1))

    def spot_now(self) -> Traced:
        """After any market move, whereas the fixing of today stays as it was."""
        self._reads_spot_now = True

        def of(name: Hashable) -> Traced:
            return self._spot(self.now, self.spot_of(name, is_after_move=True))

        return self._worst(of) if self._levels else of(None)

    def watch(self, start: float, end: float, needs_closes: bool = False) -> Iterator[tuple[float, Traced]]:
        """What ``seen`` gives, for an induction to watch the rest of the time."""
        if self.history.spots:
            self.named(None)  # A product that names no underlying gets that error.
            raise ValueError(
                f"{self.ON_PATHS} is valued on paths, which cannot watch all the time. Give it dates, as "
                "with monitoring=TradingDays() or a Bermudan."
            )
        self._is_continuous = True
        return self.seen(start, end, needs_closes)

    def seen(self, start: float, end: float, needs_closes: bool) -> Iterator[tuple[float, Traced]]:
        """The dates and spots that are seen of a continuous path: each close, the spot now, and the last.

        If it ``needs_closes``, that of the start is asked for, and one in any gap that no holiday explains.
        Each of several underlyings has its closes on its own days.
        """
        if start > self.now + SAME_TIME:
            raise ValueError("A barrier that is monitored continuously cannot have a start in the future.")
        last = min(end, self.now if self.move.has_happened else 0.0)
        for name in (self._levels or [None]) if start < last else ():
            for day in self.days_with_closes(start, last, needs_closes, name):
                if start <= (time := self.years("A date of past_fixings", pd.Timestamp(day))) <= last:
                    close = self.fixing(time, name)
                    yield time, close / self._levels[name] if self._levels else close
        if self.until(end):
            yield self.now, self.spot_now()
        yield end, self.fixing(end)

    def users_function(self, function: Callable[[Floats], Floats], values: list[Any]) -> Traced:
        """Its result on each path, given the ``values`` as the columns of an array (paths, values)."""
        self._calls_user = True
        return self._tracer.function(_OfColumns(function), *values)

    def record(self, past_terms: str = "") -> Record:
        """Once the script has run. ``past_terms`` names what else could give a fixing that is missing."""
        flows = self._flows_with_spots() if self.history.spots else self._flows
        record = Record(
            tape=self._tracer.nodes,
            flows=flows,
            now=self.now,
            state=self._state,
            is_continuous=self._is_continuous,
            ends_any_time=self._ends_any_time,
            reads_spot_now=self._reads_spot_now,
            calls_user=self._calls_user,
            has_dates=bool(self._days),
            doubts=self.doubts if self._last_paid >= 0 else [],
            in_words=self.in_words,
            day=self.day,
        )
        if n_missing := np.count_nonzero(record.times <= SAME_TIME):
            more = f", and {n_missing - 1:,} later ones" if n_missing > 1 else ""
            instead = f", or state the trade's past with {past_terms}" if past_terms else ""
            first = record.program.fixings[0]
            whose = "" if first.underlying is None else f"{first.underlying!r} on "
            raise ValueError(
                f"The trade needs the fixing of {whose}{self.in_words(first.time)}, which has passed{more}. "
                f"Give the close in past_fixings{instead}."
            )
        record.check_finite([0.0 if value is None else value for value in record.program.known])
        return record

    def _time(self, name: str, date: Any) -> float:
        if not (isinstance(date, float) or is_number(date)):
            return self.years(name, schedules.when(name, date))
        if abs(finite(name, date)) > MAX_HORIZON:
            raise ValueError(f"{name} must be a date, or within {MAX_HORIZON:g} years, not {date!r}.")
        return self.years(name, date)

    def _spot(self, time: float, spot: float | None, name: Hashable = None) -> Traced:
        value = None if spot is None else np.float64(spot)
        return Traced(self._tracer, self._tracer.fixing(time, value, name))

    def _worst(self, spot_of: Callable[[Hashable], Any]) -> Any:
        return functools.reduce(np.minimum, [spot_of(name) / level for name, level in self._levels.items()])

    def _flows_with_spots(self) -> list[Flow]:
        """Among several underlyings, only the whole script tells what a right's owner looks at."""
        if not any(flow.owner for flow in self._flows):
            return self._flows
        self._alive = self._tracer.node(True)  # It was at each right, whose fixings are now asked for.
        performance = Performance(self._tracer, self._flows, self.spot_of)
        spots = {number: performance.at(time, self.fixing) for number, time in self._right_times.items()}
        return [flow._replace(spot=spots[flow.number]) if flow.owner else flow for flow in self._flows]

    def _pay(self, amount: Any, where: Node, time: float, paid: When | None, ends: Node | None) -> None:
        due = time if paid is None else self._time("paid", paid)
        if due < time - SAME_TIME:
            raise ValueError(
                f"An amount is paid at {self.in_words(due)}, before its date {self.in_words(time)}."
            )
        node = self._amount(amount, time)
        owed = self._tracer.where(where, node, self._zero)
        self._last_paid = max(self._last_paid, due)
        if due >= 0 and not where.is_always(0):
            self._flows.append(Flow(owed, self.until(time), self.until(due), ends))

    def _right(self, owner: float, amount: Any, date: When) -> None:
        """One that has passed was not used, or the trade would not be held."""
        time = self._time("The date of a call or a put", date)
        node = self._tracer.where(self._alive, self._amount(amount, time), self._zero)
        if time >= 0:
            spot = None if self.history.spots else self.fixing(time).node
            left = self.until(time)
            if not self._alive.is_always(0):
                self._flows.append(Flow(node, left, left, self._alive, owner, spot, len(self._tracer.nodes)))
                self._right_times[self._flows[-1].number] = time
        self._last_paid = max(self._last_paid, time)
        self._may_end(time)

    def _may_end(self, time: float) -> None:
        self._last_ending = time
        self._ends_any_time = self._is_continuous

    def _amount(self, amount: Any, time: float) -> Node:
        if time < self._last_ending - SAME_TIME:
            raise ValueError(
                f"The script looks ahead: it comes to {self.in_words(time)} after the trade may have ended "
                f"at {self.in_words(self._last_ending)}. Go through the dates in their order."
            )
        node = self._tracer.node(amount)
        self._check_known("amount", node, time)
        return node

    def _check_known(self, what: str, node: Node, time: float) -> None:
        if node.time > time + SAME_TIME:
            raise ValueError(
                f"The script looks ahead: the {what} at {self.in_words(time)} depends on the later fixing of "
                f"{self.in_words(node.time)}."
            )


class _OfColumns:
    """A function of an array (paths, values), as one of each value. Known values make a single path."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self.function = function

    def __call__(self, *values: Any) -> Any:
        columns = np.broadcast_arrays(*values)
        return self.function(np.column_stack(columns)).reshape(columns[0].shape)[()]
