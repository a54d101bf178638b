"""Small convex problems side by side on the host: the conditions of a step's rows, or one time's prices.

``mmotvol.kernels.trust_region`` has the search, and says what a step's *reach* is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.kernels.bounds import is_free, stopped_at_corners
from mmotvol.kernels.trust_region import FIRST_RADIUS, LEAST_CURVATURE, MAX_ITERATIONS, RIDGE, region_solver
from mmotvol.transport.penalties import Requirement

LEAST_SPAN = 1e-12
"""Stands for the range of a constant function, since ranges are divided by. It is far below a real one."""


class Statistics(NamedTuple):
    """B convex functions of K multipliers each: ``value`` (B), ``gradient`` (B, K), ``hessian`` (B, K, K).

    For a log-sum-exp, the last two are the mean and the covariance of what the multipliers tilt by.
    """

    value: Floats
    gradient: Floats
    hessian: Floats


def value_range(values: Floats) -> Floats:
    """The largest value less the least along the last axis, kept above zero."""
    return np.maximum(np.ptp(values, axis=-1), LEAST_SPAN)


def minimise(
    statistics: Callable[[Floats], Statistics],
    requirement: Requirement,
    start: Floats,
    span: Floats,
    max_iter: int = MAX_ITERATIONS,
    first_radius: float = FIRST_RADIUS,
) -> tuple[Floats, Statistics]:
    """Minimise B log-sum-exps plus the requirement's conjugate, side by side, from ``start`` (B, K).

    ``span[..., k]`` is the reach of a unit of multiplier k. Returns the multipliers and their statistics.
    """
    problems = _Problems(statistics, requirement, span)
    with np.errstate(all="ignore"):  # A trial may overflow, and is then refused.
        best = _search(problems, problems.at(start), np.full(len(start), first_radius), max_iter)
    return best.multipliers, Statistics(best.value, best.gradient, best.hessian)


class _Point(NamedTuple):
    value: Floats
    cost: Floats
    multipliers: Floats
    gradient: Floats
    hessian: Floats


class _Problems(NamedTuple):
    """What ``region_solver`` asks for. A direction is the residual and Newton's step."""

    statistics: Callable[[Floats], Statistics]
    requirement: Requirement
    span: Floats

    def at(self, multipliers: Floats) -> _Point:
        value, gradient, hessian = self.statistics(multipliers)
        return _Point(value, self.requirement.conjugate(multipliers).sum(1), multipliers, gradient, hessian)

    def newton(self, point: _Point) -> tuple[Floats, Floats, tuple[Floats, Floats]]:
        requirement = self.requirement
        residual = requirement.residual(point.multipliers, point.gradient)
        diagonal = np.arange(residual.shape[1])
        matrix = point.hessian.copy()
        curvature = point.hessian[:, diagonal, diagonal]
        if requirement.kinked.any():
            free = is_free(point.multipliers, residual, requirement.lower, requirement.upper)
            matrix *= free[:, :, None] & free[:, None, :]
        compliance = requirement.penalty.compliance(point.multipliers)
        matrix[:, diagonal, diagonal] = curvature * (1 + RIDGE) + compliance + LEAST_CURVATURE
        step = -np.linalg.solve(matrix, residual[:, :, None])[:, :, 0]
        return (np.abs(step) * self.span).sum(1), (residual * step).sum(1), (residual, step)

    def attempt(
        self, point: _Point, direction: tuple[Floats, Floats], share: Floats
    ) -> tuple[_Point, Floats]:
        requirement = self.requirement
        residual, step = direction
        trial = requirement.penalty.advance(point.multipliers, step * share[:, None])
        trial = stopped_at_corners(point.multipliers, trial, residual, requirement.lower, requirement.upper)
        return self.at(trial), (residual * (trial - point.multipliers)).sum(1)


def _choose(accepted: Bools, new: _Point, old: _Point) -> _Point:
    if accepted.all():
        return new
    return _Point(
        value=np.where(accepted, new.value, old.value),
        cost=np.where(accepted, new.cost, old.cost),
        multipliers=np.where(accepted[:, None], new.multipliers, old.multipliers),
        gradient=np.where(accepted[:, None], new.gradient, old.gradient),
        hessian=np.where(accepted[:, None, None], new.hessian, old.hessian),
    )


_search = region_solver(_Problems.newton, _Problems.attempt, _choose, np.ndarray.any, np.where)
