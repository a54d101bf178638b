"""Newton's step on the price multipliers, and the choice between two ways to solve with the Hessian."""

import bisect
import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.transport.descent import Direction, backtracking
from mmotvol.transport.newton.direct import DirectHessian
from mmotvol.transport.newton.kalman import KalmanHessian
from mmotvol.transport.problem import Point, Problem

MAX_NEWTON_STEPS = 60
"""Newton usually needs under ten, so a solve that needs more has stalled."""
KEEP_HESSIAN = 0.2
"""A factorisation serves again while each step cuts the error to this share. It costs more than a pass, but a
stale one converges only linearly."""
SECANT_SHARE = 0.65
"""The secant's weight in a geometric mean with the penalty's curvature: 1 over-damps, and 0 overshoots."""
FIRST_LENGTHS = tuple(count / 32 for count in range(1, 33))
"""Shares of a step that may be tried first. They are coarse, so that a nearly right step is taken whole."""
MAX_TRIALS = 30
"""Of a line search along a new Hessian's step, which is sure to descend. The last is 3e-12 of the first."""
FEW_PRICES_PER_NODE = 0.33
"""About where both Hessians take the same time, on published tables and on chains through days and months."""


class Hessian(Protocol):
    """Something that solves with J's Hessian, or with one near it."""

    def solve(self, right: Floats) -> Floats: ...


class Newton:
    """Implements ``Method``. It starts with the ``hessian`` of a like problem, and keeps the last one."""

    def __init__(self, hessian: Hessian | None = None) -> None:
        self.hessian = hessian
        self.damping: Floats | None = None  # What the Hessian has on its diagonal, if that is known.
        self.last_error = math.inf

    def directions(self, point: Point) -> Iterator[Direction]:
        is_fresh = point.error < KEEP_HESSIAN * self.last_error
        self.last_error = point.error
        if self.hessian is not None and is_fresh:
            yield Direction(point.duals, self._step(self.hessian, point))
        self.damping = damping_at(point)
        self.hessian = hessian_at(point, self.damping)
        yield Direction(point.duals, self._step(self.hessian, point), backtracking(MAX_TRIALS))

    def _step(self, hessian: Hessian, point: Point) -> Floats:
        step = -hessian.solve(point.gradient)
        return step if self.damping is None else step * _likely_length(point, step, self.damping)


def hessian_at(point: Point, compliance: Floats) -> Hessian:
    """The factorised Hessian at a point's chain, with ``compliance`` (M) added to its diagonal."""
    kind = DirectHessian if _has_few_prices(point.problem) else KalmanHessian
    return kind(point.problem, point.tilts, point.up.marginals, compliance)


def _has_few_prices(problem: Problem) -> bool:
    """Whether the prices still to come are few beside the nodes, over the steps up to the last of them.

    A step's cost goes as the square of those prices for the matrix, and of the nodes for the filter.
    """
    n_steps = max(problem.payoffs)
    nodes = np.array([len(nodes) for nodes in problem.nodes[1 : n_steps + 1]], float)
    to_come = np.zeros(n_steps)
    for k, payoffs in problem.payoffs.items():
        to_come[:k] += len(payoffs)
    return bool(nodes @ to_come**2 < nodes @ (FEW_PRICES_PER_NODE * nodes) ** 2)


def damping_at(point: Point) -> Floats:
    """The penalty's curvature, leaning to its secant, which keeps a far-off price from a huge step."""
    penalty = point.problem.requirement.penalty
    secant = penalty.secant(point.duals, point.gradient)
    return secant**SECANT_SHARE * penalty.compliance(point.duals) ** (1 - SECANT_SHARE)


def _likely_length(point: Point, step: Floats, damping: Floats) -> float:
    """The share of the step at which J is least, if the prices move as the Hessian says.

    A step that fails has mostly run into the penalty, which is known exactly and takes no pass to find.
    """
    slack = point.problem.requirement.penalty.slack
    price_errors = point.price_errors
    price_moves = -point.gradient - damping * step

    def slope(length: float) -> float:
        gradient = price_errors + length * price_moves + slack(point.duals + length * step)
        return float(gradient @ step)

    with np.errstate(over="ignore"):  # An infinite slope only says that the share is too long.
        return FIRST_LENGTHS[bisect.bisect(FIRST_LENGTHS[:-1], 0.0, key=slope)]
