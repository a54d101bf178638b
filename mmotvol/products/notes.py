"""Structured notes."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.market.schedules import Schedule, When
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells
from mmotvol.model.induction.legs import NO_UPPER_BARRIER, Event, Leg, Update
from mmotvol.products.induction.corridor import Corridor
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.products.past import start_of
from mmotvol.products.terms import PUT, Product, schedule_or, share_of
from mmotvol.products.watched import Watch
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder

LONGEST_PAYMENT_LAG = 15 / 365
"""Notes settle up to ten trading days after their last observation. A longer wait is a period of its own."""
MORE_MISSED = np.arange(4.0)
"""The states of a note with memory: its missed coupons, less today's. Its value is linear in them, so the
cubic's four stand for any number."""


def _coupon(name: str, value: Any) -> float:
    if (share := checks.not_negative(name, value)) >= 1:
        raise ValueError(f"{name} is a share of the notional below 1, so {share:g}% is {share / 100:g}.")
    return share


def _autocall_barrier(name: str, value: Any) -> float | tuple[float, ...]:
    check = share_of("the initial level")
    if isinstance(value, str) or not np.iterable(value):
        return check(name, value)
    return tuple(check(f"Each of {name}", share) for share in value)


def _initial_level(name: str, value: Any) -> float | dict[Hashable, float]:
    if not hasattr(value, "items"):
        return checks.positive(name, value)
    if not len(value):
        raise ValueError(f"{name} is empty. Give each underlying's level by its name.")
    return {key: checks.positive(f"The {name} of {key!r}", level) for key, level in value.items()}


class Observation(NamedTuple):
    """Its ``date`` and when it is ``paid``. Its barriers are shares of the initial level."""

    date: float
    paid: float
    coupon_barrier: float
    autocall_barrier: float | None


@dataclass(frozen=True)
class Autocallable(Product):
    """A note with conditional coupons that ends early if the spot is high enough.

    At each observation it pays ``coupon * notional`` if the spot is at or above the coupon barrier. At or
    above the autocall barrier it then repays the notional and ends. A note that is never called repays the
    notional at maturity, times ``min(spot / initial_level, 1)`` if the spot was seen below the knock-in
    barrier. All three barriers are shares of ``initial_level``. On several underlyings, the spot is that of
    the worst: the lowest over its own initial level.

    That last spot is the one at maturity, unless the maturity is only the last observation's payment date:
    it is not after the last of ``payment_dates``, or it is within two weeks and half a period of that
    observation.

    Parameters
    ----------
    maturity : float or date
        The end of a note that is never called, in years or as a date.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
        Without this or an ``initial_level``, it is on the worst of them all.
    coupon : float
        The share of the notional paid per observation, such as 0.02.
    observations : int or sequence of times, default 4
        The dates of coupons and calls: a count of evenly spaced ones that end at maturity, or a rising list.
    autocall_barrier : float or sequence of float, default 1.0
        The note is called at or above this. A list has one for each observation, as for a step-down.
    coupon_barrier : float, optional
        A coupon is paid at or above this. It is at most the highest ``autocall_barrier``, and by default
        that of its date.
    knock_in_barrier : float, default 0.6
        Below this, the notional is no longer protected. It is at most the highest ``autocall_barrier``.
    monitoring : "maturity", "continuous", int or sequence of times, default "maturity"
        When the knock-in barrier counts: at maturity, always, or on dates. These are a count of evenly
        spaced ones that end at maturity, or a rising list.
    memory : bool, default True
        Whether a coupon also pays those missed since the last one.
    notional : float, default 1.0
        The face value.
    initial_level : float or dict, optional
        The spot at which the note was struck; by default the close at ``start``, or else today's spot. A
        dict by name makes a note on the worst of those underlyings.
    missed_coupons : int, default 0
        For a note that began earlier: the coupons missed since the last one that it paid, before today.
    knocked_in : bool, default False
        For a note that began earlier: whether the spot has been seen below the knock-in barrier.
    first_call : int, default 1
        The first observation at which it can be called, counted from 1.
    payment_dates : sequence of times, optional
        When each observation's coupon and call are paid; by default at once. The notional is repaid on the
        last of them, or at maturity if that is later.
    start : float or date, optional
        When it was struck. A count of dates runs from then, and a continuous knock-in barrier reads the
        ``past_fixings`` since.

    Examples
    --------
    >>> from mmotvol.products import Autocallable
    >>> note = Autocallable(2.0, coupon=0.02, observations=8, coupon_barrier=0.8)
    >>> step_down = Autocallable(1.0, coupon=0.02, autocall_barrier=[1, 1, 0.95, 0.9], first_call=2)
    """

    maturity: When
    _: KW_ONLY
    coupon: float
    observations: Schedule = 4
    autocall_barrier: float | Sequence[float] | Floats = 1.0
    coupon_barrier: float | None = None
    knock_in_barrier: float = 0.6
    monitoring: str | Schedule = "maturity"
    memory: bool = True
    notional: float = 1.0
    initial_level: float | Mapping[Any, float] | None = field(default=None, hash=False)
    missed_coupons: int = 0
    knocked_in: bool = False
    first_call: int = 1
    payment_dates: Sequence[When] | Floats | None = None
    start: When | None = None

    _own_checks: ClassVar = {
        "coupon": _coupon,
        "observations": schedules.schedule,
        "autocall_barrier": _autocall_barrier,
        "coupon_barrier": checks.not_negative,
        "knock_in_barrier": checks.not_negative,
        "monitoring": schedule_or("maturity", "continuous"),
        "memory": checks.flag,
        "initial_level": _initial_level,
        "missed_coupons": checks.whole,
        "knocked_in": checks.flag,
        "first_call": checks.check_count,
        "payment_dates": schedules.dates,
    }

    def _check_together(self) -> None:
        count = schedules.count_of(self.observations)
        for name in ("autocall_barrier", "payment_dates"):
            if isinstance(listed := getattr(self, name), tuple) and len(listed) != count:
                raise ValueError(
                    f"{name} must have one entry for each observation, but has {len(listed)} for "
                    f"{count or 'an open count'}."
                )
        if self.first_call > (count or math.inf):
            raise ValueError(f"first_call is {self.first_call}, but there are only {count} observations.")
        highest = float(np.max(self.autocall_barrier))
        for name in ("coupon_barrier", "knock_in_barrier"):
            if (barrier := getattr(self, name) or 0.0) > highest:
                raise ValueError(f"{name} ({barrier:g}) must not be above autocall_barrier ({highest:g}).")
        if isinstance(self.initial_level, dict) and self.underlying is not None:
            raise ValueError("initial_level names the underlyings already. Leave underlying out.")
        self._check_needs("missed_coupons", "initial_level", "memory")
        if self.start is None:
            self._check_needs("knocked_in", "initial_level")

    def _underlyings(self) -> list[Hashable]:
        return list(self.initial_level) if isinstance(self.initial_level, dict) else super()._underlyings()

    def _script(self, trade: Recorder) -> None:
        start = start_of(self, trade)
        observations, final, repaid = self._dates(trade, start)
        if repaid < 0:
            return
        began = observations[0].date
        initial_level = self._initial_level(trade, start, began)
        since = -math.inf
        if self.initial_level and (self.missed_coupons or trade.history.closes is None):
            # The terms state the past, but for today and for what is still to be paid.
            observations = [each for each in observations if each.paid >= 0 or trade.is_today(each.date)]
            since = min(final, 0.0)
        monitoring = (final,) if self.monitoring == "maturity" else self.monitoring
        watch = Watch(trade, monitoring, start, final, since, began)

        self._observe(trade, observations, initial_level)
        knocked_in = self._knocked_in(trade, watch, initial_level)
        fall = np.maximum(1 - trade.fixing(final) / initial_level, 0.0)
        trade.pay(self.notional * (1 - knocked_in * fall), final, repaid)
        trade.remember(initial_level=initial_level, final=trade.until(final))

    def _observe(self, trade: Recorder, observations: list[Observation], initial_level: Any) -> None:
        missed: Any = self.missed_coupons
        ahead = {trade.until(each.date): each._replace(paid=trade.until(each.paid)) for each in observations}
        trade.remember(missed=missed, observations={t: each for t, each in ahead.items() if t > 0})
        for date, paid, coupon_barrier, autocall_barrier in observations:
            spot = trade.fixing(date)
            is_earned = spot >= coupon_barrier * initial_level
            trade.pay(np.where(is_earned, self.notional * self.coupon * (missed + 1), 0.0), date, paid)
            if autocall_barrier is not None:
                trade.terminate(spot >= autocall_barrier * initial_level, date, self.notional, paid)
            if self.memory:
                missed = np.where(is_earned, 0.0, missed + 1)
                trade.remember(missed=missed)

    def _knocked_in(self, trade: Recorder, watch: Watch, initial_level: Any) -> Any:
        corridor = Corridor(watch.ahead, lower=self.knock_in_barrier * initial_level)
        knocked_in = self.knocked_in
        trade.remember(knocked_in=knocked_in, monitoring=corridor.dates)
        if not knocked_in:
            watch.check_untouched(corridor, "knocked_in")
            if watch.dates is None and trade.history.spots:
                return watch.touches_on_paths(corridor)
            for _, spot in watch.spots():
                knocked_in = knocked_in | corridor.is_touched(spot)
                trade.remember(knocked_in=knocked_in)
        return knocked_in

    def _dates(self, trade: Recorder, start: float | None) -> tuple[list[Observation], float, float]:
        """The observations, the date of the last spot, and that on which the notional is repaid."""
        maturity = trade.years("maturity", self.maturity)
        dates = trade.schedule("observations", self.observations, maturity, start)
        last = slice(-len(dates), None)  # A count that has run out leaves only the maturity.
        paid = dates.copy()
        if self.payment_dates is not None:
            paid = trade.schedule("payment_dates", self.payment_dates)[last]
        last_period = np.diff(dates[-2:]).min(initial=math.inf)
        is_lag = paid[-1] >= maturity or maturity - dates[-1] < min(LONGEST_PAYMENT_LAG, last_period / 2)
        if is_lag and isinstance(self.monitoring, tuple):
            is_lag = trade.schedule("monitoring", self.monitoring[-1:], maturity)[0] <= dates[-1]
        final = dates[-1] if is_lag else maturity
        if is_lag and self.payment_dates is None:
            paid[-1] = maturity
        barriers = np.broadcast_to(np.atleast_1d(self.autocall_barrier)[last], len(dates)).tolist()
        coupon_barriers = barriers if self.coupon_barrier is None else [self.coupon_barrier] * len(dates)
        calls = [None] * (self.first_call - 1) + barriers[self.first_call - 1 :]
        observations = list(map(Observation, dates.tolist(), paid.tolist(), coupon_barriers, calls))
        return observations, final, max(maturity, paid[-1])

    def _initial_level(self, trade: Recorder, start: float | None, began: float) -> Any:
        """With several underlyings it is 1, and the trade follows the worst of them."""
        if self.initial_level is None and start is None and began < 0:
            raise ValueError(
                f"The observation of {trade.in_words(began)} has passed, so the note needs its "
                "initial_level; or its start, with the close then in past_fixings."
            )

        def struck(name: Hashable) -> Any:
            return trade.spot_of(name) if start is None else trade.fixing(start, name)

        levels = self.initial_level
        if levels is None and trade.underlying is None:
            levels = {name: struck(name) for name in trade.history.spots}
        if not (levels and isinstance(levels, dict)):
            return levels or struck(None)
        if len(levels) == 1:
            ((name, level),) = levels.items()
            trade.underlying = trade.named(name)
            return level
        trade.follow_worst(levels)
        return 1.0

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath | None:
        """Until it is struck, its initial level would be a second state."""
        return AutocallableInduction(model, record, self) if "initial_level" in record.state else None


class AutocallableInduction(FastPath):
    """A note that has knocked in, plus a put that the knock-in barrier takes away.

    Its ``observations`` are by the years from now to each, which their ``paid`` counts from too.
    """

    vega_resolution = 1.0
    """A judgement: the value jumps at every observation, which a coarser mesh would blur."""

    def __init__(self, model: LocalVolModel, record: Record, product: Autocallable) -> None:
        state = record.state
        self.product = product
        self.initial_level = state["initial_level"]
        self.missed = state["missed"]
        self.knocked_in = state["knocked_in"]
        self.observations = state["observations"]
        self.corridor = Corridor(state["monitoring"], lower=product.knock_in_barrier * self.initial_level)
        self.final = state["final"]
        super().__init__(model, np.union1d(record.times, self.final), record.maturity)
        if not self.knocked_in:
            self.spot_range = self.corridor.spot_range

    def legs(self, resolution: float) -> list[Leg]:
        observations = [Event(t, self._observe) for t in self.observations]
        note = Leg(
            [Event(self.final, self._redeem), *observations],
            n_states=len(MORE_MISSED) if self.product.memory else 1,
        )
        if self.knocked_in:
            return [note]
        autocalls = [Event(t, self._end_if_called) for t in self.observations]
        put = Leg([Event(self.final, self._pay_put), *autocalls])
        return [note, self.corridor.knock_out(put, self.model)]

    def _put(self, cells: Cells) -> Floats:
        """The share of its notional that a note which has knocked in loses."""
        return cells.option_payoff(self.initial_level, PUT) / self.initial_level

    def _pay_put(self, t: float, cells: Cells, values: Floats) -> Update:
        return Update(cash=self.product.notional * self.discount * self._put(cells))

    def _redeem(self, t: float, cells: Cells, values: Floats) -> Update:
        return Update(cash=self.product.notional * self.discount * (1 - self._put(cells)))

    def _called(self, t: float, cells: Cells) -> Floats:
        barrier = self.observations[t].autocall_barrier
        return cells.share_above(NO_UPPER_BARRIER if barrier is None else barrier * self.initial_level)

    def _end_if_called(self, t: float, cells: Cells, values: Floats) -> Update:
        return Update(survival=1 - self._called(t, cells))

    def _observe(self, t: float, cells: Cells, values: Floats) -> Update:
        product = self.product
        observation = self.observations[t]
        called = self._called(t, cells)
        earned = cells.share_above(observation.coupon_barrier * self.initial_level)
        coupons_due = self.missed + MORE_MISSED + 1 if product.memory else 1.0
        notional = product.notional * self.curves.discount(observation.paid)
        cash = notional * (called + earned * product.coupon * coupons_due)
        survival = 1 - called
        if not product.memory:
            return Update(cash, survival)
        # The mean count of missed coupons, over the part of the cell that is not called.
        missed = coupons_due * (1 - np.maximum(earned, called)) / np.maximum(survival, 1e-300)
        return Update(cash, survival, next_state=missed - self.missed)
