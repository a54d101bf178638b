"""What the search for a bound needs to know of a payoff, and what the kinds of payoff share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.pricing.bounds.polygons import HIGHEST, Polygon, body_levels, concave_envelope
from mmotvol.pricing.bounds.programme import Programme

RANGES = (1e3, 1e6, HIGHEST)
"""To test whether a payoff is unbounded, it is covered on the levels from 1 / limit to each of these
limits."""
STILL_GROWING = 0.9
"""A payoff is unbounded if its cost's second rise is over this share of the first. A logarithm's are
equal."""
SLIGHT_RISE = 0.01
"""A second rise below this share of 1 + the cost is no sign of an unbounded payoff."""
OVERFLOW = 1e30
"""Infinite amounts are taken as this, and a cover that costs over its square root is unbounded."""
SCALE_LEVELS = np.array([0.1, 0.3, 3.0, 10.0])
"""Far levels at which a payoff is also sized, so that an option far out of the money has a scale too."""
LEAST_WEIGHT = 1e-3
"""The least weight of a level in a payoff's scale, so that the far levels count however small the std."""

Payoff = Callable[[Floats], Floats]
"""From levels (n_paths, n_dates) to amounts."""
Strategy = Callable[[Floats, Floats], Floats]
"""From rising times, and levels (n_paths, n_times), to the position in the level on the way to each time."""


class Cover(NamedTuple):
    """The ``cash`` and the ``strategy`` in forwards that make up some options' shortfall on a payoff."""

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
        """Levels at which the payoff bends or jumps, where a portfolio is likely to want a strike."""
        return np.empty(0)

    def pose(self, programme: Programme) -> None:
        """Give a new programme its first requirements."""
        raise NotImplementedError

    def tighten(self, programme: Programme, options: list[Polygon], cash: float) -> bool:
        """Unless ``cash`` covers the options' shortfall, add requirements that they break. True if added."""
        return False

    def cover(self, options: list[Polygon]) -> Cover:
        """What covers the options' shortfall on every path, so that a solver's error cannot break a bound."""
        raise NotImplementedError


def scale_levels(std: float) -> tuple[Floats, Floats]:
    """Levels at which to size a payoff, the first being 1, and weights like a fat-tailed density's."""
    levels = np.r_[1.0, body_levels(std, 24), SCALE_LEVELS]
    weights = np.maximum(1 / (1 + (np.log(levels) / std) ** 2), LEAST_WEIGHT)
    return levels, weights / np.maximum(levels, 1.0) ** 2


def scale_of(amounts: Floats, weights: Floats) -> float:
    """About a payoff's standard deviation. The first of ``amounts`` is the payoff at the money."""
    return float(np.max(np.abs(amounts - amounts.flat[0]) * weights)) or 1.0


def cost_within(payoff: Polygon, limit: float, level: float = 1.0) -> float:
    """The cost at ``level`` of covering a payoff with cash and forwards, on [1 / limit, limit]."""
    levels = payoff.levels.clip(1 / limit, limit)
    return float(concave_envelope(levels, payoff(levels))(level))


def has_no_limit(costs: list[float]) -> bool:
    """Whether the ``costs`` within the ``RANGES`` grow without limit, which no option can prevent."""
    first_rise, second_rise = np.diff(costs)
    slight_rise = SLIGHT_RISE * (1 + abs(costs[1]))
    return bool(costs[-1] > OVERFLOW**0.5 or second_rise > max(STILL_GROWING * first_rise, slight_rise))


def between(times: Floats, start: float, end: float) -> Floats:
    """For the step that leads to each time: 1 if it lies between the start and the end, else 0."""
    return ((times > start + SAME_TIME) & (times <= end + SAME_TIME)).astype(float)


def preceded(first: float, paths: Floats) -> Floats:
    """Paths (n_paths, n_times) with the same first value in front of each."""
    return np.c_[np.full(len(paths), first), paths]
