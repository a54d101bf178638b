"""A user's function of the path, which only Monte Carlo can value."""

import math

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.pricing.contracts.ageing import Aged, MarketMove
from mmotvol.pricing.contracts.base import Contract, Payment
from mmotvol.pricing.contracts.fixings.running import preceded
from mmotvol.pricing.engines.paths import Paths
from mmotvol.products import PathPayoff
from mmotvol.products.terms import Product


class PathPayoffContract(Contract):
    product: PathPayoff
    methods = ("monte_carlo",)

    def __init__(self, product: PathPayoff, model: LocalVolModel) -> None:
        super().__init__(product, model)
        if product.maturity is None:
            self.dates = self._schedule_after_fixings("times", math.inf)
            self.maturity = float(self.dates.max(initial=0.0))
        else:
            self.dates = self._schedule_after_fixings("times", self.maturity)

    def simplified(self) -> Product | None:
        if self.dates.any():
            return None
        today = np.full((1, len(self.dates)), self.spot)
        return Payment(float(self._payoff(today)[0]), self.maturity)

    def aged(self, market_move: MarketMove) -> Aged:
        past_fixings = (*self.product.past_fixings, *market_move.spots(self.dates))
        return self._aged(market_move, times=market_move.left(self.dates), past_fixings=past_fixings)

    def paths(self) -> Paths:
        return Paths(self.dates, lambda spots: self.discount * self._payoff(spots))

    def _payoff(self, spots: Floats) -> Floats:
        fixings = preceded(self.product.past_fixings, spots)
        amounts = np.asarray(self.product.payoff(fixings), float)
        if amounts.shape != (len(spots),):
            raise ValueError(
                f"The payoff must return one amount per path: it was given spots of shape {fixings.shape}, "
                f"and returned shape {amounts.shape}."
            )
        if not np.isfinite(amounts).all():
            raise ValueError("The payoff returned an amount that is not finite.")
        return amounts
