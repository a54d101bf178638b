"""Which contract prices which product."""

from typing import Any

from mmotvol import products
from mmotvol.model.model import Model
from mmotvol.pricing.contracts import autocallable, barriers, european, exercise, running
from mmotvol.pricing.contracts.base import Contract

_CONTRACTS: dict[type, type[Contract]] = {
    products.European: european.OneDate,
    products.Digital: european.CashOrNothing,
    products.American: exercise.AnyTime,
    products.Bermudan: exercise.OnDates,
    products.Barrier: barriers.Knock,
    products.DoubleBarrier: barriers.Knock,
    products.Asian: running.Average,
    products.Lookback: running.Extreme,
    products.Cliquet: running.Ratchet,
    products.VarianceSwap: running.Variance,
    products.Autocallable: autocallable.Note,
    products.PathPayoff: running.AnyPath,
}


def bind(product: Any, model: Model) -> Contract:
    """The contract of a product."""
    if isinstance(product, products.European) and product.payoff is not None:
        return european.AnyPayoff(product, model)
    for kind, contract in _CONTRACTS.items():
        if isinstance(product, kind):
            return contract(product, model)
    raise TypeError(
        f"The product must come from mmotvol.products, such as European(100, 1.0), not {product!r}. "
        "A QuantLib instrument goes to to_quantlib().price."
    )
