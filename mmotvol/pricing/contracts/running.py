"""Products that remember one number of the path: an average, an extreme, or the last fixing.

The number's logarithm over today's spot is the state of the induction, on a grid of its own.
"""

import functools
import math
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.base import STATE_RESOLUTION, Contract
from mmotvol.pricing.engines.induction import Leg, Rule, Update
from mmotvol.pricing.engines.mesh import Cells, money_std, ramp, reach, spread_nodes
from mmotvol.pricing.engines.paths import Paths

STATE_SPACING = 0.06
STATE_STDS = 4.5
FIXINGS_A_YEAR = 252


class States:
    """A grid of levels through ``centre`` that covers the range ``low`` to ``high`` of their logarithms."""

    def __init__(self, centre: float, core: float, low: float, high: float, spacing: float) -> None:
        margin = 2 * core * spacing
        nodes = spread_nodes(core, min(low, -margin), max(high, margin), spacing)
        self.centre = centre
        self.core = core
        self.spacing = spacing
        self.levels = centre * np.exp(nodes)
        self.start = int(np.searchsorted(nodes, 0.0))

    def places(self, levels: Floats) -> Floats:
        places = np.arcsinh(np.log(levels / self.centre) / self.core) / self.spacing + self.start
        return places.clip(0, len(self.levels) - 1)

    def leg(self, events: list[tuple[float, Rule]]) -> Leg:
        return Leg(events, states=len(self.levels), start=self.start)


class Running(Contract):
    methods: tuple[str, ...] = ("monte_carlo", "induction")
    resolution = STATE_RESOLUTION

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        self.maturity = self._maturity()
        self.discount = self.curves.discount(self.maturity)
        self.fixings = self._fixings()
        self.dates = self.fixings[self.fixings > 0]

    def _fixings(self) -> Floats:
        return self._schedule("fixings", self.maturity)

    def _states(self, resolution: float, centre: float, side: float = 0.0) -> States:
        """A grid about ``centre``, or on one ``side`` of it, for the spots that the path can reach."""
        surface = self.model.surface
        end = float(self.dates[-1])
        drift = np.log(self.curves.forward(np.r_[0.0, self.dates]) / centre)
        low, high = np.add(reach(surface, end, STATE_STDS), (drift.min(), drift.max()))
        spacing = STATE_SPACING / resolution / (1.5 if side else 1.0)
        return States(centre, 0.5 * money_std(surface, end), low * (side <= 0), high * (side >= 0), spacing)

    def _from_today(self, spots: Floats) -> Floats:
        return np.c_[np.full(len(spots), self.spot), spots]


class AsianContract(Running):
    def _mean(self, average: Floats, spots: Floats, weight: float) -> Floats:
        if self.product.average == "geometric":
            return average ** (1 - weight) * spots**weight
        return (1 - weight) * average + weight * spots

    def legs(self, resolution: float) -> list[Leg]:
        states = self._states(resolution, self.spot)
        count = len(self.fixings)

        def fix(number: int, t: float, cells: Cells, values: Floats) -> Update:
            mean = self._mean(states.levels, cells.spots, 1 / number)
            if number < count:
                return Update(0.0, 1.0, states.places(mean))
            width = np.abs(np.gradient(mean, axis=0)) + 1e-15 * mean
            return Update(self.discount * ramp(self.side * (mean - self.product.strike), width))

        return [states.leg([(t, functools.partial(fix, i)) for i, t in enumerate(self.fixings, 1) if t > 0])]

    def paths(self) -> Paths:
        def value(spots: Floats) -> Floats:
            spots = self._from_today(spots) if self.fixings[0] == 0 else spots
            mean = np.exp(np.log(spots).mean(1)) if self.product.average == "geometric" else spots.mean(1)
            return self.discount * np.maximum(self.side * (mean - self.product.strike), 0.0)

        return Paths(self.dates, value)


class LookbackContract(Running):
    """``direction`` is 1 where the highest fixing counts and -1 where the lowest does."""

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        self.floating = product.strike is None
        self.direction = -self.side if self.floating else self.side
        self.further = np.maximum if self.direction > 0 else np.minimum
        self.first = self.spot if self.floating else float(self.further(self.spot, product.strike))
        if self.floating:  # Its payoff is never negative, so the spot at maturity acts as a fixing.
            self.dates = np.union1d(self.dates, self.maturity)

    def _payoff(self, extreme: Floats, last: Floats) -> Floats:
        return self.discount * self.direction * (extreme - (last if self.floating else self.product.strike))

    def legs(self, resolution: float) -> list[Leg]:
        states = self._states(resolution, self.first, self.direction)

        def fix(t: float, cells: Cells, values: Floats) -> Update:
            beyond = ramp(self.direction * (cells.spots - states.levels), cells.widths)
            least = np.minimum(states.levels, cells.spots) / 2
            extreme = np.maximum(states.levels + self.direction * beyond, least)
            if t < self.dates[-1]:
                return Update(0.0, 1.0, states.places(extreme))
            return Update(self._payoff(extreme, cells.spots))

        return [states.leg([(t, fix) for t in self.dates])]

    def paths(self) -> Paths:
        def value(spots: Floats) -> Floats:
            return self._payoff(self.further.reduce(spots, axis=1, initial=self.first), spots[:, -1])

        return Paths(self.dates, value)


class CliquetContract(Running):
    """A cliquet. Global limits would need the sum as a third dimension, so they leave only paths."""

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        if product.global_floor is not None or product.global_cap is not None:
            self.methods = ("monte_carlo",)

    def legs(self, resolution: float) -> list[Leg]:
        states = self._states(resolution, self.spot)
        product = self.product

        def fix(t: float, cells: Cells, values: Floats) -> Update:
            returns = cells.spots / states.levels - 1
            width = cells.widths / states.levels
            held = returns.copy()
            if product.local_floor is not None:
                held += ramp(product.local_floor - returns, width)
            if product.local_cap is not None:
                held -= ramp(returns - product.local_cap, width)
            return Update(product.notional * self.discount * held, 1.0, states.places(cells.spots))

        return [states.leg([(t, fix) for t in self.dates])]

    def paths(self) -> Paths:
        product = self.product

        def value(spots: Floats) -> Floats:
            returns = spots / self._from_today(spots[:, :-1]) - 1
            total = returns.clip(product.local_floor, product.local_cap).sum(1)
            return product.notional * self.discount * total.clip(product.global_floor, product.global_cap)

        return Paths(self.dates, value)


class VarianceSwapContract(Running):
    """The value is quadratic in the log of the last fixing, so four states give it exactly."""

    resolution = 1.0

    def _fixings(self) -> Floats:
        if self.product.fixings is None:
            return np.linspace(0, self.maturity, math.ceil(FIXINGS_A_YEAR * self.maturity - 1e-9) + 1)[1:]
        return super()._fixings()

    def legs(self, resolution: float) -> list[Leg]:
        scale = self.product.notional * self.discount
        logs = np.arange(4.0) - 1

        def fix(t: float, cells: Cells, values: Floats) -> Update:
            now = np.log(cells.spots / self.spot)
            strike = self.product.strike**2 / len(self.dates)
            return Update(scale * ((now - logs) ** 2 / self.maturity - strike), 1.0, now + 1)

        return [Leg([(t, fix) for t in self.dates], states=4, start=1)]

    def paths(self) -> Paths:
        def value(spots: Floats) -> Floats:
            variance = (np.diff(np.log(self._from_today(spots))) ** 2).sum(1) / self.maturity
            return self.product.notional * self.discount * (variance - self.product.strike**2)

        return Paths(self.dates, value)


class PathPayoffContract(Contract):
    """A user's function of the path."""

    methods = ("monte_carlo",)

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        maturity = math.inf if product.maturity is None else self._maturity()
        self.dates = schedules.times("times", product.times, model.valuation_date, maturity)
        self.discount = self.curves.discount(self.dates[-1] if product.maturity is None else maturity)

    def paths(self) -> Paths:
        def value(spots: Floats) -> Floats:
            amounts = np.asarray(self.product.payoff(spots.copy()), float)
            if amounts.shape != (len(spots),):
                raise ValueError(
                    f"The payoff must return one amount per path: it was given spots of shape {spots.shape}, "
                    f"and returned shape {amounts.shape}."
                )
            if not np.isfinite(amounts).all():
                raise ValueError("The payoff returned an amount that is not finite.")
            return self.discount * amounts

        return Paths(self.dates, value)
