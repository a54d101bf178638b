"""Costs on prices and moments, each given by its convex conjugate in the multipliers Λ.

At the optimum, price - target = -slack(Λ).
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.kernels.bounds import admitted, bound_miss, bound_term


class Penalty(abc.ABC):
    """Separable: every method acts on each of the multipliers (..., K) alone."""

    @abc.abstractmethod
    def __getitem__(self, rows: slice) -> "Penalty":
        """That of some of the multipliers."""

    @abc.abstractmethod
    def conjugate(self, multipliers: Floats) -> Floats:
        """C*(Λ)."""

    @abc.abstractmethod
    def slack(self, multipliers: Floats) -> Floats:
        """Its first derivative."""

    @abc.abstractmethod
    def compliance(self, multipliers: Floats) -> Floats:
        """Its second derivative."""

    def secant(self, multipliers: Floats, gradient: Floats) -> Floats:
        """The slope of the slack, between Λ and the multiplier whose slack is less by ``gradient``."""
        return self.compliance(multipliers)

    def advance(self, multipliers: Floats, step: Floats) -> Floats:
        """Λ + step to first order, held back where the conjugate outgrows its quadratic model."""
        return multipliers + step

    def closed_form(self) -> tuple[Floats, Floats] | None:
        """The ``variance`` and ``steepness`` of ``Conditions``, or None if only Python can evaluate it."""
        return None


@dataclass(frozen=True)
class QuadraticPenalty(Penalty):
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

    def closed_form(self) -> tuple[Floats, Floats]:
        return self.variance, np.zeros(1)


@dataclass(frozen=True)
class RobustPenalty(Penalty):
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

    def closed_form(self) -> tuple[Floats, Floats]:
        return self.tolerance / self.multiplier_scale, 1 / self.multiplier_scale


@dataclass(frozen=True)
class MixedPenalty(Penalty):
    """The conjugate of a ``quadratic`` penalty, plus those of ``others`` in some places of the last axis."""

    quadratic: QuadraticPenalty
    others: Sequence[tuple[slice, Penalty]]

    def __getitem__(self, rows: slice) -> "MixedPenalty":
        """Each of the others must lie wholly inside the rows, or wholly outside."""
        others = [
            (slice(places.start - rows.start, places.stop - rows.start), other)
            for places, other in self.others
            if rows.start <= places.start < rows.stop
        ]
        return MixedPenalty(self.quadratic[rows], others)

    def conjugate(self, multipliers: Floats) -> Floats:
        return self._summed("conjugate", multipliers)

    def slack(self, multipliers: Floats) -> Floats:
        return self._summed("slack", multipliers)

    def compliance(self, multipliers: Floats) -> Floats:
        return self._summed("compliance", multipliers)

    def advance(self, multipliers: Floats, step: Floats) -> Floats:
        advanced = multipliers + step
        for places, other in self.others:
            advanced[..., places] = other.advance(multipliers[..., places], step[..., places])
        return advanced

    def _summed(self, method: str, multipliers: Floats) -> Floats:
        total = np.full(multipliers.shape, getattr(self.quadratic, method)(multipliers))
        for places, other in self.others:
            total[..., places] += getattr(other, method)(multipliers[..., places])
        return total


@dataclass(frozen=True)
class Requirement:
    """The cost of an expectation: a ``penalty`` on its distance from [``lower``, ``upper``].

    A positive multiplier holds the expectation up to ``lower`` and a negative one down to ``upper``.
    """

    lower: Floats
    upper: Floats
    penalty: Penalty

    def __getitem__(self, rows: slice) -> "Requirement":
        return Requirement(self.lower[rows], self.upper[rows], self.penalty[rows])

    @cached_property
    def kinked(self) -> Bools:
        """Where the conjugate has a corner at zero."""
        return self.lower < self.upper

    def admit(self, multipliers: Floats) -> Floats:
        """The multipliers, with 0 for any that would hold the expectation to an infinite bound."""
        return admitted(multipliers, self.lower, self.upper)

    def conjugate(self, multipliers: Floats) -> Floats:
        """Each multiplier's own term in the dual objective."""
        return self.penalty.conjugate(multipliers) - bound_term(multipliers, self.lower, self.upper)

    def residual(self, multipliers: Floats, expected: Floats) -> Floats:
        """The miss in the optimality condition: the least subgradient of the dual."""
        return bound_miss(multipliers, expected + self.penalty.slack(multipliers), self.lower, self.upper)
