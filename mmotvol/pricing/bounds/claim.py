"""What the search for a bound needs to know of a payoff, and what the kinds of payoff share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.pricing.bounds.polygons import HIGHEST, Polygon, body_levels, concave_envelope
from mmotvol.pricing.bounds.programme import Programme

RANGES = (1e3, 1e6, HIGHEST)
STILL_GROWING = 0.9
SLIGHT_RISE = 0.01
"""Without options, a cover's cost rises from each of those ranges of levels to the next. It has no limit if
the second rise is more than slight, and this share of the first. Even a logarithm's two rises are equal."""
OVERFLOW = 1e30
"""Infinite amounts are taken as this, and a cover that costs its root has no limit either."""
SCALE_LEVELS = np.array([0.1, 0.3, 3.0, 10.0])
LEAST_WEIGHT = 1e-3
"""These levels count beside those near the money, so that an option far out of it has a scale too."""

Payoff = Callable[[Floats], Floats]
"""From levels (n_paths, n_dates) to amounts."""
Strategy = Callable[[Floats, Floats], Floats]
"""From rising times, and levels (n_paths, n_times), to the position in the level on the way to each time."""


class Cover(NamedTuple):
    """The ``cash`` and the ``strategy`` in forwards that make up what some options fall short of a payoff."""

    cash: float
    strategy: Strategy


class Claim:
    """A payoff times a ``factor``, which gives it a sign and makes it of order 1: its unit is a *scale*.

    The options that cover it end on the ``dates``.
    """

    dates: Floats
    factor: float
    learns = False
    """Whether a programme on few strikes gives the next one a better start."""

    @property
    def is_unbounded(self) -> bool:
        return False

    @property
    def kinks(self) -> Floats:
        """Levels at which the payoff bends or jumps, and so at which a hedge is likely to want a strike."""
        return np.empty(0)

    def pose(self, programme: Programme) -> None:
        """Give a new programme its first requirements."""
        raise NotImplementedError

    def tighten(self, programme: Programme, options: list[Polygon], cash: float) -> bool:
        """Add requirements that the options break, unless this cash makes up for that. True if it did."""
        return False

    def cover(self, options: list[Polygon]) -> Cover:
        """On every path, whatever the options, so that no error of a programme's can make a bound untrue."""
        raise NotImplementedError


def scale_levels(std: float) -> tuple[Floats, Floats]:
    """Levels at which to size a payoff up, from 1 on, and weights that fall off like a fat-tailed density."""
    levels = np.r_[1.0, body_levels(std, 24), SCALE_LEVELS]
    weights = np.maximum(1 / (1 + (np.log(levels) / std) ** 2), LEAST_WEIGHT)
    return levels, weights / np.maximum(levels, 1.0) ** 2


def scale_of(amounts: Floats, weights: Floats) -> float:
    """About a payoff's standard deviation. Its first amount is the one at the money."""
    return float(np.max(np.abs(amounts - amounts.flat[0]) * weights)) or 1.0


def cost_within(payoff: Polygon, limit: float, level: float = 1.0) -> float:
    """Of a cover by forwards alone from this level, if none is past the limit or its inverse."""
    levels = payoff.levels.clip(1 / limit, limit)
    return float(concave_envelope(levels, payoff(levels))(level))


def has_no_limit(costs: list[float]) -> bool:
    """Given those within each of the ``RANGES``. Options grow only linearly, so they cannot change this."""
    first_rise, second_rise = np.diff(costs)
    slight_rise = SLIGHT_RISE * (1 + abs(costs[1]))
    return bool(costs[-1] > OVERFLOW**0.5 or second_rise > max(STILL_GROWING * first_rise, slight_rise))


def between(times: Floats, start: float, end: float) -> Floats:
    """For the step that leads to each time: 1 if it lies between the start and the end, else 0."""
    return ((times > start + SAME_TIME) & (times <= end + SAME_TIME)).astype(float)
