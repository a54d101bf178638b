"""Early exercise: the fitted chain's European, plus the premium that the induction finds."""

from typing import Any

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.european import EuropeanContract
from mmotvol.pricing.engines.chain_adjoint import Gradient
from mmotvol.pricing.engines.induction import Leg, Update
from mmotvol.pricing.engines.mesh import Cells, ramp, step
from mmotvol.products import European


class BermudanContract(Contract):
    """A Bermudan option."""

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        self.dates = self._exercise_dates()
        self.maturity = float(self.dates[-1])
        self.european = EuropeanContract(European(product.strike, self.maturity, product.option_type), model)

    def _exercise_dates(self) -> Floats:
        return self._schedule("exercise_dates")

    def _gain(self, t: float, spots: Any) -> Any:
        return self.curves.discount(t) * self.side * (spots - self.product.strike)

    def _exercise(self, t: float, cells: Cells, values: Floats) -> Update:
        gain = self._gain(t, cells.spots)
        keep = (values > gain).astype(float)
        return Update(gain * (1 - keep), keep)

    def _exercise_in_cells(self, t: float, cells: Cells, values: Floats) -> Update:
        """The boundary falls between nodes; averaging over the cell keeps it from jumping between them."""
        excess = self._gain(t, cells.spots) - values
        width = np.abs(np.gradient(excess, axis=0)) + 1e-12 * cells.widths
        taken = step(excess, width)
        return Update(ramp(excess, width) + taken * values, 1 - taken)

    def _early(self) -> Leg:
        return Leg([(t, self._exercise_in_cells if t else self._exercise) for t in self.dates])

    def legs(self, resolution: float) -> list[Leg]:
        """The option with early exercise, and without."""
        return [self._early(), *self.european.legs(resolution)]

    def _taken_now(self, value: float) -> bool:
        return self.dates[0] == 0 and 0 < value <= self._gain(0.0, self.spot) * (1 + 1e-12)

    def induce(self, resolution: float) -> Floats:
        greeks, held = self.leg_greeks(resolution)
        premium = 0.0 if self._taken_now(greeks[0]) else max(greeks[0] - held[0], 0.0)
        greeks[0] = max(self.european.exact() + premium, (self.dates[0] == 0) * self._gain(0.0, self.spot))
        return greeks

    def gradient(self, resolution: float) -> Gradient:
        mesh, ((value, early), (_, held)) = self.leg_gradients(resolution)
        european = self.european.gradient(resolution)
        if self._taken_now(value):
            return Gradient(0 * european.surface, 0 * european.constraints)
        return Gradient(european.surface + mesh.by_coefficient(early - held), european.constraints)


class AmericanContract(BermudanContract):
    """An American option: exercise at every step, and on both sides of each dividend."""

    risk_resolution = 0.35

    def _exercise_dates(self) -> Floats:
        maturity = self._maturity()
        self.pace = 3.0 * max(maturity, 1.0) ** 0.5
        return np.array([0.0, maturity])

    def _before_dividend(self, t: float, cells: Cells, values: Floats) -> Update:
        rise = self.curves.forward(t - SAME_TIME) / self.curves.forward(t)
        return self._exercise_in_cells(t, Cells(rise * cells.spots, rise * cells.widths), values)

    def _early(self) -> Leg:
        dividends = self.curves.dividend_times[self.curves.dividend_times <= self.maturity]
        events = [(t, self._before_dividend) for t in dividends if self.side > 0]
        return Leg([(self.maturity, self._exercise_in_cells), *events], always=self._exercise)
