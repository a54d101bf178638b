"""Which contract prices which product."""

import numpy as np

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
from mmotvol.products.terms import Product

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
_ON_OWN_FUTURE = (products.European, products.Digital, products.American, products.Bermudan, Payment)
"""These need only the future of their own expiry, so a strip of futures can price them."""
_SAME_FUTURE = 0.003
"""Expiries on one future agree on it within this share, as parity has it even from wide quotes."""


def bind(product: Product, model: LocalVolModel) -> Contract:
    """The contract of a product, or of the simpler one that it has become."""
    contract = own_contract(product, model)
    if (simpler := contract.simplified()) is not None:
        return bind(simpler, model)
    if model.curves.is_future and not isinstance(product, _ON_OWN_FUTURE):
        _check_one_future(contract)
    return contract


def _check_one_future(contract: Contract) -> None:
    curves = contract.curves
    futures = curves.forward(np.append(curves.times, contract.maturity).clip(max=contract.maturity))
    if np.ptp(futures) > _SAME_FUTURE * curves.spot:
        raise ValueError(
            f"This {type(contract.product).__name__} depends on a path, but the expiries up to its maturity "
            f"are on different futures, from {futures.min():.6g} to {futures.max():.6g}. Fit the options on "
            "its own future alone."
        )


def own_contract(product: Product, model: LocalVolModel) -> Contract:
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
