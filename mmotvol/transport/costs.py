"""Convex costs on an expectation, as users state them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.transport.lattice.uniform import Field, read_field
from mmotvol.transport.penalties import QuadraticPenalty
from mmotvol.transport.sinkhorn.requirements import Requirement, Statistics, minimise

Function = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Cost:
    """A convex cost F(b) on a conditional moment or a price b. Make one with a class method.

    For a moment, a target or a bound may be a function of (t, x).
    """

    _lower: Field = 0.0
    _upper: Field = 0.0
    _weight: float = math.inf
    _conjugate: "_Custom | None" = None

    @classmethod
    def hard(cls, target: Field = 0.0) -> "Cost":
        """b = ``target``."""
        return cls(_finite(target), target)

    @classmethod
    def quadratic(cls, weight: float, target: Field = 0.0) -> "Cost":
        """``weight`` * (b - ``target``)²."""
        if not weight > 0:
            raise ValueError(f"weight must be positive, not {weight!r}.")
        return cls(_finite(target), target, float(weight))

    @classmethod
    def bounds(cls, lower: Field = -math.inf, upper: Field = math.inf) -> "Cost":
        """``lower`` <= b <= ``upper``."""
        if not (callable(lower) or callable(upper)):
            _check_bounds(np.asarray(lower), np.asarray(upper))
        return cls(lower, upper)

    @classmethod
    def from_conjugate(cls, value: Function, derivative: Function, second_derivative: Function) -> "Cost":
        """The cost whose conjugate F*(s) = max_b [s b - F(b)] is the smooth function ``value``.

        The three functions act elementwise on arrays. They must be finite at 0, and ``value`` must
        give ``inf`` or NaN outside its domain.
        """
        zero = np.zeros(1)
        with np.errstate(all="ignore"):
            level, slope, curvature = (np.ravel(f(zero))[0] for f in (value, derivative, second_derivative))
        if not (np.isfinite([level, slope, curvature]).all() and curvature >= 0):
            raise ValueError(
                "A conjugate must be finite and convex at 0, but its value and derivatives there are "
                f"{level:g}, {slope:g} and {curvature:g}."
            )
        return cls(_conjugate=_Custom(value, derivative, second_derivative))


def requirement(costs: Sequence[Cost], time: float, x: Floats, least_variance: Floats) -> Requirement:
    """K costs on n nodes in dual form, (n, K). ``least_variance`` keeps impossible rows' duals finite."""
    lower, upper = np.empty((2, len(x), len(costs)))
    for k, cost in enumerate(costs):
        lower[:, k] = read_field(cost._lower, time, x, "A cost's target or lower bound")
        upper[:, k] = read_field(cost._upper, time, x, "A cost's target or upper bound")
    _check_bounds(lower, upper)
    variance = np.maximum([1 / (2 * cost._weight) for cost in costs], least_variance)
    custom = {k: cost._conjugate for k, cost in enumerate(costs) if cost._conjugate}
    quadratic = QuadraticPenalty(variance)
    return Requirement(lower, upper, _Mixed(quadratic, custom) if custom else quadratic)


def primal_costs(costs: Sequence[Cost], required: Requirement, expected: Floats, duals: Floats) -> Floats:
    """F(b), (n, K). Hard costs count as 0: how far they are missed is reported apart."""
    distance = expected - np.clip(expected, required.lower, required.upper)
    values = np.zeros(distance.shape)
    for k, cost in enumerate(costs):
        if cost._conjugate:
            values[:, k] = cost._conjugate.primal(expected[:, k, None], duals[:, k, None])
        elif math.isfinite(cost._weight):
            values[:, k] = cost._weight * distance[:, k] ** 2
    return values


def weight_at_zero(cost: Cost) -> float | None:
    """c if the cost is c b², ``inf`` if it is b = 0, and None for anything else."""
    return cost._weight if cost._conjugate is None and cost._lower == cost._upper == 0 else None


def is_hard(cost: Cost) -> bool:
    """Whether the cost is a constraint."""
    return cost._conjugate is None and math.isinf(cost._weight)


def varies(cost: Cost) -> bool:
    """Whether a target or bound is a function of (t, x)."""
    return callable(cost._lower) or callable(cost._upper)


@dataclass(frozen=True)
class _Custom:
    """Implements ``Penalty``: a multiplier Λ pays F*(-Λ)."""

    value: Function
    derivative: Function
    second_derivative: Function

    def conjugate(self, multipliers: Floats) -> Floats:
        return self.value(-multipliers)

    def slack(self, multipliers: Floats) -> Floats:
        return -self.derivative(-multipliers)

    def compliance(self, multipliers: Floats) -> Floats:
        return self.second_derivative(-multipliers)

    def advance(self, multipliers: Floats, step: Floats) -> Floats:
        return multipliers + step

    def primal(self, expected: Floats, start: Floats) -> Floats:
        """F(b) for a column of b, by transforming the conjugate back."""

        def linear(duals: Floats) -> Statistics:
            return (duals * expected)[:, 0], expected, np.zeros((len(duals), 1, 1))

        zero = np.zeros(1)
        duals, (value, _, _) = minimise(linear, Requirement(zero, zero, self), start, np.ones(1), max_iter=20)
        return -value - self.conjugate(duals)[:, 0]


@dataclass(frozen=True)
class _Mixed:
    """Implements ``Penalty``: a quadratic one, plus a conjugate in some places of the last axis."""

    quadratic: QuadraticPenalty
    custom: dict[int, _Custom]

    def conjugate(self, multipliers: Floats) -> Floats:
        return self._total("conjugate", multipliers)

    def slack(self, multipliers: Floats) -> Floats:
        return self._total("slack", multipliers)

    def compliance(self, multipliers: Floats) -> Floats:
        return self._total("compliance", multipliers)

    def advance(self, multipliers: Floats, step: Floats) -> Floats:
        return multipliers + step

    def _total(self, method: str, multipliers: Floats) -> Floats:
        total = getattr(self.quadratic, method)(multipliers) + np.zeros(multipliers.shape)
        for k, conjugate in self.custom.items():
            total[..., k] += getattr(conjugate, method)(multipliers[..., k])
        return total


def _finite(target: Field) -> Field:
    if not (callable(target) or math.isfinite(target)):
        raise ValueError(f"A target must be finite, not {target!r}.")
    return target


def _check_bounds(lower: Floats, upper: Floats) -> None:
    if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
        raise ValueError(
            "A cost must allow some finite value: its lower bound cannot be above its upper one."
        )
