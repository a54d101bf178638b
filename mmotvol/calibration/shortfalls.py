"""The warnings of a fit that fell short."""

import warnings

from sklearn.exceptions import ConvergenceWarning

from mmotvol.calibration.result import Fit
from mmotvol.market.black import BASIS_POINTS

MISSES_GROWTH = 1.2
FEW_MISSES = 0.003
"""A chain on another lattice misses a few other quotes: a factor of the old misses, and a share of all."""


class MissedQuotesWarning(ConvergenceWarning):
    """The solver converged, but no arbitrage-free model near the quotes meets them all."""


def count_missed(result: Fit) -> int:
    """Of the quotes that were used."""
    return int(result.tolerances.missed(result.market.targets, result.model.constraints.price).sum())


def usual_misses(result: Fit) -> float:
    """How many a shifted model may miss before that is news to a user who has this fit."""
    return MISSES_GROWTH * count_missed(result) + FEW_MISSES * len(result.market.targets)


def warn_of_shortfalls(result: Fit, accepted_misses: float = 0) -> None:
    """It points at the caller of the estimator's method."""
    n_missed = count_missed(result)
    count = f"{n_missed:,} of {len(result.market.targets):,} quotes"
    if not result.converged:
        message = f"The solver did not converge, and misses {count}. Raise max_iter or lower price_penalty."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif n_missed > accepted_misses:
        message = f"The fit misses {count}. See report_[report_.note != ''] and arbitrage_."
        warnings.warn(message, MissedQuotesWarning, stacklevel=3)
    if not result.local_vol_converged:
        message = (
            "The fit of local_vol_ stopped short of its optimum, and as a diffusion it is up to "
            f"{result.local_vol.max_error * BASIS_POINTS:,.1f} bp of vol from the quotes. Compare "
            "diffusion_vol with market_vol in report_, and lower price_penalty if the quotes are rough."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
