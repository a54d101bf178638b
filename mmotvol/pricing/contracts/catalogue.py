"""Which contract prices which product."""

from typing import Any

from mmotvol import products
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.asian import AsianContract
from mmotvol.pricing.contracts.autocallable import AutocallableContract
from mmotvol.pricing.contracts.barriers import BarrierContract, DoubleBarrierContract
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.cliquet import CliquetContract
from mmotvol.pricing.contracts.european import DigitalContract, EuropeanContract, EuropeanPayoffContract
from mmotvol.pricing.contracts.exercise import AmericanContract, BermudanContract
from mmotvol.pricing.contracts.lookback import LookbackContract
from mmotvol.pricing.contracts.path_payoff import PathPayoffContract
from mmotvol.pricing.contracts.variance_swap import VarianceSwapContract

_CONTRACTS: dict[type, type[Contract]] = {
    products.European: EuropeanContract,
    products.Digital: DigitalContract,
    products.American: AmericanContract,
    products.Bermudan: BermudanContract,
    products.Barrier: BarrierContract,
    products.DoubleBarrier: DoubleBarrierContract,
    products.Asian: AsianContract,
    products.Lookback: LookbackContract,
    products.Cliquet: CliquetContract,
    products.VarianceSwap: VarianceSwapContract,
    products.Autocallable: AutocallableContract,
    products.PathPayoff: PathPayoffContract,
}


def bind(product: Any, model: Model) -> Contract:
    """The contract of a product."""
    if isinstance(product, products.European) and product.payoff is not None:
        return EuropeanPayoffContract(product, model)
    for kind, contract in _CONTRACTS.items():
        if isinstance(product, kind):
            return contract(product, model)
    raise TypeError(
        f"The product must come from mmotvol.products, such as European(100, 1.0), not {product!r}. "
        "A QuantLib instrument goes to to_quantlib().price."
    )
