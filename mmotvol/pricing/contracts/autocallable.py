"""The autocallable: a note that has knocked in, plus a put that the knock-in barrier takes away."""

from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.barriers import Corridor
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.engines.induction import Leg, Update
from mmotvol.pricing.engines.mesh import Cells
from mmotvol.pricing.engines.paths import Paths
from mmotvol.pricing.engines.steps import NO_CEILING

_MISSED = np.arange(4.0)
"""The states: coupons missed so far. The value is linear in them, so these four stand for any number."""


class AutocallableContract(Contract):
    risk_resolution = 1.0

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        self.maturity = self._maturity()
        self.observations = self._schedule("observations", self.maturity)
        self.initial = self.spot if product.initial_level is None else product.initial_level
        self.call_level = self.initial * product.autocall_barrier
        own = product.coupon_barrier
        self.coupon_level = self.call_level if own is None else self.initial * own
        self.dates = np.union1d(self.observations, self.maturity)
        self.watched = None
        if product.monitoring != "continuous":
            at_end = product.monitoring == "maturity"
            self.watched = self.dates[-1:] if at_end else self._schedule("monitoring", self.maturity)
            self.dates = np.union1d(self.dates, self.watched)
            self.methods = ("monte_carlo", "induction")
        self.corridor = Corridor(self.initial * product.knock_in_barrier, NO_CEILING, self.watched)
        self.corridor.check(
            self.spot, "For a note that has knocked in, set knock_in_barrier=1 at 'maturity'."
        )

    def _cash(self, t: Any) -> Any:
        return self.product.notional * self.curves.discount(t)

    def _loss(self, t: float, cells: Cells, values: Floats) -> Update:
        return Update(self._cash(t) * cells.option(self.initial, -1.0) / self.initial)

    def _redeem(self, t: float, cells: Cells, values: Floats) -> Update:
        return Update(self._cash(t) - self._loss(t, cells, values).cash)

    def _survive(self, t: float, cells: Cells, values: Floats) -> Update:
        return Update(0.0, 1 - cells.above(self.call_level))

    def _observe(self, t: float, cells: Cells, values: Floats) -> Update:
        called = cells.above(self.call_level)
        earned = cells.above(self.coupon_level)
        owed = _MISSED + 1 if self.product.memory else 1.0
        cash = self._cash(t) * (called + earned * self.product.coupon * owed)
        places = owed * (1 - earned) / np.maximum(1 - called, 1e-300)
        return Update(cash, 1 - called, places if self.product.memory else None)

    def legs(self, resolution: float) -> list[Leg]:
        note = Leg(
            [(self.maturity, self._redeem), *((t, self._observe) for t in self.observations)],
            states=len(_MISSED) if self.product.memory else 1,
        )
        protection = Leg([(self.maturity, self._loss), *((t, self._survive) for t in self.observations)])
        return [note, self.corridor.confine(protection, self.curves)]

    def paths(self) -> Paths:
        assert self.watched is not None
        watched = np.isin(self.dates, self.watched)
        cash = self._cash(self.dates)

        def value(spots: Floats) -> Floats:
            total = np.zeros(len(spots))
            owed = np.ones(len(spots))
            alive = np.ones(len(spots), bool)
            for column in np.searchsorted(self.dates, self.observations):
                earned = spots[:, column] >= self.coupon_level
                called = spots[:, column] >= self.call_level
                total += cash[column] * alive * (called + earned * self.product.coupon * owed)
                owed = np.where(earned, 1.0, owed + self.product.memory)
                alive &= ~called
            knocked = ~self.corridor.inside(spots[:, watched]).all(1)
            loss = knocked * np.maximum(1 - spots[:, -1] / self.initial, 0.0)
            return total + cash[-1] * alive * (1 - loss)

        return Paths(self.dates, value)
