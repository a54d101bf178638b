"""The variance swap, whose state is the log of the last fixing over the one before today."""

import math
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model.local_vol_model import LocalVolModel
from mmotvol.pricing.contracts.base import Contract, Payment
from mmotvol.pricing.contracts.passage import Aged, Passage
from mmotvol.pricing.contracts.running import RunningContract, preceded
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
    difference_resolution = Contract.difference_resolution
    """Four states cost little, so the mesh need not be coarser."""

    def __init__(self, product: Any, model: LocalVolModel) -> None:
        super().__init__(product, model)
        self.life = product.elapsed + self.maturity
        self.last_fixing = product.last_fixing or self.spot
        self.accrued = product.accrued_variance
        if 0 in self.fixings:
            self.accrued = self._accrued_after(np.array([self.spot]))
            self.last_fixing = self.spot

    def simplified(self) -> Any:
        return None if len(self.dates) else Payment(self._payoff(self.accrued), self.maturity)

    def aged(self, passage: Passage) -> Aged:
        spots = passage.spots(self.dates)
        return self._aged(
            passage,
            fixings=passage.left(self.dates),
            last_fixing=float(spots[-1]) if len(spots) else self.last_fixing,
            accrued_variance=self._accrued_after(spots),
            elapsed=self.life - passage.until(self.maturity),
        )

    def legs(self, resolution: float) -> list[Leg]:
        known_per_fixing = self._payoff(self.accrued) / len(self.dates)

        def fix(t: float, cells: Cells, values: Floats) -> Update:
            log_spots = np.log(cells.spots / self.last_fixing)
            variance = (log_spots - LOG_FIXINGS) ** 2 / self.life
            cash = self.discount * (self.product.notional * variance + known_per_fixing)
            return Update(cash, next_state=log_spots + INITIAL_STATE)

        events = [Event(t, fix) for t in self.dates]
        return [Leg(events, n_states=len(LOG_FIXINGS), initial_state=INITIAL_STATE)]

    def paths(self) -> Paths:
        return Paths(self.dates, lambda spots: self.discount * self._payoff(self._totals(spots)))

    def _totals(self, spots: Floats) -> Floats:
        """For spots (paths, next fixings), the sum of the squared log returns, with those accrued."""
        log_returns = np.diff(np.log(preceded(self.last_fixing, spots)))
        return self.accrued + (log_returns**2).sum(1)

    def _accrued_after(self, spots: Floats) -> float:
        return float(self._totals(spots[None])[0])

    def _payoff(self, totals: Any) -> Any:
        return self.product.notional * (totals / self.life - self.product.strike**2)

    def _fixings(self) -> Floats:
        if self.product.fixings is not None:
            return self._schedule("fixings", self.maturity, is_seasoned=self.product.last_fixing is not None)
        count = math.ceil(FIXINGS_A_YEAR * self.maturity - COUNT_ROUNDING)
        return np.linspace(0, self.maturity, count + 1)[1:]
