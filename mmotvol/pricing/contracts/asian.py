"""The Asian option, whose state is the average so far."""

import functools
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model.local_vol_model import LocalVolModel
from mmotvol.pricing.contracts.base import Payment
from mmotvol.pricing.contracts.passage import Aged, Passage
from mmotvol.pricing.contracts.running import RunningContract, preceded
from mmotvol.pricing.engines.cells import Cells, mean_ramp
from mmotvol.pricing.engines.legs import Event, Leg, Update
from mmotvol.pricing.engines.paths import Paths

NARROWEST_CELL = 1e-15
"""Relative to the average, about its rounding: far down the mesh, the last fixing does not move it."""


class AsianContract(RunningContract):
    """``fixed`` holds the spots that count already, among them today's if it is a fixing."""

    def __init__(self, product: Any, model: LocalVolModel) -> None:
        super().__init__(product, model)
        self.fixed = np.r_[product.past_fixings, np.full(len(self.fixings) - len(self.dates), self.spot)]

    def simplified(self) -> Any:
        if len(self.dates):
            return None
        return Payment(float(self._payoff(self.fixed[None])[0]), self.maturity)

    def aged(self, passage: Passage) -> Aged:
        past_fixings = (*self.product.past_fixings, *passage.spots(self.fixings))
        return self._aged(passage, fixings=passage.left(self.fixings), past_fixings=past_fixings)

    def legs(self, resolution: float) -> list[Leg]:
        n_fixed = len(self.fixed)
        so_far = float(self._average(self.fixed[None])[0]) if n_fixed else self.spot
        states = self._states_around(so_far, resolution)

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
        return Paths(self.dates, lambda spots: self.discount * self._payoff(preceded(self.fixed, spots)))

    def _fixings(self) -> Floats:
        return self._schedule_after_fixings("fixings", self.maturity)

    def _payoff(self, fixings: Floats) -> Floats:
        return np.maximum(self.side * (self._average(fixings) - self.product.strike), 0.0)

    def _average(self, spots: Floats) -> Floats:
        if self.product.average == "geometric":
            return np.exp(np.log(spots).mean(1))
        return spots.mean(1)

    def _next_average(self, average: Floats, spots: Floats, weight: float) -> Floats:
        if self.product.average == "geometric":
            return average ** (1 - weight) * spots**weight
        return (1 - weight) * average + weight * spots
