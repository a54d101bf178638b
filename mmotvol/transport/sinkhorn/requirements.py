"""Convex costs on expectations, in dual form, and the Newton solve that every Sinkhorn block shares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.transport.penalties import Penalty

Statistics = tuple[Floats, Floats, Floats]
"""The values (B), gradients (B, K) and Hessians (B, K, K) of B convex functions of K multipliers."""


@dataclass(frozen=True)
class Requirement:
    """The cost of an expectation: a ``penalty`` on its distance from [``lower``, ``upper``].

    A positive multiplier holds the expectation up to ``lower`` and a negative one down to ``upper``.
    """

    lower: Floats
    upper: Floats
    penalty: Penalty

    @cached_property
    def kinked(self) -> Bools:
        """Where the conjugate has a corner at zero."""
        return self.lower < self.upper

    def admit(self, multipliers: Floats) -> Floats:
        """Without the pull of bounds that do not exist."""
        return np.where(np.isinf(np.where(multipliers > 0, self.lower, self.upper)), 0.0, multipliers)

    def conjugate(self, multipliers: Floats) -> Floats:
        bound = np.where(multipliers > 0, self.lower, np.where(multipliers < 0, self.upper, 0.0))
        return self.penalty.conjugate(multipliers) - multipliers * bound

    def residual(self, multipliers: Floats, expected: Floats) -> Floats:
        """The miss in the optimality condition: the least subgradient of the dual."""
        value = expected + self.penalty.slack(multipliers)
        lower = np.where(multipliers < 0, self.upper, self.lower)
        upper = np.where(multipliers > 0, self.lower, self.upper)
        return value - np.minimum(np.maximum(value, lower), upper)


def minimise(
    statistics: Callable[[Floats], Statistics],
    requirement: Requirement,
    start: Floats,
    span: Floats,
    max_iter: int = 200,
    first_radius: float = 100.0,
) -> tuple[Floats, Statistics]:
    """Minimise B log-sum-exps plus the conjugate, side by side, by Newton's method in a trust region.

    A unit of multiplier k changes the exponents by at most ``span[..., k]`` against each other, so
    the region is measured in log-probability. Returns the multipliers (B, K) and their statistics.
    """
    multipliers = start
    current = statistics(start)
    cost = requirement.conjugate(multipliers).sum(1)
    radius = np.full(len(start), first_radius)
    active = np.ones(len(start), bool)
    for _ in range(max_iter):
        value, mean, hessian = current
        residual = requirement.residual(multipliers, mean)
        step = _newton_step(requirement, multipliers, residual, hessian)
        reach = (np.abs(step) * span).sum(1)
        rounding = 1e-14 * (1 + np.abs(value) + np.abs(cost))
        active &= reach > 1e-11
        if not active.any():
            break
        # A step that is too short to show in the objective is taken on trust, and is the last.
        last = (reach < 1e-5) | (np.abs((residual * step).sum(1)) < 1e-3 * rounding)
        step *= np.where(active, radius / np.maximum(reach, radius), 0.0)[:, None]
        with np.errstate(all="ignore"):
            trial = requirement.penalty.advance(multipliers, step)
            side = np.where(multipliers == 0, -residual, multipliers)
            trial = np.where(requirement.kinked & (trial * side <= 0), 0.0, trial)
            trial_cost = requirement.conjugate(trial).sum(1)
            following = statistics(trial)
            promised = np.minimum((residual * (trial - multipliers)).sum(1), 0.0)
            better = (following[0] - value) + (trial_cost - cost) <= 0.1 * promised + rounding
        better |= (reach < 1e-5) & np.isfinite(trial_cost)
        radius = np.where(better, np.where(reach > radius, 4 * radius, radius), np.minimum(radius, reach) / 4)
        active &= ~last & (radius > 1e-9)
        if better.all():
            multipliers = trial
            cost = trial_cost
            current = following
        else:
            multipliers = np.where(better[:, None], trial, multipliers)
            cost = np.where(better, trial_cost, cost)
            current = (
                np.where(better, following[0], value),
                np.where(better[:, None], following[1], mean),
                np.where(better[:, None, None], following[2], hessian),
            )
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
    matrix[:, diagonal, diagonal] = curvature * (1 + 1e-12) + compliance + 1e-100
    return -np.linalg.solve(matrix, residual[:, :, None])[:, :, 0]
