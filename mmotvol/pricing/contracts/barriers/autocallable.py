"""The autocallable: a note that has knocked in, plus a put that the knock-in barrier takes away."""

from typing import Any

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.pricing.contracts.ageing import Aged, MarketMove
from mmotvol.pricing.contracts.barriers.corridor import Corridor
from mmotvol.pricing.contracts.base import PUT, Contract, Payment
from mmotvol.pricing.engines.paths import Paths
from mmotvol.products import Autocallable
from mmotvol.products.terms import Product

MORE_MISSED = np.arange(4.0)
"""The states of a note with memory: its missed coupons, less today's. Its value is linear in them, so the
cubic's four stand for any number."""


class AutocallableContract(Contract):
    product: Autocallable
    vega_resolution = 1.0
    """A judgement: the value jumps at every observation, which a coarser mesh would blur."""

    def __init__(self, product: Autocallable, model: LocalVolModel) -> None:
        super().__init__(product, model)
        self.is_struck = product.initial_level is not None
        self.observations = self._schedule("observations", self.maturity, self.is_struck)
        self.dates = np.union1d(self.observations, self.maturity)

        self.initial_level = product.initial_level or self.spot
        self.autocall_level = self.initial_level * product.autocall_barrier
        self.coupon_level = self.autocall_level
        if product.coupon_barrier is not None:
            self.coupon_level = self.initial_level * product.coupon_barrier

        monitoring_dates = self._monitoring_dates()
        if monitoring_dates is not None:
            self.dates = np.union1d(self.dates, monitoring_dates)
            self.methods = ("monte_carlo", "induction")
        self.corridor = Corridor(monitoring_dates, lower=self.initial_level * product.knock_in_barrier)
        if not product.knocked_in:
            self.corridor.check_spot(self.spot, "For a note that has knocked in, pass knocked_in=True.")

    @property
    def spot_range(self) -> tuple[float, float]:
        return super().spot_range if self.product.knocked_in else self.corridor.spot_range

    def simplified(self) -> Product | None:
        if self.maturity > 0:
            return None
        repaid = self._repaid(self.product.knocked_in, self.spot)
        return Payment(float(self.product.notional * repaid), maturity=0.0)

    def aged(self, market_move: MarketMove) -> Aged:
        notional = self.product.notional
        spots = market_move.spots(self.observations)[None]
        paid, alive, missed = self._observed(spots, notionals=np.full(spots.size, notional))
        if not alive[0]:
            return Aged(Payment(0.0, maturity=0.0), cash=float(paid[0]))
        return self._aged(
            market_move,
            cash=float(paid[0]),
            observations=market_move.left(self.observations),
            monitoring=self.corridor.monitoring_after(market_move),
            initial_level=self.initial_level,
            missed_coupons=int(missed[0]),
            knocked_in=self.product.knocked_in or self.corridor.is_left(market_move),
        )

    def legs(self, resolution: float) -> list[Leg]:
        observations = [Event(t, self._observe) for t in self.observations]
        note = Leg(
            [Event(self.maturity, self._redeem), *observations],
            n_states=len(MORE_MISSED) if self.product.memory else 1,
        )
        if self.product.knocked_in:
            return [note]
        autocalls = [Event(t, self._end_if_called) for t in self.observations]
        put = Leg([Event(self.maturity, self._pay_put), *autocalls])
        return [note, self.corridor.knock_out(put, self.model)]

    def paths(self) -> Paths:
        assert self.corridor.dates is not None
        is_monitored = np.isin(self.dates, self.corridor.dates)
        is_observed = np.isin(self.dates, self.observations)
        notionals = self._discounted_notional(self.dates)

        def value(spots: Floats) -> Floats:
            paid, alive, _ = self._observed(spots[:, is_observed], notionals[is_observed])
            knocked_in = self.product.knocked_in | ~self.corridor.contains(spots[:, is_monitored]).all(1)
            return paid + notionals[-1] * alive * self._repaid(knocked_in, spots[:, -1])

        return Paths(self.dates, value)

    def _observed(self, spots: Floats, notionals: Floats) -> tuple[Floats, Bools, Floats]:
        """Given spots (paths, observations): what each path is paid, if it lives, and its missed coupons."""
        paid = np.zeros(len(spots))
        alive = np.ones(len(spots), bool)
        missed = np.full(len(spots), float(self.product.missed_coupons))
        for observed, notional in zip(spots.T, notionals, strict=True):
            earned = observed >= self.coupon_level
            called = observed >= self.autocall_level
            paid += notional * alive * (called + earned * self.product.coupon * (missed + 1))
            if self.product.memory:
                missed = np.where(earned, 0.0, missed + 1)
            alive &= ~called
        return paid, alive, missed

    def _repaid(self, knocked_in: Any, spots: Any) -> Any:
        """The share of the notional that a note which was never called repays."""
        return 1 - knocked_in * np.maximum(1 - spots / self.initial_level, 0.0)

    def _monitoring_dates(self) -> Floats | None:
        if self.product.monitoring == "continuous":
            return None
        if self.product.monitoring == "maturity":
            return np.array([self.maturity])
        return self._schedule("monitoring", self.maturity, self.is_struck)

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
        coupons_due = self.product.missed_coupons + MORE_MISSED + 1 if self.product.memory else 1.0
        cash = self._discounted_notional(t) * (called + earned * self.product.coupon * coupons_due)
        survival = 1 - called
        if not self.product.memory:
            return Update(cash, survival)
        # The mean count of missed coupons, over the part of the cell that is not called.
        missed = coupons_due * (1 - earned) / np.maximum(survival, 1e-300)
        return Update(cash, survival, next_state=missed - self.product.missed_coupons)
