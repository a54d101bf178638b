"""Polygons that lie just above functions which can only be evaluated, such as a user's payoff."""

from collections.abc import Callable

import numpy as np

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.pricing.bounds.polygons import Polygon, Polygons

Function = Callable[[Ints, Floats], Floats]
"""The values of several functions, given which is meant at each level."""
Allowance = Callable[[Ints, Floats, Floats, Bools], Floats]
"""How far from straight cells may be, given the function of each, the levels and values (2, n) at their ends,
and whether each may hold a kink."""

BEND = 5e-6
"""A cell may be this share of 1 + |payoff| from straight, which is about what tracing adds to a bound."""
FAR_BEND = 0.01
"""``BEND`` grows with the square of the move, up to this. So little mass goes far that it costs nothing."""
KINK_BEND = 1e-7
"""The allowance at a kink, which takes only a few splits to reach at any distance."""
KINK_CONTRAST = 100.0
"""A third of a cell that bends this many times as much as another third holds a kink, and not a curve."""
KINK_WIDTH = 1e-5
"""A cell narrower than this share of its level marks a kink, since tracing leaves none on a curve."""
KINK_DECIMALS = 5
"""Tracing leaves a cluster of cells at each kink, and rounding to these decimals makes it one."""
FARTHEST_KINK = 3.0
"""Kinks count up to this |log level|. No strike is listed further out."""
THIRDS = np.array([[1 / 3], [2 / 3]])
"""Where a cell is tested. A step in its very centre would look straight at the midpoint."""
LIFT = 3.0
"""A cell is lifted by this times its bend: a kink or jump shows a third of its height at ``THIRDS``."""
NARROWEST_CELL = 1e-9
"""Splitting stops at this share of the level, since a jump never looks straight."""
MAX_CELLS = 4_000_000
"""The most cells under test at once, in about twenty arrays. A payoff that needs more may never settle."""


def trace_payoffs(payoffs: Function, first_levels: Floats, starts: Floats) -> Polygons:
    """Trace payoffs that are in scales, each most closely near its own level in ``starts``."""

    def allowance(which: Ints, levels: Floats, values: Floats, is_kinked: Bools) -> Floats:
        move = np.maximum(levels[0] / starts[which], starts[which] / levels[1])
        share = np.where(is_kinked, KINK_BEND, (BEND * move**2).clip(BEND, FAR_BEND))
        return share * (1 + np.abs(values).min(0))

    return trace(payoffs, first_levels, allowance)


def trace(function: Function, first_levels: Floats, allowance: Allowance) -> Polygons:
    """Split the cells between each row of ``first_levels`` until they are straight, and lift them."""
    count, width = first_levels.shape
    first_levels = np.sort(first_levels)
    first_values = function(np.repeat(np.arange(count), width), first_levels.ravel()).reshape(count, width)
    is_cell = np.diff(first_levels) > 0
    which = np.nonzero(is_cell)[0]
    levels = np.stack([first_levels[:, :-1][is_cell], first_levels[:, 1:][is_cell]])
    values = np.stack([first_values[:, :-1][is_cell], first_values[:, 1:][is_cell]])
    settled: list[tuple[Ints, Floats, Floats]] = []
    while len(which):
        if len(which) > MAX_CELLS:
            raise ValueError("The payoff is too rough to bound: it has too many jumps, or is random.")
        widths = levels[1] - levels[0]
        inner_levels = levels[0] + THIRDS * widths
        inner_values = function(np.tile(which, 2), inner_levels.ravel()).reshape(2, -1)
        bends = np.abs(inner_values - values[0] - THIRDS * (values[1] - values[0])).max(0)
        least_of_three = np.repeat(bends.reshape(-1, 3).min(1), 3) if settled else 0.0
        is_straight = bends <= allowance(which, levels, values, bends > KINK_CONTRAST * least_of_three)
        is_done = is_straight | (widths < NARROWEST_CELL * levels[1])
        highest = np.maximum(values.max(0), inner_values.max(0))
        lifted = np.where(is_straight, values + LIFT * bends, highest)
        settled.append((which[is_done], levels[:, is_done], lifted[:, is_done]))
        which = np.repeat(which[~is_done], 3)
        levels = _in_three(levels[:, ~is_done], inner_levels[:, ~is_done])
        values = _in_three(values[:, ~is_done], inner_values[:, ~is_done])
    return _joined(*(np.concatenate(part, axis=-1) for part in zip(*settled, strict=True)))


def kinks_of(traced: Polygon, count: int) -> Floats:
    """The levels of a traced polygon's kinks and jumps: the ``count`` sharpest of its narrow corners."""
    levels = traced.levels[1:-1]
    bends = np.abs(np.diff(traced.slope(traced.levels[:-1])))
    is_kink = (np.diff(traced.levels)[1:] < KINK_WIDTH * levels) & (np.abs(np.log(levels)) < FARTHEST_KINK)
    return np.unique(levels[is_kink][np.argsort(bends[is_kink])[-count:]].round(KINK_DECIMALS))


def _in_three(ends: Floats, inner: Floats) -> Floats:
    points = np.vstack([ends[0], inner, ends[1]])
    return np.stack([points[:-1].T.ravel(), points[1:].T.ravel()])


def _joined(which: Ints, levels: Floats, values: Floats) -> Polygons:
    """Join cells in any order into polygons. Where two meet, the corner is the higher of their ends."""
    # Complex numbers sort by their real part first. Unlike lexsort, this merges the runs that are in order.
    order = np.argsort(which + 1j * levels[0], kind="stable")
    which = which[order]
    levels = levels[:, order]
    values = values[:, order]
    left = np.arange(len(which)) + which
    corners = np.full((2, left[-1] + 2), -np.inf)
    corners[:, left + 1] = levels[1], values[1]
    corners[:, left] = levels[0], np.maximum(values[0], corners[1, left])
    starts = np.r_[0, np.cumsum(np.bincount(which) + 1)]
    return Polygons(starts, *corners)
