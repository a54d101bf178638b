"""Barrier options: the induction finds the share of the fitted chain's European that survives."""

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.legs import Leg
from mmotvol.pricing.contracts.barriers.corridor import Corridor
from mmotvol.pricing.contracts.barriers.watched import WatchedContract
from mmotvol.pricing.contracts.base import Payment
from mmotvol.pricing.contracts.european import EuropeanContract, european_option, single_payment
from mmotvol.pricing.engines.results import Gradient
from mmotvol.products import Barrier, DoubleBarrier
from mmotvol.products.terms import Product


class DoubleBarrierContract(WatchedContract, EuropeanContract):
    """A knock-out, or a knock-in as the European less the knock-out."""

    methods: tuple[str, ...] = ("induction",)

    def __init__(self, product: Barrier | DoubleBarrier, model: LocalVolModel) -> None:
        super().__init__(product, model)
        self.knocks_in = product.barrier_type.endswith("in")
        self.leg_weights = (1.0, -1.0, 1.0) if self.knocks_in else (0.0, 1.0, 1.0)

    @property
    def paid_at_touch(self) -> float:
        """A knock-out pays its rebate at the touch, and a knock-in at maturity if there was none."""
        return 0.0 if self.knocks_in else self.product.rebate

    def legs(self, resolution: float) -> list[Leg]:
        """The European, the knock-out, and the rebate if there is one."""
        european = single_payment(self.model, self.maturity, self.cell_payoff)
        legs = [european, self.corridor.knock_out(european, self.model)]
        if self.product.rebate:
            legs.append(self._cash_leg(if_untouched=self.knocks_in * self.product.rebate))
        return legs

    def induction_value(self, resolution: float) -> float:
        european, knock_out, *rebates = self._leg_values(resolution)
        share = _surviving_share(knock_out, european)
        return (1 - share if self.knocks_in else share) * self.chain_value() + sum(rebates)

    def gradient(self, resolution: float) -> Gradient:
        """The value is a share of the chain's European: the induction moves the one, the chain the other."""
        mesh, (european, knock_out, *rebates) = self._leg_gradients(resolution)
        share = _surviving_share(knock_out.value, european.value)
        by_log_vol = knock_out.by_log_vol - share * european.by_log_vol
        if self.knocks_in:
            share = 1 - share
            by_log_vol = -by_log_vol
        for rebate in rebates:
            by_log_vol = by_log_vol + rebate.by_log_vol
        on_chain = self.chain_gradient()
        return Gradient(
            surface=mesh.by_coefficient(by_log_vol) + share * on_chain.surface,
            constraints=share * on_chain.constraints,
        )

    def _once_decided(self, touched: bool) -> Product:
        if touched != self.knocks_in:
            return Payment(self.knocks_in * self.product.rebate, self.maturity)
        return european_option(self.product.strike, self.maturity, self.product.option_type)

    def paid_at_maturity(self, touched: Bools, spots: Floats) -> Floats:
        return np.where(touched == self.knocks_in, self.payoff(spots), self.knocks_in * self.product.rebate)


class BarrierContract(DoubleBarrierContract):
    """The same with a corridor that is open on one side."""

    def _corridor(self, dates: Floats | None) -> Corridor:
        if self.product.barrier_type.startswith("down"):
            return Corridor(dates, lower=self.product.barrier)
        return Corridor(dates, upper=self.product.barrier)


def _surviving_share(knock_out: float, european: float) -> float:
    if european > 0:
        return min(max(knock_out / european, 0.0), 1.0)
    return 1.0
