"""What is asked of the law at one time: prices or a marginal. Each is one block of Sinkhorn's sweep."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.transport.penalties import Penalty
from mmotvol.transport.sinkhorn.requirements import Requirement, Statistics, minimise

FORBIDDEN = -1e7
"""The potential, in units of a step's duration, at nodes where a marginal has no mass."""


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

    def solve(
        self, duals: Floats, log_mass: Floats, mass_before: Floats, temperature: float
    ) -> tuple[Floats, Floats]:
        """The best duals with all others held, and the change of potential that they bring.

        ``log_mass`` is the law under the present duals, and ``mass_before`` the law as the sweep began.
        A change of potential tilts the law by exp(change / ``temperature``).
        """


def log_sum_exp(logits: Floats) -> float:
    peak = logits.max()
    return float(peak + np.log(np.exp(logits - peak).sum()))


class Forward(NamedTuple):
    """X or exp(X) at a time, when a miss in its rate of drift costs ``weight`` times its square."""

    nodes: Floats
    exponential: bool
    elapsed: float
    weight: float

    def payoff(self) -> Floats:
        return np.exp(self.nodes) if self.exponential else self.nodes

    def compliance(self, mass: Floats) -> float:
        """How far the mean gives per unit of pull on it; for exp(X), an upper bound."""
        return self.elapsed / (2 * self.weight) * float(mass @ self.payoff() ** 2 if self.exponential else 1)


class PriceBlock:
    """The paper's SolvePrices, for ``payoffs`` G (m, n). The duals are Λ.

    With a ``forward``, the block also solves for holding it since the start, which is a shift of every
    earlier φ_m. Options that add up to a forward in one tail would otherwise barely move in a sweep.
    The holding is not kept, as the next down pass finds it again.
    """

    def __init__(
        self,
        index: int,
        payoffs: Floats,
        requirement: Requirement,
        forward: Forward | None = None,
    ) -> None:
        self.index = index
        self.size = len(payoffs)
        self.payoffs = payoffs
        self.requirement = requirement
        self.forward = forward

    def potential(self, duals: Floats) -> Floats:
        return duals @ self.payoffs

    def conjugate(self, duals: Floats) -> float:
        return float(self.requirement.conjugate(duals).sum())

    def residual(self, duals: Floats, mass: Floats) -> Floats:
        return self.requirement.residual(duals, self.payoffs @ mass)

    def admit(self, duals: Floats) -> Floats:
        return self.requirement.admit(duals)

    def solve(
        self, duals: Floats, log_mass: Floats, mass_before: Floats, temperature: float
    ) -> tuple[Floats, Floats]:
        payoffs = self.payoffs
        required = self.requirement
        if self.forward is not None:
            payoffs = np.vstack([payoffs, self.forward.payoff()])
            duals = np.append(duals, 0.0)
            mean = payoffs[-1] @ mass_before
            penalty = _WithForward(required.penalty, self.forward.compliance(mass_before))
            required = Requirement(np.append(required.lower, mean), np.append(required.upper, mean), penalty)

        def statistics(trial: Floats) -> Statistics:
            logits = log_mass + (trial[0] - duals) @ payoffs / temperature
            log_sum = log_sum_exp(logits)
            mass = np.exp(np.maximum(logits - log_sum, -600.0))
            mean = payoffs @ mass
            scaled = (payoffs - mean[:, None]) * np.sqrt(mass / temperature)
            return np.array([temperature * log_sum]), mean[None], (scaled @ scaled.T)[None]

        span = np.maximum(np.ptp(payoffs, axis=1), 1e-12) / temperature
        solved = minimise(statistics, required, duals[None], span, max_iter=30, first_radius=1e6)[0][0]
        return solved[: self.size], (solved - duals) @ payoffs


@dataclass(frozen=True)
class _WithForward:
    """Implements ``Penalty``: a ``penalty``, then a quadratic one on a last multiplier."""

    penalty: Penalty
    variance: float

    def conjugate(self, multipliers: Floats) -> Floats:
        out = self.variance * multipliers**2 / 2
        out[..., :-1] = self.penalty.conjugate(multipliers[..., :-1])
        return out

    def slack(self, multipliers: Floats) -> Floats:
        out = self.variance * multipliers
        out[..., :-1] = self.penalty.slack(multipliers[..., :-1])
        return out

    def compliance(self, multipliers: Floats) -> Floats:
        out = np.full(multipliers.shape, self.variance)
        out[..., :-1] = self.penalty.compliance(multipliers[..., :-1])
        return out

    def advance(self, multipliers: Floats, step: Floats) -> Floats:
        out = multipliers + step
        out[..., :-1] = self.penalty.advance(multipliers[..., :-1], step[..., :-1])
        return out


class MarginalBlock:
    """The paper's SolveMarginal, for the cost ``weight`` * KL(law | ``target``); ``inf`` imposes the target.

    The duals are the potential on the target's support.
    """

    def __init__(self, index: int, duration: float, target: Floats, weight: float) -> None:
        self.index = index
        self.forbidden = FORBIDDEN * duration
        self.weight = weight
        self.target = target
        self.support = target > 0
        self.mass = target[self.support]
        self.size, self.log_target = len(self.mass), np.log(self.mass)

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

    def admit(self, duals: Floats) -> Floats:
        return duals

    def solve(
        self, duals: Floats, log_mass: Floats, mass_before: Floats, temperature: float
    ) -> tuple[Floats, Floats]:
        shortfall = self.log_target - log_mass[self.support]
        solved = (duals + temperature * shortfall) / (1 + temperature / self.weight)
        solved -= self.mass @ solved
        return solved, self.potential(solved) - self.potential(duals)
