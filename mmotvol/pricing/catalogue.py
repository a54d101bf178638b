"""Which contract prices which product, and the options that pricing takes."""

from dataclasses import dataclass
from typing import Any

from mmotvol import products
from mmotvol.model.draws import entropy_of
from mmotvol.model.model import Model
from mmotvol.model.sampling import check_count
from mmotvol.pricing import autocall, barriers, european, exercise, running, terms
from mmotvol.pricing.contract import Contract
from mmotvol.pricing.montecarlo import GROUPS
from mmotvol.pricing.pathwise import Diffusion

N_PATHS = 2**17
FEWEST_PATHS = 1024
RESOLUTIONS = 0.25, 16.0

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
    products.Autocallable: autocall.Note,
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


@dataclass(frozen=True)
class Effort:
    """How finely to work: the paths, their seed, and a multiple of the induction's nodes and steps."""

    n_paths: int
    entropy: int
    resolution: float

    def diffusion(self, contract: Contract) -> Diffusion:
        return Diffusion(contract.model, contract.paths(), self.n_paths, self.entropy, self.resolution)


def check_effort(n_paths: Any, random_state: Any, resolution: Any) -> Effort:
    """The count of paths is rounded up to whole antithetic pairs in each group."""
    count = check_count("n_paths", n_paths)
    if count < FEWEST_PATHS:
        raise ValueError(f"n_paths must be at least {FEWEST_PATHS} for a standard error, not {count}.")
    return Effort(count + -count % (2 * GROUPS), entropy_of(random_state), check_resolution(resolution))


def check_resolution(resolution: Any) -> float:
    low, high = RESOLUTIONS
    if not low <= terms.finite("resolution", resolution) <= high:
        raise ValueError(f"resolution must be from {low:g} to {high:g}, not {resolution!r}.")
    return float(resolution)
