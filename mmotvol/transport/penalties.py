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
    """A smooth Huber loss: a price pulls with Λ = force * asinh(error / tolerance).

    The pull is linear within the tolerance and all but flat beyond it, so the multipliers of
    prices that contradict each other stay finite.
    """

    tolerance: Floats
    multiplier_scale: Floats

    def __getitem__(self, rows: slice) -> "RobustPenalty":
        return RobustPenalty(self.tolerance[rows], self.multiplier_scale[rows])

    def conjugate(self, multipliers: Floats) -> Floats:
        return (
            2
            * self.tolerance
            * self.multiplier_scale
            * np.sinh(multipliers / (2 * self.multiplier_scale)) ** 2
        )

    def slack(self, multipliers: Floats) -> Floats:
        return self.tolerance * np.sinh(multipliers / self.multiplier_scale)

    def compliance(self, multipliers: Floats) -> Floats:
        return self.tolerance / self.multiplier_scale * np.cosh(multipliers / self.multiplier_scale)

    def secant(self, multipliers: Floats, gradient: Floats) -> Floats:
        pull = multipliers / self.multiplier_scale
        half = (pull - np.arcsinh(np.sinh(pull) - gradient / self.tolerance)) / 2
        ratio = np.divide(np.sinh(half), half, out=np.ones(len(half)), where=half != 0)
        return self.tolerance / self.multiplier_scale * np.cosh(pull - half) * ratio

    def advance(self, multipliers: Floats, step: Floats) -> Floats:
        pull = multipliers / self.multiplier_scale
        change = step / self.multiplier_scale
        by_slack = np.arcsinh(np.sinh(pull) + np.cosh(pull) * change)
        return self.multiplier_scale * np.where(
            np.abs(by_slack) < np.abs(pull + change), by_slack, pull + change
        )


PricePenalty = QuadraticPenalty | RobustPenalty
"""The penalties of a calibration. Each can also be cut to some of the prices, and has a ``secant``: the slope
of the slack between Λ and the multiplier whose slack is less by ``gradient``."""
