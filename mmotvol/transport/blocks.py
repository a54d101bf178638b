"""What is asked of the law at one time: prices or a marginal. Each is one block of Sinkhorn's sweep."""

import math
from typing import Protocol

import numpy as np

from mmotvol._typing import Floats
from mmotvol.transport.conjugates import Requirement, Statistics, minimise

FORBIDDEN = -1e7
"""The potential, in units of the temperature, at nodes where a marginal has no mass."""


class Block(Protocol):
    """Duals (``size``) that add a potential to the value function at the time of ``index``."""

    index: int
    size: int

    def potential(self, duals: Floats) -> Floats:
        """Their potential on the nodes."""

    def conjugate(self, duals: Floats) -> float:
        """Their own term in the dual objective."""

    def residual(self, duals: Floats, mass: Floats) -> Floats:
        """The objective's gradient when the law is ``mass``."""

    def admit(self, duals: Floats) -> Floats:
        """The nearest duals that are allowed."""

    def solve(self, duals: Floats, log_mass: Floats) -> Floats:
        """The best duals with all others held, given the law under the present ones."""


def log_sum_exp(logits: Floats) -> float:
    peak = logits.max()
    return float(peak + np.log(np.exp(logits - peak).sum()))


class PriceBlock:
    """The paper's SolvePrices, for ``payoffs`` G (m, n). The duals are Λ."""

    def __init__(self, index: int, temperature: float, payoffs: Floats, requirement: Requirement) -> None:
        self.index, self.size, self.temperature = index, len(payoffs), temperature
        self.payoffs, self.requirement = payoffs, requirement
        self.span = np.maximum(np.ptp(payoffs, axis=1), 1e-12) / temperature

    def potential(self, duals: Floats) -> Floats:
        return duals @ self.payoffs

    def conjugate(self, duals: Floats) -> float:
        return float(self.requirement.conjugate(duals).sum())

    def residual(self, duals: Floats, mass: Floats) -> Floats:
        return self.requirement.residual(duals, self.payoffs @ mass)

    def admit(self, duals: Floats) -> Floats:
        return self.requirement.admit(duals)

    def solve(self, duals: Floats, log_mass: Floats) -> Floats:
        def statistics(trial: Floats) -> Statistics:
            logits = log_mass + (trial[0] - duals) @ self.payoffs / self.temperature
            log_sum = log_sum_exp(logits)
            mass = np.exp(np.maximum(logits - log_sum, -600.0))
            mean = self.payoffs @ mass
            scaled = (self.payoffs - mean[:, None]) * np.sqrt(mass / self.temperature)
            return np.array([self.temperature * log_sum]), mean[None], (scaled @ scaled.T)[None]

        return minimise(statistics, self.requirement, duals[None], self.span, max_iter=30)[0][0]


class MarginalBlock:
    """The paper's SolveMarginal, for the cost ``weight`` * KL(law | ``target``); ``inf`` imposes the target.

    The duals are the potential on the target's support.
    """

    def __init__(self, index: int, temperature: float, target: Floats, weight: float) -> None:
        self.index, self.temperature, self.weight = index, temperature, weight
        self.target, self.support = target, target > 0
        self.mass = target[self.support]
        self.size, self.log_target = len(self.mass), np.log(self.mass)

    def potential(self, duals: Floats) -> Floats:
        potential = np.full(len(self.target), FORBIDDEN * self.temperature)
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

    def admit(self, duals: Floats) -> Floats:
        return duals

    def solve(self, duals: Floats, log_mass: Floats) -> Floats:
        shortfall = self.log_target - log_mass[self.support]
        solved = (duals + self.temperature * shortfall) / (1 + self.temperature / self.weight)
        return solved - self.mass @ solved
