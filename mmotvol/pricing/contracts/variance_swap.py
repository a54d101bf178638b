"""The variance swap, whose state is the log of the last fixing over today's spot."""

import math

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.pricing.contracts.running import RunningContract
from mmotvol.pricing.engines.cells import Cells
from mmotvol.pricing.engines.legs import Event, Leg, Update
from mmotvol.pricing.engines.paths import Paths

FIXINGS_A_YEAR = 252
"""The market's convention for the trading days in a year."""
COUNT_ROUNDING = 1e-9
"""Keeps a maturity of a whole number of trading days from gaining a fixing by rounding."""
INITIAL_STATE = 1
LOG_FIXINGS = np.arange(4.0) - INITIAL_STATE
"""The states. The value is quadratic in them, so the cubic through any four gives it exactly."""


class VarianceSwapContract(RunningContract):
    value_resolution = 1.0
    """Four states cost little, so the mesh need not be coarser."""

    def legs(self, resolution: float) -> list[Leg]:
        discounted_notional = self.product.notional * self.discount
        strike_per_fixing = self.product.strike**2 / len(self.dates)

        def fix(t: float, cells: Cells, values: Floats) -> Update:
            log_spots = np.log(cells.spots / self.spot)
            variance = (log_spots - LOG_FIXINGS) ** 2 / self.maturity
            cash = discounted_notional * (variance - strike_per_fixing)
            return Update(cash, next_state=log_spots + INITIAL_STATE)

        events = [Event(t, fix) for t in self.dates]
        return [Leg(events, n_states=len(LOG_FIXINGS), initial_state=INITIAL_STATE)]

    def paths(self) -> Paths:
        def value(spots: Floats) -> Floats:
            log_returns = np.diff(np.log(self._with_spot_first(spots)))
            variance = (log_returns**2).sum(1) / self.maturity
            return self.product.notional * self.discount * (variance - self.product.strike**2)

        return Paths(self.dates, value)

    def _fixings(self) -> Floats:
        if self.product.fixings is not None:
            return super()._fixings()
        count = math.ceil(FIXINGS_A_YEAR * self.maturity - COUNT_ROUNDING)
        return np.linspace(0, self.maturity, count + 1)[1:]
