"""A law that the chain is to have at one time."""

import math

import numpy as np

from mmotvol._base.typing import Floats

FORBIDDEN = -1e7
"""The log-weight of a node where a marginal has no mass: no real potential offsets it, yet a sum with it
keeps nine decimals."""


def log_sum_exp(logits: Floats) -> float:
    peak = logits.max()
    return float(peak + np.log(np.exp(logits - peak).sum()))


class MarginalBlock:
    """The cost ``weight`` * KL(law | ``target``) after a step of this ``duration``. ``inf`` imposes the law.

    Its duals are the potential on the target's support. In all, the masses may miss by ``precision``.
    """

    def __init__(self, duration: float, target: Floats, weight: float, precision: float) -> None:
        self.precision = precision
        self.forbidden = FORBIDDEN * duration
        self.weight = weight
        self.target = target
        self.support = target > 0
        self.mass = target[self.support]
        self.size = len(self.mass)
        self.log_target = np.log(self.mass)

    def potential(self, duals: Floats) -> Floats:
        potential = np.full(len(self.target), self.forbidden)
        potential[self.support] = duals
        return potential

    def conjugate(self, duals: Floats) -> float:
        if math.isinf(self.weight):
            return float(-self.mass @ duals)
        logits = -duals / self.weight
        if np.abs(logits).max() < 1:  # A large weight would magnify the rounding of the plain form.
            return self.weight * math.log1p(self.mass @ np.expm1(logits))
        return self.weight * log_sum_exp(self.log_target + logits)

    def residual(self, duals: Floats, mass: Floats) -> Floats:
        logits = self.log_target - duals / self.weight
        return mass[self.support] - np.exp(logits - log_sum_exp(logits))

    def solve(
        self, duals: Floats, log_mass: Floats, mass_before: Floats, temperature: float
    ) -> tuple[Floats, Floats]:
        """The paper's SolveMarginal, as a ``Block`` of Sinkhorn's sweep."""
        shortfall = self.log_target - log_mass[self.support]
        solved = (duals + temperature * shortfall) / (1 + temperature / self.weight)
        solved -= self.mass @ solved  # A constant in the potential changes no law.
        return solved, self.potential(solved) - self.potential(duals)
