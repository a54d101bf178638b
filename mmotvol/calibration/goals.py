"""What the local vol is asked to match at each expiry, and how firmly."""

from dataclasses import dataclass

import numpy as np

from mmotvol._typing import Bools, Floats
from mmotvol.calibration.scales import Scales
from mmotvol.market.prepare import Targets
from mmotvol.model.chain import Chain, unit_prices
from mmotvol.model.discretise import by_expiry

WALL = 0.65
"""The share of the half-spread within which the local vol moves freely."""
EXACT = 0.02
"""The scale of a residual without a spread, in basis points of vol."""
NO_PULL = 1e30
BEND = 3.0
"""Beyond this many scales a residual's pull stops growing."""
_GUIDE_STDS = np.array([-6, -5, -4, -3, -2.25, -1.5, -0.75, 0, 0.75, 1.5, 2.25, 3, 4, 5, 6])


@dataclass(frozen=True)
class Goal:
    """One expiry's prices. All but ``log_moneyness`` is in units of log price.

    The loss is a smooth Huber function of (log price - ``centre``) / ``scale``, plus another of the
    distance outside [``low``, ``high``] over ``wall``. The first ``quoted`` rows are quotes.
    """

    expiry: float
    log_moneyness: Floats
    centre: Floats
    scale: Floats
    low: Floats
    high: Floats
    wall: Floats
    quoted: int

    @property
    def shaping(self) -> Bools:
        """The rows that give a price and not only a bound."""
        return self.scale < NO_PULL

    def _residuals(self, log_prices: Floats) -> tuple[Floats, Floats]:
        beyond = log_prices - np.minimum(np.maximum(log_prices, self.low), self.high)
        return (log_prices - self.centre) / self.scale, beyond / self.wall

    def loss(self, log_prices: Floats) -> float:
        first, second = self._residuals(log_prices)
        return float((np.hypot(BEND, first) + np.hypot(BEND, second) - 2 * BEND).sum()) * BEND

    def pull(self, log_prices: Floats, power: int = 1) -> tuple[Floats, Floats]:
        """The loss's slope, and its curvature (power 3) or that of a parabola above it (power 1)."""
        first, second = self._residuals(log_prices)
        near, far = BEND / np.hypot(BEND, first), BEND / np.hypot(BEND, second)
        slope = near * first / self.scale + far * second / self.wall
        curvature = near**power / self.scale**2 + (second != 0) * far**power / self.wall**2
        return slope, curvature


def quote_goals(targets: Targets, scales: Scales, prices: Floats | None = None) -> list[Goal]:
    """Goals at the quotes, or at a chain's ``prices`` for them, which are free of arbitrage."""
    centre = scales.aim if prices is None else np.maximum(prices, 1e-3 * scales.aim)
    room, firmness = scales.resolution, np.sqrt(scales.pull)
    # The forward equation loses digits far from the money, and its errors must not be chased.
    wing = 1 + (targets.log_moneyness / targets.std / 3.5) ** 8
    exact = EXACT * room * wing / np.minimum(scales.pull, 1.0)
    scale = np.where(scales.banded, (1.0 if prices is None else 0.3) * room / firmness, exact) / centre
    scale[targets.lower <= 0] = NO_PULL  # A zero bid says nothing but "not above the ask".
    lower = np.minimum(targets.price - WALL * room, centre)
    low = np.where(scales.spread & (targets.lower > 0), np.log(np.maximum(lower, 1e-300)), -1e9)
    high = np.where(scales.spread, np.log(np.maximum(targets.price + WALL * room, centre)), 1e9)
    wall = 0.1 * room / np.maximum(targets.price, centre) / np.minimum(scales.pull, firmness)
    columns = targets.log_moneyness, np.log(centre), scale, low, high, wall
    return [
        Goal(float(targets.maturity[rows.start]), *(c[rows] for c in columns), quoted=rows.stop - rows.start)
        for rows in by_expiry(targets.maturity)
    ]


def with_guides(goal: Goal, chain: Chain, std: float) -> Goal:
    """Add the chain's prices where there are no quotes, so that later expiries stay within reach."""
    shaping = goal.log_moneyness[goal.shaping]
    k = _GUIDE_STDS * std
    k = k[np.abs(k[:, None] - shaping).min(1, initial=np.inf) > 0.6 * std]
    prices = unit_prices(chain, goal.expiry, k)
    k, prices = k[prices > 1e-5 * std], prices[prices > 1e-5 * std]
    ones = np.ones(len(k))
    scale = 0.01 * (1 + np.log(0.5 * std / prices).clip(0))
    extra = k, np.log(prices), scale, -1e9 * ones, 1e9 * ones, ones
    present = goal.log_moneyness, goal.centre, goal.scale, goal.low, goal.high, goal.wall
    return Goal(goal.expiry, *map(np.concatenate, zip(present, extra, strict=True)), quoted=goal.quoted)
