"""Where a stochastic-local fit falls short of the local vol's, which is then the factor's doing."""

from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.result import Fit, FitResult
from mmotvol.calibration.shortfalls import MissedQuotesWarning
from mmotvol.market.black import BASIS_POINTS, implied_std

FEW_OUTSIDE = 0.002
"""Where the local vol misses quotes, twice as many more, up to this share, are the quotes' own doing."""
LEVERAGE_ERROR = 0.002
"""The mean relative error of vol that a leverage may add: 4 bp at a vol of 20%, or ten times the usual."""
EXPIRY_LEVERAGE_ERROR = 0.005
"""The same at any one expiry, whose error the quotes of the others would dilute."""
JUDGED_STDS = 3.5
"""Strikes further out depend on spots so rare that the leverage there is not fitted."""
_REMEDY = "Lower mixing, or use a factor with a lower vol of vol or a correlation nearer 0."


def newly_missed(local: Fit, prices: Floats) -> Bools:
    """The quotes that these prices miss, and the local vol's chain meets."""
    return local.tolerances.missed(local.market.targets, prices) & ~local.is_missed


def allowed_outside(local: Fit) -> float:
    return min(2 * int(local.is_missed.sum()), FEW_OUTSIDE * len(local.is_missed))


def chain_shortfalls(n_missed: int, local: Fit) -> Iterator[Warning]:
    """A warning if so many quotes that the local vol meets are more than a few."""
    if n_missed > allowed_outside(local):
        yield MissedQuotesWarning(
            f"The chain in spot and variance misses {n_missed:,} of the quotes that the local vol meets, so "
            f"the factor is in the way. {_REMEDY}"
        )


def leverage_shortfalls(result: FitResult, local: Fit) -> Iterator[Warning]:
    """A warning if the diffusion is far from the local vol's."""
    targets = result.market.targets
    stds = implied_std(targets.log_moneyness, result.diffusion_prices, targets.std)
    local_stds = implied_std(targets.log_moneyness, local.diffusion_prices, targets.std)
    is_judged = np.abs(targets.log_moneyness) < JUDGED_STDS * local_stds
    if not is_judged.any():
        return
    maturity = targets.maturity[is_judged]
    gaps = np.abs(np.nan_to_num(stds) - local_stds)[is_judged]
    shares = gaps / local_stds[is_judged]
    worst = max(by_expiry(maturity), key=lambda rows: shares[rows].mean())
    if shares.mean() > LEVERAGE_ERROR or shares[worst].mean() > EXPIRY_LEVERAGE_ERROR:
        errors = BASIS_POINTS * gaps / np.sqrt(maturity)
        yield ConvergenceWarning(
            "No leverage_ was found that fits this factor to the quotes. As a diffusion, from which exotics' "
            f"prices come, it is {errors.mean():,.0f} bp of vol from the local vol on average, and "
            f"{errors[worst].mean():,.0f} bp at {maturity[worst.start]:.3g} years. {_REMEDY}"
        )
