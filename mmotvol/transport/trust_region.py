"""Newton's method in a trust region, for small convex problems: a row's conditions, or one time's prices.

A step's *reach* is the most that it can change one log-probability against another. The region bounds the
reach, so it does not depend on the units of the multipliers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.transport.penalties import Requirement

MAX_ITERATIONS = 200
"""Generous, since a row that cannot meet its moment takes tens of steps to grow its huge multiplier."""
FIRST_RADIUS = 100.0
"""A judgement. A reach counts a band's far edges, so a radius near 1 would cut good Newton steps short."""
RADIUS_FACTOR = 4
"""The radius grows by this after a good step that it cut, and shrinks by it after a bad one, as is usual."""
LEAST_RADIUS = 1e-9
"""A problem that refuses even steps this short is lost in rounding, and is left where it is."""
SUFFICIENT_DECREASE = 0.1
"""Armijo's share of the fall that the gradient promises. A full step on a quadratic gains half, so passes."""
SOLVED_REACH = 1e-11
"""A step this short is not taken: it moves probabilities by a thousandth of the default ``tol`` at most."""
TRUSTED_REACH = 1e-5
"""A step this short is taken untested and is the last, since Newton leaves an error of about its square."""
ROUNDING = 1e-14
"""The objective's relative error, some fifty roundings. With none allowed, good last steps would fail."""
NEGLIGIBLE_GAIN = 1e-3
"""A step that promises under this share of the rounding is the last: no later one could show a gain."""
RIDGE = 1e-12
"""The share added to the Hessian's diagonal: above rounding, so that dependent payoffs can be solved for."""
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
    multipliers = start
    current = statistics(start)
    cost = requirement.conjugate(multipliers).sum(1)
    radius = np.full(len(start), first_radius)
    active = np.ones(len(start), bool)
    for _ in range(max_iter):
        residual = requirement.residual(multipliers, current.gradient)
        step = _newton_step(requirement, multipliers, residual, current.hessian)
        reach = (np.abs(step) * span).sum(1)
        active &= reach > SOLVED_REACH
        if not active.any():
            break
        rounding = ROUNDING * (1 + np.abs(current.value) + np.abs(cost))
        trusted = reach < TRUSTED_REACH
        negligible = np.abs((residual * step).sum(1)) < NEGLIGIBLE_GAIN * rounding

        step *= np.where(active, radius / np.maximum(reach, radius), 0.0)[:, None]
        with np.errstate(all="ignore"):
            trial = _advance(requirement, multipliers, residual, step)
            trial_cost = requirement.conjugate(trial).sum(1)
            at_trial = statistics(trial)
            promised = np.minimum((residual * (trial - multipliers)).sum(1), 0.0)
            change = (at_trial.value - current.value) + (trial_cost - cost)
            accepted = change <= SUFFICIENT_DECREASE * promised + rounding
        accepted |= trusted & np.isfinite(trial_cost)

        if accepted.all():
            multipliers = trial
            cost = trial_cost
            current = at_trial
        else:
            multipliers = np.where(accepted[:, None], trial, multipliers)
            cost = np.where(accepted, trial_cost, cost)
            current = _choose(accepted, at_trial, current)
        radius = _next_radius(radius, reach, accepted)
        active &= ~(trusted | negligible) & (radius > LEAST_RADIUS)
        if not active.any():
            break
    return multipliers, current


def _newton_step(requirement: Requirement, multipliers: Floats, residual: Floats, hessian: Floats) -> Floats:
    """Multipliers that rest in a corner stay there."""
    diagonal = np.arange(multipliers.shape[1])
    matrix = hessian.copy()
    curvature = hessian[:, diagonal, diagonal]
    if requirement.kinked.any():
        free = ~(requirement.kinked & (multipliers == 0) & (residual == 0))
        matrix *= free[:, :, None] & free[:, None, :]
    compliance = requirement.penalty.compliance(multipliers)
    matrix[:, diagonal, diagonal] = curvature * (1 + RIDGE) + compliance + 1e-100
    return -np.linalg.solve(matrix, residual[:, :, None])[:, :, 0]


def _advance(requirement: Requirement, multipliers: Floats, residual: Floats, step: Floats) -> Floats:
    """Take the step, but stop at zero any multiplier that would cross a corner or leave one uphill."""
    trial = requirement.penalty.advance(multipliers, step)
    side = np.where(multipliers == 0, -residual, multipliers)
    return np.where(requirement.kinked & (trial * side <= 0), 0.0, trial)


def _next_radius(radius: Floats, reach: Floats, accepted: Bools) -> Floats:
    grown = np.where(reach > radius, RADIUS_FACTOR * radius, radius)
    shrunk = np.minimum(radius, reach) / RADIUS_FACTOR
    return np.where(accepted, grown, shrunk)


def _choose(accepted: Bools, new: Statistics, old: Statistics) -> Statistics:
    return Statistics(
        value=np.where(accepted, new.value, old.value),
        gradient=np.where(accepted[:, None], new.gradient, old.gradient),
        hessian=np.where(accepted[:, None, None], new.hessian, old.hessian),
    )
