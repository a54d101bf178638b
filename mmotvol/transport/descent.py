"""The one loop that minimises J, and its line search. Newton, Sinkhorn and L-BFGS only choose directions."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.transport.problem import Point, Problem

SUFFICIENT_DECREASE = 1e-4
"""Armijo's customary share of the fall that the slope promises, so small that a good full step passes."""
BACKTRACK = 0.4
"""Each trial costs a pass, so steps shrink a little faster than by halves."""
LOST_MASS = 1e-7
"""A last law whose total is this far from one has lost half its digits, and its prices mean little."""


class Direction(NamedTuple):
    """The duals to try, in turn: ``origin`` plus each of the ``lengths`` times ``step``."""

    origin: Floats
    step: Floats
    lengths: Iterable[float] = (1.0,)


class Method(Protocol):
    """A way to choose directions. It may learn from the points that it is shown, each of them once."""

    def directions(self, point: Point) -> Iterator[Direction]:
        """The most promising first. The next is asked for only if the last has failed."""


@dataclass(frozen=True)
class Solution:
    """The last ``point``, after ``n_iter`` steps."""

    point: Point
    converged: bool
    n_iter: int

    @property
    def multipliers(self) -> Floats:
        return self.point.multipliers

    @property
    def prices(self) -> Floats:
        return self.point.up.prices

    @cached_property
    def marginals(self) -> tuple[Floats, ...]:
        return tuple(map(self.point.mass, range(len(self.point.values))))

    @property
    def transitions(self) -> tuple[Floats, ...]:
        """Each step's band."""
        return tuple(tilt.probabilities() for tilt in self.point.tilts)


def solve(
    problem: Problem,
    method: Method,
    *,
    max_iter: int,
    start: Floats | Point | None = None,
    guesses: Sequence[Any] | None = None,
    iterate_tol: float = 0.0,
    callback: Callable[[Point, Point], None] | None = None,
) -> Solution:
    """Minimise J from the duals ``start``, by default zero, and from ``guesses`` for the moves.

    The solve has converged once every miss is within its precision or, by the paper's rule, once a step
    changes no dual by ``iterate_tol`` of the largest. ``callback`` gets each new point and the one before.
    Every point has its moves solved, so a hard condition on the rows holds even if the solve falls short.
    """
    start = np.zeros(problem.size) if start is None else start
    point = start if isinstance(start, Point) else problem.down(start, guesses)
    if point is None:
        raise ValueError("The starting multipliers are not finite, or too large for their penalty.")
    converged = point.error <= 1
    n_iter = 0
    while not converged and n_iter < max_iter:
        following = line_search(point, method.directions(point))
        # Constraints that contradict each other drive the duals up until rounding loses the mass.
        if following is None or not abs(following.up.total - 1) < LOST_MASS:
            break
        n_iter += 1
        converged = following.error <= 1 or following.change_from(point, math.inf) < iterate_tol
        if callback:
            callback(following, point)
        point = following
    return Solution(point, converged, n_iter)


def line_search(point: Point, directions: Iterable[Direction]) -> Point | None:
    """The first trial along the directions that lowers J enough, if any does."""
    for origin, step, lengths in directions:
        for length in lengths:
            trial = point.problem.down(origin + length * step, point.guesses)
            if trial is not None and _descends(point, trial):
                return trial
    return None


def backtracking(n_trials: int) -> Floats:
    """The lengths of ever shorter steps."""
    return BACKTRACK ** np.arange(n_trials)


def _descends(point: Point, trial: Point) -> bool:
    moved = trial.duals - point.duals
    slope = float(point.gradient @ moved)
    change = trial.objective - point.objective
    if abs(change) <= point.rounding:
        # Near the optimum, and far in the wings, J hides a change that its gradient still shows.
        change = (slope + float(trial.gradient @ moved)) / 2
    return change < SUFFICIENT_DECREASE * min(slope, 0.0)
