"""How precisely each quote is known."""

from dataclasses import dataclass

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.smile import Smile
from mmotvol.market.black import unit_vega
from mmotvol.market.quotes.targets import Targets

BASIS_POINT = 1e-4
TOLERANT_MULTIPLIER = 0.1
EXACT_MULTIPLIER = 3.0
"""In units of √T / vol, the multiplier that changes a density by about its own size."""
SMALLEST_PRICE = 1e-15
"""Unit prices are not resolved below this."""


@dataclass(frozen=True)
class Tolerances:
    """One entry per target, in unit prices.

    ``vega`` is per unit of vol. A quote is met within ``tolerance`` of its price: the half-spread where
    there is a ``has_spread``, the scatter of a smile that is noisy, else a basis point of vol.
    ``has_tolerance``
    marks the first two kinds. ``target_price`` is the price, or the nearest one without butterfly arbitrage.
    ``weight`` is the price penalty times the quote's weight, and ``multiplier_scale`` that of
    ``RobustPenalty``.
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
        return np.abs(prices - targets.price) > self.tolerance * (1 + 1e-9)


def quote_tolerances(targets: Targets, price_penalty: float) -> Tolerances:
    """The scales of a set of targets."""
    k = targets.log_moneyness
    std = targets.std
    root = np.sqrt(targets.maturity)
    vega = unit_vega(k, std) * root
    half = (targets.upper - targets.lower) / 2
    has_spread = half > BASIS_POINT * vega / 100
    noise = np.zeros(len(k))
    target_price = targets.price.copy()
    for rows in by_expiry(targets.maturity):
        if rows.stop - rows.start >= 3 and not has_spread[rows].any():
            smile = Smile(k[rows], targets.price[rows], std[rows])
            if smile.is_noisy():
                noise[rows] = smile.scatter() * vega[rows] / root[rows]
            else:
                target_price[rows] = smile.nearest_convex(BASIS_POINT * vega[rows])
    tolerance = np.maximum(np.where(has_spread, half, np.maximum(BASIS_POINT * vega, noise)), SMALLEST_PRICE)
    has_tolerance = has_spread | (noise > BASIS_POINT * vega)
    weight = np.maximum(price_penalty * targets.weight, 1e-12)
    return Tolerances(
        vega,
        has_spread,
        has_tolerance,
        tolerance,
        target_price,
        weight,
        np.where(has_tolerance, TOLERANT_MULTIPLIER, EXACT_MULTIPLIER) * targets.maturity / std,
    )
