"""Which contract prices which product."""

from typing import Any

from mmotvol import products
from mmotvol.model.model import Model
from mmotvol.pricing.contracts import autocallable, barriers, european, exercise, running
from mmotvol.pricing.contracts.base import Contract

_CONTRACTS: dict[type, type[Contract]] = {
    products.European: european.EuropeanContract,
    products.Digital: european.DigitalContract,
    products.American: exercise.AmericanContract,
    products.Bermudan: exercise.BermudanContract,
    products.Barrier: barriers.BarrierContract,
    products.DoubleBarrier: barriers.BarrierContract,
    products.Asian: running.AsianContract,
    products.Lookback: running.LookbackContract,
    products.Cliquet: running.CliquetContract,
    products.VarianceSwap: running.VarianceSwapContract,
    products.Autocallable: autocallable.AutocallableContract,
    products.PathPayoff: running.PathPayoffContract,
}


def bind(product: Any, model: Model) -> Contract:
    """The contract of a product."""
    if isinstance(product, products.European) and product.payoff is not None:
        return european.PayoffContract(product, model)
    for kind, contract in _CONTRACTS.items():
        if isinstance(product, kind):
            return contract(product, model)
    raise TypeError(
        f"The product must come from mmotvol.products, such as European(100, 1.0), not {product!r}. "
        "A QuantLib instrument goes to to_quantlib().price."
    )
