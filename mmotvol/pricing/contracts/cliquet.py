"""The cliquet, whose state is the last fixing."""

import math
from typing import Any

from mmotvol._base.typing import Floats
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.running import RunningContract
from mmotvol.pricing.engines.cells import Cells, mean_ramp
from mmotvol.pricing.engines.legs import Event, Leg, Update
from mmotvol.pricing.engines.mesh import TAIL_STDS
from mmotvol.pricing.engines.paths import Paths


class CliquetContract(RunningContract):
    """Global limits would need the sum of the returns as a second state, so they leave only paths."""

    value_resolution = 1.0
    """Each period's kink adds its own error, which on the usual coarser mesh comes to over 1 bp a year."""
    state_stds = TAIL_STDS
    """As far as the mesh, since a return from a fixing that was held at the end would be far too low."""

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        if product.global_floor is not None or product.global_cap is not None:
            self.methods = ("monte_carlo",)

    def legs(self, resolution: float) -> list[Leg]:
        states = self._states_around_spot(resolution)
        product = self.product

        def fix(t: float, cells: Cells, values: Floats) -> Update:
            returns = cells.spots / states.levels - 1
            widths = cells.widths / states.levels
            limited = returns.copy()
            if product.local_floor is not None:
                limited += mean_ramp(product.local_floor - returns, widths)
            if product.local_cap is not None:
                limited -= mean_ramp(returns - product.local_cap, widths)
            cash = product.notional * self.discount * limited
            return Update(cash, next_state=states.index_of(cells.spots))

        return [states.leg([Event(t, fix) for t in self.dates])]

    def paths(self) -> Paths:
        product = self.product

        def value(spots: Floats) -> Floats:
            returns = spots / self._with_spot_first(spots[:, :-1]) - 1
            total = _limited(returns, product.local_floor, product.local_cap).sum(1)
            total = _limited(total, product.global_floor, product.global_cap)
            return product.notional * self.discount * total

        return Paths(self.dates, value)


def _limited(values: Floats, floor: float | None, cap: float | None) -> Floats:
    """NumPy 2.0 refuses to clip without either limit."""
    return values.clip(-math.inf if floor is None else floor, cap)
