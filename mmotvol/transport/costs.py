"""Convex costs on an expectation, as users state them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.transport.lattice.uniform import Field, read_field
from mmotvol.transport.penalties import MixedPenalty, Penalty, QuadraticPenalty, Requirement
from mmotvol.transport.trust_region import Statistics, minimise

PRIMAL_ITERATIONS = 20
"""Newton steps to recover F from its conjugate. Few are needed, as they start from the solved multipliers."""

Function = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Cost:
    """A convex cost F(b) on a conditional moment or a price b.

    Make one with ``hard``, ``quadratic``, ``bounds`` or ``from_conjugate``. For a ``Moment``, a target
    or a bound may be a function of (t, x), which is read in the middle of each step.

    Examples
    --------
    >>> from mmotvol.transport import Cost, Moment
    >>> no_drift = Moment.drift(Cost.hard(0.0))
    >>> mean_reverting = Moment.drift(Cost.quadratic(100.0, target=lambda t, x: -x))
    >>> vol_below_30_percent = Moment.second(Cost.bounds(upper=0.3**2))
    """

    _lower: Field = 0.0
    _upper: Field = 0.0
    _weight: float = math.inf
    _conjugate: "_Custom | None" = None

    @classmethod
    def hard(cls, target: Field = 0.0) -> "Cost":
        """Impose b = ``target``.

        Parameters
        ----------
        target : float or callable, default 0.0
            A finite number, or a function of (t, x).

        Returns
        -------
        Cost
            Zero at the target, and infinite elsewhere.
        """
        _check_target(target)
        return cls(_lower=target, _upper=target)

    @classmethod
    def quadratic(cls, weight: float, target: Field = 0.0) -> "Cost":
        """Charge for the squared distance of b from ``target``.

        Parameters
        ----------
        weight : float
            Positive. The larger it is, the closer b is held.
        target : float or callable, default 0.0
            A finite number, or a function of (t, x).

        Returns
        -------
        Cost
            The cost ``weight * (b - target)**2``.
        """
        if not weight > 0:
            raise ValueError(f"weight must be positive, not {weight!r}.")
        _check_target(target)
        return cls(_lower=target, _upper=target, _weight=float(weight))

    @classmethod
    def bounds(cls, lower: Field = -math.inf, upper: Field = math.inf) -> "Cost":
        """Impose ``lower <= b <= upper``.

        Parameters
        ----------
        lower : float or callable, default -inf
            A number, or a function of (t, x).
        upper : float or callable, default inf
            Likewise, and not below ``lower``.

        Returns
        -------
        Cost
            Zero between the bounds, and infinite outside them.
        """
        if not (callable(lower) or callable(upper)):
            _check_bounds(np.asarray(lower), np.asarray(upper))
        return cls(_lower=lower, _upper=upper)

    @classmethod
    def from_conjugate(cls, value: Function, derivative: Function, second_derivative: Function) -> "Cost":
        """Give a cost F by its convex conjugate, which must be smooth.

        The conjugate is::

            F*(s) = max over b of s b - F(b)

        The three functions act elementwise on arrays.

        Parameters
        ----------
        value : callable
            The conjugate. It must give ``inf`` or NaN outside its domain.
        derivative : callable
            Its first derivative.
        second_derivative : callable
            Its second derivative.

        Returns
        -------
        Cost
            The cost F.

        Raises
        ------
        ValueError
            If the conjugate is not finite and convex at 0.

        Examples
        --------
        F(b) = b log(b) - b + 1, which keeps b positive and near 1:

        >>> import numpy as np
        >>> from mmotvol.transport import Cost
        >>> cost = Cost.from_conjugate(np.expm1, np.exp, np.exp)
        """
        zero = np.zeros(1)
        with np.errstate(all="ignore"):
            level = np.ravel(value(zero))[0]
            slope = np.ravel(derivative(zero))[0]
            curvature = np.ravel(second_derivative(zero))[0]
        if not (np.isfinite([level, slope, curvature]).all() and curvature >= 0):
            raise ValueError(
                "A conjugate must be finite and convex at 0, but its value and derivatives there are "
                f"{level:g}, {slope:g} and {curvature:g}."
            )
        return cls(_conjugate=_Custom(value, derivative, second_derivative))


def read_costs(costs: Sequence[Cost], time: float, x: Floats, least_variance: Floats) -> Requirement:
    """K costs on n nodes in dual form, (n, K). ``least_variance`` keeps impossible rows' duals finite."""
    lower = np.empty((len(x), len(costs)))
    upper = np.empty((len(x), len(costs)))
    for k, cost in enumerate(costs):
        lower[:, k] = read_field(cost._lower, time, x, "A cost's target or lower bound")
        upper[:, k] = read_field(cost._upper, time, x, "A cost's target or upper bound")
    _check_bounds(lower, upper)
    variance = np.maximum([1 / (2 * cost._weight) for cost in costs], least_variance)
    custom = [(slice(k, k + 1), cost._conjugate) for k, cost in enumerate(costs) if cost._conjugate]
    quadratic = QuadraticPenalty(variance)
    return Requirement(lower, upper, MixedPenalty(quadratic, custom) if custom else quadratic)


def primal_costs(costs: Sequence[Cost], requirement: Requirement, expected: Floats, duals: Floats) -> Floats:
    """F(b), (n, K). Hard costs count as 0: how far they are missed is reported apart."""
    distance = expected - np.clip(expected, requirement.lower, requirement.upper)
    values = np.zeros(distance.shape)
    for k, cost in enumerate(costs):
        if cost._conjugate:
            values[:, k] = cost._conjugate.primal(expected[:, k, None], duals[:, k, None])
        elif math.isfinite(cost._weight):
            values[:, k] = cost._weight * distance[:, k] ** 2
    return values


def weight_at_zero(cost: Cost) -> float | None:
    """c if the cost is c b², ``inf`` if it is b = 0, and None for anything else."""
    if cost._conjugate is None and cost._lower == cost._upper == 0:
        return cost._weight
    return None


def is_hard(cost: Cost) -> bool:
    """Whether the cost is a constraint."""
    return cost._conjugate is None and math.isinf(cost._weight)


def varies(cost: Cost) -> bool:
    """Whether a target or bound is a function of (t, x)."""
    return callable(cost._lower) or callable(cost._upper)


@dataclass(frozen=True)
class _Custom(Penalty):
    """A multiplier Λ pays F*(-Λ)."""

    value: Function
    derivative: Function
    second_derivative: Function

    def __getitem__(self, rows: slice) -> "_Custom":
        return self

    def conjugate(self, multipliers: Floats) -> Floats:
        return self.value(-multipliers)

    def slack(self, multipliers: Floats) -> Floats:
        return -self.derivative(-multipliers)

    def compliance(self, multipliers: Floats) -> Floats:
        return self.second_derivative(-multipliers)

    def primal(self, expected: Floats, start: Floats) -> Floats:
        """F(b) = -min_Λ [Λ b + F*(-Λ)] for a column of b (n, 1), searching from the multipliers ``start``."""

        def linear(multipliers: Floats) -> Statistics:
            return Statistics(
                value=(multipliers * expected)[:, 0],
                gradient=expected,
                hessian=np.zeros((len(multipliers), 1, 1)),
            )

        requirement = Requirement(lower=np.zeros(1), upper=np.zeros(1), penalty=self)
        multipliers, least = minimise(linear, requirement, start, span=np.ones(1), max_iter=PRIMAL_ITERATIONS)
        return -least.value - self.conjugate(multipliers)[:, 0]


def _check_target(target: Field) -> None:
    if not (callable(target) or math.isfinite(target)):
        raise ValueError(f"A target must be finite, not {target!r}.")


def _check_bounds(lower: Floats, upper: Floats) -> None:
    if not ((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all():
        raise ValueError(
            "A cost must allow some finite value: its lower bound cannot be above its upper one."
        )
