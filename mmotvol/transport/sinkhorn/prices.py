"""The paper's SolvePrices: the best multipliers of one time's prices, with all other duals held."""

from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.transport.marginals import log_sum_exp
from mmotvol.transport.penalties import MixedPenalty, QuadraticPenalty, Requirement
from mmotvol.transport.problem import Problem
from mmotvol.transport.trust_region import Statistics, minimise, value_range

LEAST_LOG_MASS = -600.0
"""Keeps masses above the denormal numbers, which begin near exp(-708) and are slow."""
PRICE_ITERATIONS = 30
"""Newton steps for one time's prices. It can be low, since the next sweep takes up what is left."""
PRICE_RADIUS = 1e6
"""Hardly a limit: a reach adds up the ranges of all the payoffs, though in a butterfly they cancel."""


class Forward(NamedTuple):
    """X, or exp(X) if ``exponential``: a martingale, but for a drift b at the cost ``weight`` * b²."""

    exponential: bool
    weight: float


class PriceBlock:
    """Implements ``Block``, for the prices at time ``k``.

    With a ``forward``, the block also solves for holding it since the start, which is a shift of every
    earlier φ_m. Options that add up to a forward in one tail would otherwise barely move in a sweep.
    The holding is not kept, as the next down pass finds it again.
    """

    def __init__(self, problem: Problem, k: int, forward: Forward | None) -> None:
        self.size = len(problem.payoffs[k])
        self.payoffs = problem.payoffs[k]
        self.requirement = problem.requirement[problem.rows[k]]
        self.forward = forward
        self.elapsed = sum(problem.durations[:k])
        if forward is not None:
            nodes = problem.nodes[k]
            self.payoffs = np.vstack([self.payoffs, np.exp(nodes) if forward.exponential else nodes])

    def solve(
        self, duals: Floats, log_mass: Floats, mass_before: Floats, temperature: float
    ) -> tuple[Floats, Floats]:
        payoffs = self.payoffs
        requirement = self.requirement
        if self.forward is not None:
            duals = np.append(duals, 0.0)
            requirement = self._with_forward(self.forward, mass_before)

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

    def _with_forward(self, forward: Forward, mass: Floats) -> Requirement:
        """The forward is held to its mean under this law, and yields as far as its drift would let it."""
        payoff = self.payoffs[-1]
        squared_level = mass @ payoff**2 if forward.exponential else 1.0  # For exp(X), an upper bound.
        variances = np.append(np.zeros(self.size), self.elapsed / (2 * forward.weight) * squared_level)
        own = self.requirement
        return Requirement(
            lower=np.append(own.lower, payoff @ mass),
            upper=np.append(own.upper, payoff @ mass),
            penalty=MixedPenalty(QuadraticPenalty(variances), [(slice(0, self.size), own.penalty)]),
        )
