"""Convex costs on expectations, in the dual form that the solver works with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.transport.penalties import Penalty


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
        """The multipliers, with 0 for any that would hold the expectation to an infinite bound."""
        bound = np.where(multipliers > 0, self.lower, self.upper)
        return np.where(np.isinf(bound), 0.0, multipliers)

    def conjugate(self, multipliers: Floats) -> Floats:
        """Each multiplier's own term in the dual objective."""
        bound = np.where(multipliers > 0, self.lower, self.upper)
        bound = np.where(multipliers == 0, 0.0, bound)  # Zero times an infinite bound would be NaN.
        return self.penalty.conjugate(multipliers) - multipliers * bound

    def residual(self, multipliers: Floats, expected: Floats) -> Floats:
        """The miss in the optimality condition: the least subgradient of the dual."""
        value = expected + self.penalty.slack(multipliers)
        lower = np.where(multipliers < 0, self.upper, self.lower)
        upper = np.where(multipliers > 0, self.lower, self.upper)
        return value - np.minimum(np.maximum(value, lower), upper)
