"""Which contract prices which product."""

from typing import Any

from mmotvol import products
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.pricing.contracts.barriers.autocallable import AutocallableContract
from mmotvol.pricing.contracts.barriers.options import BarrierContract, DoubleBarrierContract
from mmotvol.pricing.contracts.barriers.touches import DoubleNoTouchContract, OneTouchContract
from mmotvol.pricing.contracts.base import Contract, Payment
from mmotvol.pricing.contracts.european import DigitalContract, EuropeanContract, EuropeanPayoffContract
from mmotvol.pricing.contracts.exercise import AmericanContract, BermudanContract
from mmotvol.pricing.contracts.fixings.asian import AsianContract
from mmotvol.pricing.contracts.fixings.cliquet import CliquetContract
from mmotvol.pricing.contracts.fixings.forward_start import ForwardStartContract
from mmotvol.pricing.contracts.fixings.lookback import LookbackContract
from mmotvol.pricing.contracts.fixings.path_payoff import PathPayoffContract
from mmotvol.pricing.contracts.fixings.variance_swap import VarianceSwapContract
from mmotvol.pricing.contracts.payment import PaymentContract

_CONTRACTS: dict[type, type[Contract]] = {
    products.European: EuropeanContract,
    products.Digital: DigitalContract,
    products.American: AmericanContract,
    products.Bermudan: BermudanContract,
    products.Barrier: BarrierContract,
    products.DoubleBarrier: DoubleBarrierContract,
    products.OneTouch: OneTouchContract,
    products.DoubleNoTouch: DoubleNoTouchContract,
    products.ForwardStart: ForwardStartContract,
    products.Asian: AsianContract,
    products.Lookback: LookbackContract,
    products.Cliquet: CliquetContract,
    products.VarianceSwap: VarianceSwapContract,
    products.Autocallable: AutocallableContract,
    products.PathPayoff: PathPayoffContract,
    Payment: PaymentContract,
}


def bind(product: Any, model: LocalVolModel) -> Contract:
    """The contract of a product, or of the simpler one that it has become."""
    contract = own_contract(product, model)
    simpler = contract.simplified()
    return contract if simpler is None else bind(simpler, model)


def own_contract(product: Any, model: LocalVolModel) -> Contract:
    """The contract of a product as it is written."""
    if isinstance(product, products.European) and product.payoff is not None:
        return EuropeanPayoffContract(product, model)
    for kind, contract in _CONTRACTS.items():
        if isinstance(product, kind):
            return contract(product, model)
    if isinstance(product, products.Book):
        raise TypeError("price takes one product. For the values of a Book, use risk.")
    raise TypeError(
        f"The product must come from mmotvol.products, such as European(100, 1.0), not {product!r}. "
        "A QuantLib instrument goes to to_quantlib().price."
    )
