"""The Asian option, whose state is the average so far."""

import functools

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells, mean_ramp
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.pricing.contracts.ageing import Aged, MarketMove
from mmotvol.pricing.contracts.base import Payment
from mmotvol.pricing.contracts.fixings.running import RunningContract
from mmotvol.pricing.engines.paths import Paths
from mmotvol.products import Asian
from mmotvol.products.terms import Product

NARROWEST_CELL = 1e-15
"""Relative to the average, about its rounding: far down the mesh, the last fixing does not move it."""


class AsianContract(RunningContract):
    """``fixed`` holds the spots that count already, among them today's if it is a fixing.

    ``so_far`` is their average, or without any, a level that has no weight.
    """

    product: Asian

    def __init__(self, product: Asian, model: LocalVolModel) -> None:
        super().__init__(product, model)
        self.fixed = np.r_[product.past_fixings, np.full(len(self.fixings) - len(self.dates), self.spot)]
        self.so_far = float(self._average(self.fixed[None])[0]) if len(self.fixed) else self.spot

    def simplified(self) -> Product | None:
        if len(self.dates):
            return None
        return Payment(float(self._payoff(self.so_far)), self.maturity)

    def aged(self, market_move: MarketMove) -> Aged:
        past_fixings = (*self.product.past_fixings, *market_move.spots(self.fixings))
        return self._aged(market_move, fixings=market_move.left(self.fixings), past_fixings=past_fixings)

    def legs(self, resolution: float) -> list[Leg]:
        n_fixed = len(self.fixed)
        states = self._states_around(self.so_far, resolution)

        def fix(number: int, t: float, cells: Cells, values: Floats) -> Update:
            average = self._next_average(states.levels, cells.spots, weight=1 / number)
            if number < n_fixed + len(self.dates):
                return Update(next_state=states.index_of(average))
            widths = np.abs(np.gradient(average, axis=0)) + NARROWEST_CELL * average
            payoff = mean_ramp(self.side * (average - self.product.strike), widths)
            return Update(cash=self.discount * payoff)

        numbered = enumerate(self.dates, start=n_fixed + 1)
        return [states.leg([Event(t, functools.partial(fix, number)) for number, t in numbered])]

    def paths(self) -> Paths:
        weight = len(self.dates) / (len(self.fixed) + len(self.dates))

        def value(spots: Floats) -> Floats:
            return self.discount * self._payoff(self._next_average(self.so_far, self._average(spots), weight))

        return Paths(self.dates, value)

    def _fixings(self) -> Floats:
        return self._schedule_after_fixings("fixings", self.maturity)

    def _payoff(self, average: Floats | float) -> Floats:
        return np.maximum(self.side * (average - self.product.strike), 0.0)

    def _average(self, spots: Floats) -> Floats:
        if self.product.average == "geometric":
            return np.exp(np.log(spots).mean(1))
        return spots.mean(1)

    def _next_average(self, average: Floats | float, spots: Floats, weight: float) -> Floats:
        if self.product.average == "geometric":
            return average ** (1 - weight) * spots**weight
        return (1 - weight) * average + weight * spots
