"""How finely a product is priced: the options that pricing takes, checked."""

from dataclasses import dataclass
from typing import Any

from mmotvol._base import checks
from mmotvol.model.paths.draws import entropy_of
from mmotvol.pricing.engines.montecarlo import GROUPS

METHODS = ("chain", "induction", "monte_carlo")
N_PATHS = 2**17
"""A power of two, as Sobol points need, that brings a one-year Asian's standard error below 1 bp of spot."""
FEWEST_PATHS = 1024
"""That is about nine antithetic pairs for each control variate. With fewer, the regression fits noise."""
LOWEST_RESOLUTION = 0.25
"""At this, a product's dates can be a single step apart."""
HIGHEST_RESOLUTION = 16.0
"""This is 256 times the usual work."""


@dataclass(frozen=True)
class Effort:
    """The count of paths, their seed, the multiple of the usual nodes and time steps, and any ``method``."""

    n_paths: int
    entropy: int
    resolution: float
    method: str | None = None
    sobol: bool = False
    verbose: bool = False

    def bar(self, label: str) -> str | None:
        """The label of a progress bar, if any is shown."""
        return label if self.verbose else None


def check_effort(
    n_paths: Any,
    random_state: Any,
    resolution: Any,
    method: Any = None,
    sobol: Any = False,
    verbose: Any = False,
) -> Effort:
    return Effort(
        n_paths=_check_n_paths(n_paths),
        entropy=entropy_of(random_state),
        resolution=check_resolution(resolution),
        method=None if method is None else checks.choice("method", method, *METHODS),
        sobol=checks.flag("sobol", sobol),
        verbose=bool(verbose),
    )


def _check_n_paths(n_paths: Any) -> int:
    """The count of paths, rounded up to whole antithetic pairs in each group."""
    count = checks.check_count("n_paths", n_paths)
    if count < FEWEST_PATHS:
        raise ValueError(f"n_paths must be at least {FEWEST_PATHS} for a standard error, not {count}.")
    shortfall = -count % (2 * GROUPS)
    return count + shortfall


def check_resolution(resolution: Any) -> float:
    if not LOWEST_RESOLUTION <= checks.finite("resolution", resolution) <= HIGHEST_RESOLUTION:
        raise ValueError(
            f"resolution must be from {LOWEST_RESOLUTION:g} to {HIGHEST_RESOLUTION:g}, not {resolution!r}."
        )
    return float(resolution)
