"""A known amount: what is left of a product that has ended, or whose fixings are all past."""

from mmotvol._base.typing import Value
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.pricing.contracts.base import Contract, Payment
from mmotvol.pricing.engines.results import Gradient


class PaymentContract(Contract):
    methods = ("chain", "induction")

    def __init__(self, product: Payment, model: LocalVolModel) -> None:
        super().__init__(product, model)
        self.value = product.amount * self.discount

    def chain_value(self) -> Value:
        return self.value

    def diffusion_value(self, resolution: float, unshifted: Contract | None = None) -> Value:
        return self.value

    def induction_value(self, resolution: float) -> Value:
        return self.value

    def gradient(self, resolution: float) -> Gradient:
        return Gradient()
