"""Penalties on the errors of prices and moments, each given by its convex conjugate in the multipliers Λ.

At the optimum, price - target = -slack(Λ).
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mmotvol._base.typing import Floats


class Penalty(Protocol):
    """Separable: every method acts on each of the multipliers (..., K) alone."""

    def conjugate(self, multipliers: Floats) -> Floats:
        """C*(Λ)."""

    def slack(self, multipliers: Floats) -> Floats:
        """Its first derivative."""

    def compliance(self, multipliers: Floats) -> Floats:
        """Its second derivative."""

    def advance(self, multipliers: Floats, step: Floats) -> Floats:
        """Λ + step to first order, held back where the conjugate outgrows its quadratic model."""


@dataclass(frozen=True)
class QuadraticPenalty:
    """error² / (2 variance); a variance of 0 is a hard constraint."""

    variance: Floats

    def __getitem__(self, rows: slice) -> "QuadraticPenalty":
        return QuadraticPenalty(self.variance[rows])

    def conjugate(self, multipliers: Floats) -> Floats:
        return self.variance * multipliers**2 / 2

    def slack(self, multipliers: Floats) -> Floats:
        return self.variance * multipliers

    def compliance(self, multipliers: Floats) -> Floats:
        return self.variance

    def secant(self, multipliers: Floats, gradient: Floats) -> Floats:
        return self.variance

    def advance(self, multipliers: Floats, step: Floats) -> Floats:
        return multipliers + step


@dataclass(frozen=True)
class RobustPenalty:
    """A smooth Huber loss: a price's multiplier has the size multiplier_scale * asinh(error / tolerance).

    That is linear within the tolerance and all but flat beyond it, so the multipliers of prices that
    contradict each other stay finite.
    """

    tolerance: Floats
    multiplier_scale: Floats

    def __getitem__(self, rows: slice) -> "RobustPenalty":
        return RobustPenalty(self.tolerance[rows], self.multiplier_scale[rows])

    def conjugate(self, multipliers: Floats) -> Floats:
        half_scaled = multipliers / (2 * self.multiplier_scale)
        return 2 * self.tolerance * self.multiplier_scale * np.sinh(half_scaled) ** 2

    def slack(self, multipliers: Floats) -> Floats:
        return self.tolerance * np.sinh(multipliers / self.multiplier_scale)

    def compliance(self, multipliers: Floats) -> Floats:
        return self.tolerance / self.multiplier_scale * np.cosh(multipliers / self.multiplier_scale)

    def secant(self, multipliers: Floats, gradient: Floats) -> Floats:
        scaled = multipliers / self.multiplier_scale
        other_end = np.arcsinh(np.sinh(scaled) - gradient / self.tolerance)
        # (sinh a - sinh b) / (a - b) = cosh(a - d) sinh(d) / d for d = (a - b) / 2, and nothing cancels.
        half_gap = (scaled - other_end) / 2
        ratio = np.divide(np.sinh(half_gap), half_gap, out=np.ones(len(half_gap)), where=half_gap != 0)
        return self.tolerance / self.multiplier_scale * np.cosh(scaled - half_gap) * ratio

    def advance(self, multipliers: Floats, step: Floats) -> Floats:
        """Take the step linearly in the multiplier or in its slack, whichever ends nearer zero."""
        scaled = multipliers / self.multiplier_scale
        change = step / self.multiplier_scale
        by_multiplier = scaled + change
        by_slack = np.arcsinh(np.sinh(scaled) + np.cosh(scaled) * change)
        nearer = np.where(np.abs(by_slack) < np.abs(by_multiplier), by_slack, by_multiplier)
        return self.multiplier_scale * nearer


PricePenalty = QuadraticPenalty | RobustPenalty
"""The penalties of a calibration. Each can also be cut to some of the prices, and has a ``secant``: the slope
of the slack between Λ and the multiplier whose slack is less by ``gradient``."""
