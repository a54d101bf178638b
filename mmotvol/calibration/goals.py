"""What the local vol is asked to match at each expiry, and how firmly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._typing import Bools, Floats
from mmotvol.calibration.scales import Scales
from mmotvol.market.black import unit_price
from mmotvol.market.prepare import Targets
from mmotvol.model.chain import Chain, unit_prices
from mmotvol.model.discretise import by_expiry

FREE_SPREAD = 0.65
"""The share of the half-spread within which the local vol moves freely."""
EXACT = 0.012
"""The scale of a residual without a spread, in basis points of vol."""
LEEWAY = 0.05
NO_PULL = 1e30
BEND = 3.0
"""Beyond this many scales a residual's pull stops growing."""
_GUIDE_STDS = np.array([-6, -5, -4, -3, -2.25, -1.5, -0.75, 0, 0.75, 1.5, 2.25, 3, 4, 5, 6])


CENTRE, SCALE, LOW, HIGH, WALL = range(5)


@dataclass(frozen=True)
class Goal:
    """One expiry's prices as a ``table`` (5, m) in units of log price; the first ``quoted`` are quotes.

    The loss is a smooth Huber function of (log price - CENTRE) / SCALE, plus another of the distance
    outside [LOW, HIGH] over WALL. ``exact`` counts the quotes that have no spread or scatter.
    """

    expiry: float
    log_moneyness: Floats
    table: Floats
    quoted: int
    exact: int

    @cached_property
    def shaping(self) -> Bools:
        """The columns that give a price and not only a bound."""
        return self.table[SCALE] < NO_PULL

    @cached_property
    def span(self) -> tuple[float, float]:
        """The range of their strikes and the money."""
        k = self.log_moneyness[self.shaping]
        return float(k.min(initial=0)), float(k.max(initial=0))


def quote_goals(targets: Targets, scales: Scales, prices: Floats | None = None) -> list[Goal]:
    """Goals at the quotes, or at a chain's ``prices`` for them, which are free of arbitrage."""
    centre = scales.aim if prices is None else np.maximum(prices, 1e-3 * scales.aim)
    room, firmness = scales.resolution, np.sqrt(scales.pull)
    # The forward equation loses digits far from the money, and its errors must not be chased.
    wing = 1 + (targets.log_moneyness / targets.std / 3.5) ** 8
    exact = EXACT * room * wing / np.minimum(scales.pull, 1.0)
    scale = np.where(scales.banded, (1.0 if prices is None else 0.3) * room / firmness, exact) / centre
    scale[targets.lower <= 0] = NO_PULL  # A zero bid says nothing but "not above the ask".
    lower = np.minimum(targets.price - FREE_SPREAD * room, centre)
    low = np.where(scales.spread & (targets.lower > 0), np.log(np.maximum(lower, 1e-300)), -1e9)
    high = np.where(scales.spread, np.log(np.maximum(targets.price + FREE_SPREAD * room, centre)), 1e9)
    wall = 0.1 * room / np.maximum(targets.price, centre) / np.minimum(scales.pull, firmness)
    k, table = targets.log_moneyness, np.array([np.log(centre), scale, low, high, wall])
    return [
        Goal(
            float(targets.maturity[rows.start]),
            k[rows],
            table[:, rows].copy(),
            rows.stop - rows.start,
            int(np.count_nonzero(~scales.banded[rows])),
        )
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
    """Bound each expiry, where it has no quotes, by the later ones: prices cannot fall with time.

    A bound leaves some variance for the time in between: it is the later std times (t / T) ** LEEWAY.
    """
    bid = targets.lower > 0
    expiries, maturity = [goal.expiry for goal in goals], targets.maturity[bid]
    strikes, levels = targets.log_moneyness[bid], targets.std[bid] / maturity**LEEWAY
    starts, bounded = [*maturity.searchsorted(expiries).tolist(), len(maturity)], list(goals)
    k, level = np.empty(0), np.empty(0)
    for index in reversed(range(len(goals))):
        own, leeway = slice(*starts[index : index + 2]), expiries[index] ** LEEWAY
        edges = np.concatenate(([-np.inf], strikes[own], [np.inf]))
        right = edges.searchsorted(k)
        keep = (np.minimum(edges[right] - k, k - edges[right - 1]) > 0.4 * stds[index]) & (
            np.abs(k) < 3.5 * leeway * level
        )
        k, level = k[keep], level[keep]
        if len(k):
            spaced = np.unique(np.rint(2 / stds[index] * k), return_index=True)[1]
            k, level = k[spaced], level[spaced]
            high = np.log(unit_price(k, level * leeway))
            bounded[index] = _extended(goals[index], k, high, NO_PULL, -1e9, high, 0.03)
        k, level = np.concatenate((strikes[own], k)), np.concatenate((levels[own], level))
    return bounded


def _extended(goal: Goal, log_moneyness: Floats, *lines: Floats | float) -> Goal:
    present = len(goal.log_moneyness)
    table = np.empty((len(lines), present + len(log_moneyness)))
    table[:, :present] = goal.table
    for row, line in enumerate(lines):
        table[row, present:] = line
    return Goal(
        goal.expiry, np.concatenate((goal.log_moneyness, log_moneyness)), table, goal.quoted, goal.exact
    )
