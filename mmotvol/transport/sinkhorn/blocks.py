"""What is asked of the law at one time: prices or a marginal. Each is one block of Sinkhorn's sweep."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.transport.penalties import Penalty
from mmotvol.transport.sinkhorn.requirements import Requirement
from mmotvol.transport.sinkhorn.trust_region import Statistics, minimise, value_range

FORBIDDEN = -1e7
"""The log-weight of a node where a marginal has no mass: no real potential offsets it, yet a sum with it
keeps nine decimals."""
LEAST_LOG_MASS = -600.0
"""Keeps masses above the denormal numbers, which begin near exp(-708) and are slow."""
PRICE_ITERATIONS = 30
"""Newton steps for one time's prices. It can be low, since the next sweep takes up what is left."""
PRICE_RADIUS = 1e6
"""Hardly a limit: a reach adds up the ranges of all the payoffs, though in a butterfly they cancel."""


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
    """X, or exp(X) if ``exponential``, on the ``nodes`` of a time that is ``elapsed`` after the start.

    It is a martingale, but for a rate of drift that costs ``weight`` times its square.
    """

    nodes: Floats
    exponential: bool
    elapsed: float
    weight: float

    def payoff(self) -> Floats:
        return np.exp(self.nodes) if self.exponential else self.nodes

    def compliance(self, mass: Floats) -> float:
        """How far the mean moves per unit of its multiplier; for exp(X), an upper bound."""
        squared_level = float(mass @ self.payoff() ** 2) if self.exponential else 1.0
        return self.elapsed / (2 * self.weight) * squared_level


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
        requirement = self.requirement
        if self.forward is not None:
            payoffs = np.vstack([payoffs, self.forward.payoff()])
            duals = np.append(duals, 0.0)
            forward_price = payoffs[-1] @ mass_before
            requirement = Requirement(
                lower=np.append(requirement.lower, forward_price),
                upper=np.append(requirement.upper, forward_price),
                penalty=_WithForward(requirement.penalty, self.forward.compliance(mass_before)),
            )

        # ``minimise`` takes a batch of problems along the first axis, and this is a batch of one.
        def statistics(trial: Floats) -> Statistics:
            logits = log_mass + (trial[0] - duals) @ payoffs / temperature
            log_sum = log_sum_exp(logits)
            mass = np.exp(np.maximum(logits - log_sum, LEAST_LOG_MASS))
            prices = payoffs @ mass
            deviations = (payoffs - prices[:, None]) * np.sqrt(mass / temperature)
            return Statistics(
                value=np.array([temperature * log_sum]),
                gradient=prices[None],
                hessian=(deviations @ deviations.T)[None],
            )

        batch, _ = minimise(
            statistics,
            requirement,
            start=duals[None],
            span=value_range(payoffs) / temperature,
            max_iter=PRICE_ITERATIONS,
            first_radius=PRICE_RADIUS,
        )
        solved = batch[0]
        return solved[: self.size], (solved - duals) @ payoffs


@dataclass(frozen=True)
class _WithForward:
    """Implements ``Penalty``: the prices' ``penalty``, then a quadratic one on the forward's multiplier."""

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

    def admit(self, duals: Floats) -> Floats:
        return duals

    def solve(
        self, duals: Floats, log_mass: Floats, mass_before: Floats, temperature: float
    ) -> tuple[Floats, Floats]:
        shortfall = self.log_target - log_mass[self.support]
        solved = (duals + temperature * shortfall) / (1 + temperature / self.weight)
        solved -= self.mass @ solved  # A constant in the potential changes no law.
        return solved, self.potential(solved) - self.potential(duals)
