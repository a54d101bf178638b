"""How precisely each quote is known."""

from dataclasses import dataclass

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.smile import Smile
from mmotvol.market.black import unit_vega
from mmotvol.market.quotes.targets import Targets

BASIS_POINT = 1e-4
SPREAD_RESOLUTION = 100
"""A half-spread below a basis point of vol over this is no spread: exact quotes are held as closely."""
TOLERANT_MULTIPLIER = 0.1
"""The multiplier scale of a quote with a tolerance, in √T / vol. At 1 a density changes by its own size."""
EXACT_MULTIPLIER = 3.0
"""That of an exact quote, which may reshape the density and not only nudge it."""
SMALLEST_PRICE = 1e-15
"""The least tolerance. Unit prices are differences of numbers near 1, so less than this is rounding."""
SMALLEST_WEIGHT = 1e-12
"""Weights are divided by, and this one is already as good as none."""
STUB_BID_FACTOR = 1.5
"""A price is kept inside a spread by a share of it, but above a stub's bid by no more than this factor."""
ROUNDING = 1e-9
"""As a share of the tolerance, so that a price at the very bid or ask counts as inside."""


@dataclass(frozen=True)
class Tolerances:
    """One entry per target. Prices are unit prices.

    Attributes
    ----------
    vega
        The price's derivative in the vol.
    has_spread
        Whether the quote has a bid and an ask that differ.
    has_tolerance
        Whether it has a spread, or the scatter of a noisy smile. The others are called exact.
    tolerance
        The quote is met within this of its price: the half-spread, the scatter, or a basis point of vol.
    target_price
        Its price, or the nearest one without butterfly arbitrage.
    weight
        The price penalty times the quote's weight.
    multiplier_scale
        That of ``RobustPenalty``.
    """

    vega: Floats
    has_spread: Bools
    has_tolerance: Bools
    tolerance: Floats
    target_price: Floats
    weight: Floats
    multiplier_scale: Floats

    def missed(self, targets: Targets, prices: Floats) -> Bools:
        """Which quotes these prices do not meet."""
        return np.abs(prices - targets.price) > self.tolerance * (1 + ROUNDING)


def quote_tolerances(targets: Targets, price_penalty: float, variance_times: Floats) -> Tolerances:
    """Vols are in calendar time, like the ``targets``. The multipliers act in their ``variance_times``."""
    vega = unit_vega(targets.log_moneyness, targets.std) * np.sqrt(targets.maturity)
    basis_point = BASIS_POINT * vega
    half_spread = (targets.upper - targets.lower) / 2
    has_spread = half_spread > basis_point / SPREAD_RESOLUTION
    scatter, target_price = _read_smiles(targets, has_spread, vega)
    has_tolerance = has_spread | (scatter > basis_point)
    tolerance = np.where(has_spread, half_spread, np.maximum(basis_point, scatter))
    multiplier = np.where(has_tolerance, TOLERANT_MULTIPLIER, EXACT_MULTIPLIER)
    return Tolerances(
        vega=vega,
        has_spread=has_spread,
        has_tolerance=has_tolerance,
        tolerance=np.maximum(tolerance, SMALLEST_PRICE),
        target_price=target_price,
        weight=np.maximum(price_penalty * targets.weight, SMALLEST_WEIGHT),
        multiplier_scale=multiplier * variance_times / targets.std,
    )


def _read_smiles(targets: Targets, has_spread: Bools, vega: Floats) -> tuple[Floats, Floats]:
    """Each price's scatter and its target. A smile without spreads has scatter if noisy, else is mended."""
    scatter = np.zeros(len(targets))
    target_price = targets.price.copy()
    for rows in by_expiry(targets.maturity):
        has_butterfly = rows.stop - rows.start >= 3
        if not has_butterfly or has_spread[rows].any():
            continue
        smile = Smile(targets.log_moneyness[rows], targets.price[rows], targets.std[rows])
        if smile.is_noisy():
            scatter[rows] = smile.scatter() * vega[rows] / np.sqrt(targets.maturity[rows])
        else:
            target_price[rows] = smile.nearest_convex(BASIS_POINT * vega[rows])
    return scatter, target_price
