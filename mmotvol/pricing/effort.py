"""How finely a product is priced: the options that pricing takes, checked."""

from dataclasses import dataclass
from typing import Any

from mmotvol._base import checks
from mmotvol._base.checks import check_count
from mmotvol.model.draws import entropy_of
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.engines.diffusion import Diffusion
from mmotvol.pricing.engines.montecarlo import GROUPS

N_PATHS = 2**17
FEWEST_PATHS = 1024
RESOLUTIONS = 0.25, 16.0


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
    if not low <= checks.finite("resolution", resolution) <= high:
        raise ValueError(f"resolution must be from {low:g} to {high:g}, not {resolution!r}.")
    return float(resolution)
