"""Piecewise linear functions of the level, and their concave envelopes.

Forwards turn cash into any straight line in the level. So the least cash that covers a payoff is its concave
envelope at the present level, and the forward position is that envelope's slope.
"""

from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, helper

HIGHEST = 1e9
"""A portfolio covers the payoff up to this level. Any higher, and rounding there would show at the money."""
LOWEST = 1 / HIGHEST
"""A portfolio covers the payoff down to this level."""
SAME_LEVEL = 1e-8
"""Closer nodes are one, since a butterfly between them would be all rounding."""
FAR_LEVELS = np.logspace(-9, 9, 19)
"""Levels a power of ten apart, since extreme models put a little mass far away."""
BODY_STDS = 8.0
"""Near the money, levels are spread over this many standard deviations on each side."""


class Polygon(NamedTuple):
    """A piecewise linear function, with ``values`` at its rising ``levels``."""

    levels: Floats
    values: Floats

    def __call__(self, levels: Floats | float) -> Floats:
        return np.asarray(np.interp(levels, self.levels, self.values))

    def slope(self, levels: Floats | float) -> Floats:
        """The slope to the right of each level."""
        piece = np.searchsorted(self.levels[1:-1], levels, side="right")
        return (np.diff(self.values) / np.diff(self.levels))[piece]


class Polygons(NamedTuple):
    """Several polygons end to end: the i-th has the corners from ``starts[i]`` to ``starts[i + 1]``."""

    starts: Ints
    levels: Floats
    values: Floats

    def split(self) -> list[Polygon]:
        return [
            Polygon(*part) for part in np.split(np.array([self.levels, self.values]), self.starts[1:-1], 1)
        ]


class Tangents(NamedTuple):
    """Concave envelopes' values and slopes at given levels, and the ends ``low`` and ``high`` of each piece.

    ``payoff`` is the mean of the payoff alone under the martingale move from the level to those two ends.
    """

    value: Floats
    slope: Floats
    low: Floats
    high: Floats
    payoff: Floats


def calls(strikes: Floats, quantities: Floats) -> Polygon:
    """What a portfolio of calls with rising strikes pays."""
    is_held = quantities != 0
    levels = np.r_[0.0, strikes[is_held], HIGHEST]
    slopes = np.r_[0.0, np.cumsum(quantities[is_held])]
    return Polygon(levels, np.r_[0.0, np.cumsum(slopes * np.diff(levels))])


def body_levels(std: float, count: int) -> Floats:
    """Levels around 1 for a law with this standard deviation of the log, closest at the money."""
    end = np.arcsinh(BODY_STDS)
    return np.exp(std * np.sinh(np.linspace(-end, end, count))).clip(LOWEST, HIGHEST)


def distinct(*levels: Floats) -> Floats:
    """All these levels in order, without near repeats."""
    merged = np.unique(np.concatenate(levels))
    return merged[np.diff(merged, prepend=-1.0) > SAME_LEVEL * np.maximum(merged, 1.0)]


def concave_envelope(levels: Floats, values: Floats) -> Polygon:
    """The least concave function above some points, which may be in any order and share a level."""
    order = np.argsort(levels, kind="stable")
    hull = np.empty((3, len(levels)))
    size = _fill_hull(levels[order], values[order], hull)
    return Polygon(hull[0, :size], hull[1, :size])


def tangents(payoffs: Polygons, options: Polygon, at: Floats) -> Tangents:
    """The concave envelope of each payoff less the options, at its own level in ``at``."""
    found = np.empty((len(Tangents._fields), len(at)))
    hull = np.empty((3, np.diff(payoffs.starts).max() + len(options.levels)))
    _fill_tangents(*payoffs, *options, np.ascontiguousarray(at), hull, found)
    return Tangents(*found)


@helper
def _push(hull: Floats, size: int, level: float, value: float, payoff: float) -> int:
    """Add a point on the right of a hull, whose rows are the level, the value and the payoff."""
    if size and level <= hull[0, size - 1]:
        if value <= hull[1, size - 1]:
            return size
        size -= 1
    while size > 1:
        last = size - 1
        rise_before = (hull[1, last] - hull[1, last - 1]) * (level - hull[0, last])
        rise_after = (value - hull[1, last]) * (hull[0, last] - hull[0, last - 1])
        if rise_before > rise_after:
            break
        size -= 1
    hull[0, size] = level
    hull[1, size] = value
    hull[2, size] = payoff
    return size + 1


@helper
def _on_piece(levels: Floats, values: Floats, right: int, level: float) -> float:
    share = (level - levels[right - 1]) / (levels[right] - levels[right - 1])
    return values[right - 1] + share * (values[right] - values[right - 1])


@compiled("vector vector matrix!")
def _fill_hull(levels: Floats, values: Floats, hull: Floats) -> int:
    size = 0
    for i in range(len(levels)):
        size = _push(hull, size, levels[i], values[i], 0.0)
    return size


@compiled("ints vector vector vector vector vector matrix! matrix!")
def _fill_tangents(
    starts: Ints,
    levels: Floats,
    payoffs: Floats,
    strikes: Floats,
    options: Floats,
    at: Floats,
    hull: Floats,
    found: Floats,
) -> None:
    for row in range(len(at)):
        size = 0
        k = 1
        for i in range(starts[row], starts[row + 1]):
            while k < len(strikes) - 1 and strikes[k] < levels[i]:
                if i > starts[row]:
                    payoff = _on_piece(levels, payoffs, i, strikes[k])
                    size = _push(hull, size, strikes[k], payoff - options[k], payoff)
                k += 1
            shortfall = payoffs[i] - _on_piece(strikes, options, k, levels[i])
            size = _push(hull, size, levels[i], shortfall, payoffs[i])
        right = 1
        while right < size - 1 and hull[0, right] <= at[row]:
            right += 1
        found[0, row] = _on_piece(hull[0], hull[1], right, at[row])
        found[1, row] = (hull[1, right] - hull[1, right - 1]) / (hull[0, right] - hull[0, right - 1])
        found[2, row] = hull[0, right - 1]
        found[3, row] = hull[0, right]
        found[4, row] = _on_piece(hull[0], hull[2], right, at[row])
