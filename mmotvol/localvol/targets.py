"""What the local vol is asked to match at each expiry, and how firmly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.black import unit_price
from mmotvol.market.quotes.targets import Targets

LEEWAY = 0.05
NO_WEIGHT = 1e30
BEND = 3.0
"""Beyond this many scales a residual's pull stops growing."""


CENTRE, SCALE, LOW, HIGH, WALL = range(5)


@dataclass(frozen=True)
class SliceTarget:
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
        return self.table[SCALE] < NO_WEIGHT

    @cached_property
    def span(self) -> tuple[float, float]:
        """The range of their strikes and the money."""
        k = self.log_moneyness[self.shaping]
        return float(k.min(initial=0)), float(k.max(initial=0))


def with_calendar_bounds(
    slice_targets: list[SliceTarget], targets: Targets, stds: Floats
) -> list[SliceTarget]:
    """Bound each expiry, where it has no quotes, by the later ones: prices cannot fall with time.

    A bound leaves some variance for the time in between: it is the later std times (t / T) ** LEEWAY.
    """
    bid = targets.lower > 0
    expiries = [slice_target.expiry for slice_target in slice_targets]
    maturity = targets.maturity[bid]
    strikes = targets.log_moneyness[bid]
    levels = targets.std[bid] / maturity**LEEWAY
    starts = [*maturity.searchsorted(expiries).tolist(), len(maturity)]
    bounded = list(slice_targets)
    k = np.empty(0)
    level = np.empty(0)
    for index in reversed(range(len(slice_targets))):
        own = slice(*starts[index : index + 2])
        leeway = expiries[index] ** LEEWAY
        edges = np.concatenate(([-np.inf], strikes[own], [np.inf]))
        right = edges.searchsorted(k)
        keep = (np.minimum(edges[right] - k, k - edges[right - 1]) > 0.4 * stds[index]) & (
            np.abs(k) < 3.5 * leeway * level
        )
        k = k[keep]
        level = level[keep]
        if len(k):
            spaced = np.unique(np.rint(2 / stds[index] * k), return_index=True)[1]
            k = k[spaced]
            level = level[spaced]
            high = np.log(unit_price(k, level * leeway))
            bounded[index] = extended(slice_targets[index], k, high, NO_WEIGHT, -1e9, high, 0.03)
        k = np.concatenate((strikes[own], k))
        level = np.concatenate((levels[own], level))
    return bounded


def extended(slice_target: SliceTarget, log_moneyness: Floats, *lines: Floats | float) -> SliceTarget:
    present = len(slice_target.log_moneyness)
    table = np.empty((len(lines), present + len(log_moneyness)))
    table[:, :present] = slice_target.table
    for row, line in enumerate(lines):
        table[row, present:] = line
    return SliceTarget(
        slice_target.expiry,
        np.concatenate((slice_target.log_moneyness, log_moneyness)),
        table,
        slice_target.quoted,
        slice_target.exact,
    )
