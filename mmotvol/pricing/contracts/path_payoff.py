"""A user's function of the path, which only Monte Carlo can value."""

from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.engines.paths import Paths


class PathPayoffContract(Contract):
    methods = ("monte_carlo",)

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        if product.maturity is None:
            self.dates = self._schedule("times")
            maturity = self.dates[-1]
        else:
            maturity = self._maturity()
            self.dates = self._schedule("times", maturity)
        self.discount = self.curves.discount(maturity)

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
