"""Early exercise: the fitted chain's European, plus the premium that the induction finds."""

from typing import Any

import numpy as np

from mmotvol._typing import Floats
from mmotvol.model.chain import SAME_TIME
from mmotvol.model.model import Model
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.european import paid, vanilla
from mmotvol.pricing.induction import Induction, Leg, Update
from mmotvol.pricing.mesh import Cells, ramp, step


class OnDates(Contract):
    """A Bermudan option."""

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        self.dates = self._exercise_dates()
        self.maturity = float(self.dates[-1])

    def _exercise_dates(self) -> Floats:
        return self._schedule("exercise_dates")

    def _gain(self, t: float, spots: Floats) -> Floats:
        return self.curves.discount(t) * self.side * (spots - self.product.strike)

    def _exercise(self, t: float, cells: Cells, values: Floats) -> Update:
        gain = self._gain(t, cells.spots)
        keep = values > gain
        return Update(gain * ~keep, keep)

    def _exercise_in_cells(self, t: float, cells: Cells, values: Floats) -> Update:
        """The boundary falls between nodes; averaging over the cell keeps it from jumping between them."""
        excess = self._gain(t, cells.spots) - values
        width = np.abs(np.gradient(excess, axis=0)) + 1e-12 * cells.widths
        taken = step(excess, width)
        return Update(ramp(excess, width) + taken * values, 1 - taken)

    def legs(self, resolution: float) -> list[Leg]:
        return [Leg([(t, self._exercise_in_cells if t else self._exercise) for t in self.dates])]

    def induce(self, resolution: float) -> Floats:
        mesh, strike = self.mesh(resolution), self.product.strike
        greeks = Induction(self.model, mesh, self.legs(resolution)[0]).greeks()
        held = paid(self.model, self.maturity, lambda cells: cells.option(strike, self.side))
        premium = max(greeks[0] - Induction(self.model, mesh, held).greeks()[0], 0.0)
        now = self.side * (self.spot - strike) if self.dates[0] == 0 else 0.0
        if greeks[0] <= now * (1 + 1e-12):
            premium = 0.0
        greeks[0] = max(vanilla(self.model, strike, self.maturity, self.side) + premium, now)
        return greeks


class AnyTime(OnDates):
    """An American option: exercise at every step, and on both sides of each dividend."""

    def _exercise_dates(self) -> Floats:
        maturity = self._maturity()
        self.pace = 3.0 * max(maturity, 1.0) ** 0.5
        return np.array([0.0, maturity])

    def _before_dividend(self, t: float, cells: Cells, values: Floats) -> Update:
        rise = self.curves.forward(t - SAME_TIME) / self.curves.forward(t)
        return self._exercise_in_cells(t, Cells(rise * cells.spots, rise * cells.widths), values)

    def legs(self, resolution: float) -> list[Leg]:
        dividends = self.curves.dividend_times[self.curves.dividend_times <= self.maturity]
        events = [(t, self._before_dividend) for t in dividends if self.side > 0]
        return [Leg([(self.maturity, self._exercise_in_cells), *events], always=self._exercise)]
