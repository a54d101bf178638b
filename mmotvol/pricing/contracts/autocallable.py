"""The autocallable: a note that has knocked in, plus a put that the knock-in barrier takes away."""

from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.barriers import Corridor
from mmotvol.pricing.contracts.base import PUT, Contract
from mmotvol.pricing.engines.cells import Cells
from mmotvol.pricing.engines.legs import Event, Leg, Update
from mmotvol.pricing.engines.paths import Paths

MISSED_COUPONS = np.arange(4.0)
"""The states of a note with memory. Its value is linear in them, so the cubic's four stand for any number."""


class AutocallableContract(Contract):
    vega_resolution = 1.0
    """A judgement: the value jumps at every observation, which a coarser mesh would blur."""

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        self.maturity = self._maturity()
        self.observations = self._schedule("observations", self.maturity)
        self.dates = np.union1d(self.observations, self.maturity)

        self.initial_level = self.spot if product.initial_level is None else product.initial_level
        self.autocall_level = self.initial_level * product.autocall_barrier
        self.coupon_level = self.autocall_level
        if product.coupon_barrier is not None:
            self.coupon_level = self.initial_level * product.coupon_barrier

        monitoring_dates = self._monitoring_dates()
        if monitoring_dates is not None:
            self.dates = np.union1d(self.dates, monitoring_dates)
            self.methods = ("monte_carlo", "induction")
        self.corridor = Corridor(monitoring_dates, lower=self.initial_level * product.knock_in_barrier)
        self.corridor.check_spot(
            self.spot, remedy="For a note that has knocked in, set knock_in_barrier=1 at 'maturity'."
        )

    def legs(self, resolution: float) -> list[Leg]:
        observations = [Event(t, self._observe) for t in self.observations]
        note = Leg(
            [Event(self.maturity, self._redeem), *observations],
            n_states=len(MISSED_COUPONS) if self.product.memory else 1,
        )
        autocalls = [Event(t, self._end_if_called) for t in self.observations]
        put = Leg([Event(self.maturity, self._pay_put), *autocalls])
        return [note, self.corridor.knock_out(put, self.curves)]

    def paths(self) -> Paths:
        assert self.corridor.dates is not None
        is_monitored = np.isin(self.dates, self.corridor.dates)
        notionals = self._discounted_notional(self.dates)

        def value(spots: Floats) -> Floats:
            total = np.zeros(len(spots))
            coupons_due = np.ones(len(spots))
            alive = np.ones(len(spots), bool)
            for column in np.searchsorted(self.dates, self.observations):
                earned = spots[:, column] >= self.coupon_level
                called = spots[:, column] >= self.autocall_level
                total += notionals[column] * alive * (called + earned * self.product.coupon * coupons_due)
                if self.product.memory:
                    coupons_due = np.where(earned, 1.0, coupons_due + 1)
                alive &= ~called
            knocked_in = ~self.corridor.contains(spots[:, is_monitored]).all(1)
            loss = knocked_in * np.maximum(1 - spots[:, -1] / self.initial_level, 0.0)
            return total + notionals[-1] * alive * (1 - loss)

        return Paths(self.dates, value)

    def _monitoring_dates(self) -> Floats | None:
        if self.product.monitoring == "continuous":
            return None
        if self.product.monitoring == "maturity":
            return np.array([self.maturity])
        return self._schedule("monitoring", self.maturity)

    def _discounted_notional(self, t: Any) -> Any:
        return self.product.notional * self.curves.discount(t)

    def _put(self, t: float, cells: Cells) -> Floats:
        """What a note that has knocked in loses at maturity."""
        fall = cells.option_payoff(self.initial_level, PUT)
        return self._discounted_notional(t) * fall / self.initial_level

    def _pay_put(self, t: float, cells: Cells, values: Floats) -> Update:
        return Update(cash=self._put(t, cells))

    def _redeem(self, t: float, cells: Cells, values: Floats) -> Update:
        return Update(cash=self._discounted_notional(t) - self._put(t, cells))

    def _end_if_called(self, t: float, cells: Cells, values: Floats) -> Update:
        return Update(survival=1 - cells.share_above(self.autocall_level))

    def _observe(self, t: float, cells: Cells, values: Floats) -> Update:
        called = cells.share_above(self.autocall_level)
        earned = cells.share_above(self.coupon_level)
        coupons_due = MISSED_COUPONS + 1 if self.product.memory else 1.0
        cash = self._discounted_notional(t) * (called + earned * self.product.coupon * coupons_due)
        survival = 1 - called
        if not self.product.memory:
            return Update(cash, survival)
        # The mean count of missed coupons, over the part of the cell that is not called.
        missed = coupons_due * (1 - earned) / np.maximum(survival, 1e-300)
        return Update(cash, survival, next_state=missed)
