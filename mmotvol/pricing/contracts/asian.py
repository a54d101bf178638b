"""The Asian option, whose state is the average so far."""

import functools

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.pricing.contracts.running import RunningContract
from mmotvol.pricing.engines.cells import Cells, mean_ramp
from mmotvol.pricing.engines.legs import Event, Leg, Update
from mmotvol.pricing.engines.paths import Paths

NARROWEST_CELL = 1e-15
"""Relative to the average, about its rounding: far down the mesh, the last fixing does not move it."""


class AsianContract(RunningContract):
    def legs(self, resolution: float) -> list[Leg]:
        states = self._states_around_spot(resolution)

        def fix(number: int, t: float, cells: Cells, values: Floats) -> Update:
            average = self._next_average(states.levels, cells.spots, weight=1 / number)
            if number < len(self.fixings):
                return Update(next_state=states.index_of(average))
            widths = np.abs(np.gradient(average, axis=0)) + NARROWEST_CELL * average
            payoff = mean_ramp(self.side * (average - self.product.strike), widths)
            return Update(cash=self.discount * payoff)

        # A fixing today needs no event, since the state starts at today's spot.
        numbered = enumerate(self.fixings, start=1)
        events = [Event(t, functools.partial(fix, number)) for number, t in numbered if t > 0]
        return [states.leg(events)]

    def paths(self) -> Paths:
        def value(spots: Floats) -> Floats:
            if self.fixings[0] == 0:
                spots = self._with_spot_first(spots)
            return self.discount * np.maximum(self.side * (self._average(spots) - self.product.strike), 0.0)

        return Paths(self.dates, value)

    def _average(self, spots: Floats) -> Floats:
        if self.product.average == "geometric":
            return np.exp(np.log(spots).mean(1))
        return spots.mean(1)

    def _next_average(self, average: Floats, spots: Floats, weight: float) -> Floats:
        if self.product.average == "geometric":
            return average ** (1 - weight) * spots**weight
        return (1 - weight) * average + weight * spots
