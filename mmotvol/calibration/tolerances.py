"""How precisely each quote is known."""

from dataclasses import dataclass

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.smile import Smile
from mmotvol.market.black import unit_vega
from mmotvol.market.quotes.targets import Targets

BASIS_POINT = 1e-4
BANDED_FORCE, EXACT_FORCE = 0.1, 3.0
"""In units of √T / vol, the multiplier that changes a density by about its own size."""
SMALLEST_PRICE = 1e-15
"""Unit prices are not resolved below this."""


@dataclass(frozen=True)
class Scales:
    """One entry per target, in unit prices.

    ``vega`` is per unit of vol. A quote is met within ``resolution`` of its price: the half-spread where
    there is a ``spread``, the scatter of a smile that is noisy, else a basis point of vol. ``banded``
    marks the first two kinds. ``aim`` is the price, or the nearest one without butterfly arbitrage.
    ``pull`` is the price penalty times the quote's weight, and ``force`` that of ``RobustPenalty``.
    """

    vega: Floats
    spread: Bools
    banded: Bools
    resolution: Floats
    aim: Floats
    pull: Floats
    force: Floats

    def missed(self, targets: Targets, prices: Floats) -> Bools:
        """Which quotes these prices do not meet."""
        return np.abs(prices - targets.price) > self.resolution * (1 + 1e-9)


def quote_scales(targets: Targets, price_penalty: float) -> Scales:
    """The scales of a set of targets."""
    k, std, root = targets.log_moneyness, targets.std, np.sqrt(targets.maturity)
    vega = unit_vega(k, std) * root
    half = (targets.upper - targets.lower) / 2
    spread = half > BASIS_POINT * vega / 100
    noise, aim = np.zeros(len(k)), targets.price.copy()
    for rows in by_expiry(targets.maturity):
        if rows.stop - rows.start >= 3 and not spread[rows].any():
            smile = Smile(k[rows], targets.price[rows], std[rows])
            if smile.is_noisy():
                noise[rows] = smile.scatter() * vega[rows] / root[rows]
            else:
                aim[rows] = smile.nearest_convex(BASIS_POINT * vega[rows])
    resolution = np.maximum(np.where(spread, half, np.maximum(BASIS_POINT * vega, noise)), SMALLEST_PRICE)
    banded = spread | (noise > BASIS_POINT * vega)
    pull = np.maximum(price_penalty * targets.weight, 1e-12)
    return Scales(
        vega,
        spread,
        banded,
        resolution,
        aim,
        pull,
        np.where(banded, BANDED_FORCE, EXACT_FORCE) * targets.maturity / std,
    )
