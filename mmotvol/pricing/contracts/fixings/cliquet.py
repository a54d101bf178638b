"""The cliquet, whose state is the last fixing."""

import math
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells, mean_ramp
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.pricing.contracts.fixings.returns import ReturnsContract
from mmotvol.pricing.engines.mesh import TAIL_STDS
from mmotvol.products import Cliquet


class CliquetContract(ReturnsContract):
    """Global limits would need the sum of the returns as a second state, so they leave only paths."""

    product: Cliquet
    accrued_term = "accrued_return"

    value_resolution = 1.0
    """Each period's kink adds its own error, which on the usual coarser mesh comes to over 1 bp a year."""
    state_stds = TAIL_STDS
    """As far as the mesh, since a return from a fixing that was held at the end would be far too low."""

    def __init__(self, product: Cliquet, model: LocalVolModel) -> None:
        super().__init__(product, model)
        if product.global_floor is not None or product.global_cap is not None:
            self.methods = ("monte_carlo",)

    def legs(self, resolution: float) -> list[Leg]:
        states = self._states_around(self.last_fixing, resolution * self._period_refinement)
        product = self.product
        accrued_per_fixing = self.accrued / len(self.dates)

        def fix(t: float, cells: Cells, values: Floats) -> Update:
            returns = cells.spots / states.levels - 1
            widths = cells.widths / states.levels
            limited = returns + accrued_per_fixing
            if product.local_floor is not None:
                limited += mean_ramp(product.local_floor - returns, widths)
            if product.local_cap is not None:
                limited -= mean_ramp(returns - product.local_cap, widths)
            cash = product.notional * self.discount * limited
            return Update(cash, next_state=states.index_of(cells.spots))

        return [states.leg([Event(t, fix) for t in self.dates])]

    def _summands(self, ratios: Floats) -> Floats:
        return _limited(ratios - 1, self.product.local_floor, self.product.local_cap)

    def _payoff(self, totals: Any) -> Floats:
        product = self.product
        return product.notional * _limited(np.asarray(totals), product.global_floor, product.global_cap)


def _limited(values: Floats, floor: float | None, cap: float | None) -> Floats:
    """NumPy 2.0 refuses to clip without either limit."""
    return values.clip(-math.inf if floor is None else floor, cap)
