"""The lookback option, whose state is the highest or the lowest fixing so far."""

from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells, mean_ramp
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.pricing.contracts.ageing import Aged, MarketMove
from mmotvol.pricing.contracts.base import Payment
from mmotvol.pricing.contracts.fixings.running import RunningContract
from mmotvol.pricing.engines.paths import Paths
from mmotvol.products import Lookback
from mmotvol.products.terms import Product

STATE_REFINEMENT = 1.5
"""An extreme moves one way only, so its grid can be this much finer for about as many states."""


class LookbackContract(RunningContract):
    """``direction`` is 1 where the highest fixing counts and -1 where the lowest does."""

    def __init__(self, product: Lookback, model: LocalVolModel) -> None:
        super().__init__(product, model)
        self.floating = product.strike is None
        self.direction = -self.side if self.floating else self.side
        self.more_extreme = np.maximum if self.direction > 0 else np.minimum
        self.running_extreme = product.running_extreme or self.spot
        if 0 in self.fixings:
            self.running_extreme = float(self.more_extreme(self.running_extreme, self.spot))
        if product.strike is None:
            self.first_extreme = self.running_extreme
            # Its payoff is never negative, so the spot at maturity acts as a fixing.
            self.dates = np.union1d(self.dates, self.maturity)
        else:
            # With the strike as a fixing, the payoff needs no floor.
            self.first_extreme = float(self.more_extreme(self.running_extreme, product.strike))

    def simplified(self) -> Product | None:
        if self.dates.any():
            return None
        return Payment(max(float(self._payoff(self.first_extreme, self.spot)), 0.0), self.maturity)

    def aged(self, market_move: MarketMove) -> Aged:
        extreme = self.more_extreme.reduce(market_move.spots(self.fixings), initial=self.running_extreme)
        return self._aged(market_move, fixings=market_move.left(self.fixings), running_extreme=float(extreme))

    def legs(self, resolution: float) -> list[Leg]:
        refinement = self._period_refinement * STATE_REFINEMENT
        states = self._states_around(self.first_extreme, resolution * refinement, self.direction)

        def fix(t: float, cells: Cells, values: Floats) -> Update:
            advance = mean_ramp(self.direction * (cells.spots - states.levels), cells.widths)
            # A very wide cell reaches below 0, where the lowest fixing must not follow it.
            floor = np.minimum(states.levels, cells.spots) / 2
            extreme = np.maximum(states.levels + self.direction * advance, floor)
            if t < self.dates[-1]:
                return Update(next_state=states.index_of(extreme))
            return Update(cash=self.discount * self._payoff(extreme, cells.spots))

        return [states.leg([Event(t, fix) for t in self.dates])]

    def paths(self) -> Paths:
        def value(spots: Floats) -> Floats:
            extreme = self.more_extreme.reduce(spots, axis=1, initial=self.first_extreme)
            return self.discount * self._payoff(extreme, spots[:, -1])

        return Paths(self.dates, value)

    def _fixings(self) -> Floats:
        return self._schedule("fixings", self.maturity, is_seasoned=self.product.running_extreme is not None)

    def _payoff(self, extreme: Any, final_spot: Any) -> Any:
        against = final_spot if self.floating else self.product.strike
        return self.direction * (extreme - against)
