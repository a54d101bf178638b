"""The variance swap, whose state is the log of the last fixing over the one before today."""

import math
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.schedules import MAX_DATES
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.pricing.contracts.ageing import Aged, MarketMove, with_terms
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.fixings.returns import ReturnsContract
from mmotvol.products import VarianceSwap

FIXINGS_A_YEAR = 252
"""The market's convention for the trading days in a year."""
COUNT_ROUNDING = 1e-9
"""Keeps a maturity of a whole number of trading days from gaining a fixing by rounding."""
INITIAL_STATE = 1
LOG_FIXINGS = np.arange(4.0) - INITIAL_STATE
"""The states. The value is quadratic in them, so the cubic through any four gives it exactly."""


class VarianceSwapContract(ReturnsContract):
    product: VarianceSwap
    accrued_term = "accrued_variance"

    value_resolution = 1.0
    difference_resolution = Contract.difference_resolution
    """Four states cost little, so the mesh need not be coarser."""

    def __init__(self, product: VarianceSwap, model: LocalVolModel) -> None:
        super().__init__(product, model)
        self.life = product.elapsed + self.maturity

    def aged(self, market_move: MarketMove) -> Aged:
        product = super().aged(market_move).product
        return Aged(with_terms(product, elapsed=self.life - market_move.until(self.maturity)))

    def legs(self, resolution: float) -> list[Leg]:
        known_per_fixing = self._payoff(self.accrued) / len(self.dates)

        def fix(t: float, cells: Cells, values: Floats) -> Update:
            log_spots = np.log(cells.spots / self.last_fixing)
            variance = (log_spots - LOG_FIXINGS) ** 2 / self.life
            cash = self.discount * (self.product.notional * variance + known_per_fixing)
            return Update(cash, next_state=log_spots + INITIAL_STATE)

        events = [Event(t, fix) for t in self.dates]
        return [Leg(events, n_states=len(LOG_FIXINGS), initial_state=INITIAL_STATE)]

    def _summands(self, ratios: Floats) -> Floats:
        return np.log(ratios) ** 2

    def _payoff(self, totals: Any) -> Any:
        return self.product.notional * (totals / self.life - self.product.strike**2)

    def _fixings(self) -> Floats:
        if self.product.fixings is not None:
            return super()._fixings()
        count = math.ceil(FIXINGS_A_YEAR * self.maturity - COUNT_ROUNDING)
        if count > MAX_DATES:
            raise ValueError(
                f"Daily fixings for {self.maturity:g} years pass the limit of {MAX_DATES:,} dates. "
                "Pass a smaller count as fixings."
            )
        return np.linspace(0, self.maturity, count + 1)[1:]
