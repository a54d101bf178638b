"""The warnings of a fit that fell short."""

from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from mmotvol.calibration.result import FitResult
from mmotvol.market.black import BASIS_POINTS

FEW_MISSED = 0.02
"""A large option chain has some stale or too tight quotes. So small a share is left to ``report_``."""


class MissedQuotesWarning(ConvergenceWarning):
    """The solver converged, but no arbitrage-free model near the quotes meets them all."""


def shortfalls(result: FitResult, arbitrage: str | None = None) -> Iterator[Warning]:
    """An ``arbitrage`` that a shift created explains any misses."""
    missed = result.is_missed
    count = f"{np.count_nonzero(missed):,} of {len(missed):,} quotes"
    if arbitrage:
        yield MissedQuotesWarning(
            f"The shift creates arbitrage: {arbitrage}. The model has none, and misses {count}."
        )
    if not result.converged:
        yield ConvergenceWarning(
            f"The solver did not converge, and misses {count}. Raise max_iter or lower price_penalty."
        )
    elif missed.mean() > FEW_MISSED and not arbitrage:
        yield MissedQuotesWarning(f"The fit misses {count}. See report_[report_.note != ''] and arbitrage_.")
    if not result.local_vol_converged:
        yield ConvergenceWarning(
            "The fit of local_vol_ stopped short of its optimum, and as a diffusion it is up to "
            f"{result.local_vol.max_error * BASIS_POINTS:,.1f} bp of vol from the quotes. Compare "
            "diffusion_vol with market_vol in report_, and lower price_penalty if the quotes are rough."
        )
