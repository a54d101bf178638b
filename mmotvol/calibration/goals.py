"""What the local vol is asked to match at each expiry, and how firmly."""

from dataclasses import dataclass

import numpy as np

from mmotvol._typing import Bools, Floats
from mmotvol.calibration.scales import Scales
from mmotvol.market.black import unit_price
from mmotvol.market.prepare import Targets
from mmotvol.model.chain import Chain, unit_prices
from mmotvol.model.discretise import by_expiry

WALL = 0.65
"""The share of the half-spread within which the local vol moves freely."""
EXACT = 0.012
"""The scale of a residual without a spread, in basis points of vol."""
LEEWAY = 0.05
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
    scale = 0.01 * (1 + np.log(0.5 * std / prices).clip(0))
    return _extended(goal, k, np.log(prices), scale, -1e9, 1e9, 1.0)


def with_ceilings(goals: list[Goal], targets: Targets, stds: Floats) -> list[Goal]:
    """Bound each expiry, where it has no quotes, by the later ones: prices cannot fall with time."""
    groups, bounded = by_expiry(targets.maturity), list(goals)
    # A bound leaves some variance for the time in between: the later std, times (t / T) ** LEEWAY.
    k, level = np.empty(0), np.empty(0)
    for index in reversed(range(len(goals))):
        goal, rows = goals[index], groups[index]
        bid = targets.lower[rows] > 0
        own_k, own_level = goal.log_moneyness[bid], targets.std[rows][bid] / goal.expiry**LEEWAY
        edges = np.concatenate(([-np.inf], own_k, [np.inf]))
        right = edges.searchsorted(k)
        far = np.minimum(edges[right] - k, k - edges[right - 1]) > 0.4 * stds[index]
        k, level = k[far], level[far]
        near = np.flatnonzero(np.abs(k) < 3.5 * level * goal.expiry**LEEWAY)
        if len(near):
            near = near[np.unique(np.rint(2 * k[near] / stds[index]), return_index=True)[1]]
            high = np.log(unit_price(k[near], level[near] * goal.expiry**LEEWAY))
            bounded[index] = _extended(goal, k[near], high, NO_PULL, -1e9, high, 0.03)
        k, level = np.concatenate((k, own_k)), np.concatenate((level, own_level))
    return bounded


def _extended(goal: Goal, *columns: Floats | float) -> Goal:
    present = goal.log_moneyness, goal.centre, goal.scale, goal.low, goal.high, goal.wall
    joined = map(np.concatenate, zip(present, np.broadcast_arrays(*columns), strict=True))
    return Goal(goal.expiry, *joined, quoted=goal.quoted)  # type: ignore[misc]
