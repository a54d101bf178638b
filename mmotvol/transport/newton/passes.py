"""The exact passes that turn price multipliers into a chain."""

from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Kernels, Transition
from mmotvol.kernels.interface import Array
from mmotvol.transport.martingale import (
    MartingaleProblem,
    Progress,
    Solution,
    Tilt,
    drift_norm,
    martingale_moves,
)


class Iterate(NamedTuple):
    """The optimal chain for fixed multipliers Λ, with J(Λ) and its gradient."""

    multipliers: Floats
    objective: float
    gradient: Floats
    prices: Floats
    tilts: list[Tilt]
    marginals: list[Array]

    @property
    def transitions(self) -> list[Transition]:
        return [tilt.state for tilt in self.tilts]


class Passes:
    """A problem's arrays on a back end's device."""

    def __init__(self, problem: MartingaleProblem, kernels: Kernels) -> None:
        self.problem = problem
        self.kernels = kernels
        self.rows = problem.rows
        self.moves = martingale_moves(problem, kernels)
        self.payoffs = {k: kernels.asarray(payoff) for k, payoff in problem.payoffs.items()}

    def evaluate(self, multipliers: Floats) -> Iterate:
        """One backward pass solves every hedge; one forward pass prices."""
        problem = self.problem
        kernels = self.kernels
        weights = kernels.asarray(multipliers)
        values = kernels.zeros(len(problem.lattice.steps[-1].target))
        tilts = []
        for k in reversed(range(len(self.moves))):
            if k + 1 in self.payoffs:
                values = values + weights[self.rows[k + 1]] @ self.payoffs[k + 1]
            tilts.append(self.moves[k].down(values))
            values = tilts[-1].values
        tilts.reverse()

        marginals = [kernels.asarray(np.ones(1))]
        expected = kernels.zeros(len(multipliers))
        for k, tilt in enumerate(tilts, 1):
            marginals.append(kernels.push(tilt.state, marginals[-1]))
            if k in self.payoffs:
                expected[self.rows[k]] = self.payoffs[k] @ marginals[-1]
        prices = kernels.to_numpy(expected)
        objective = kernels.to_numpy(values)[0] - multipliers @ problem.targets
        objective += problem.penalty.conjugate(multipliers).sum()
        gradient = prices - problem.targets + problem.penalty.slack(multipliers)
        return Iterate(multipliers, float(objective), gradient, prices, tilts, marginals)

    def progress(self, iterate: Iterate, previous: Floats) -> Progress:
        """The errors of an iterate that followed the multipliers ``previous``."""
        size = max(float(np.linalg.norm(iterate.multipliers)), 1e-300)
        return Progress(
            float(np.sqrt(np.mean((iterate.prices - self.problem.targets) ** 2))),
            drift_norm(self.moves, iterate.tilts, iterate.marginals),
            float(np.linalg.norm(iterate.multipliers - previous)) / size,
        )

    def solution(self, iterate: Iterate, converged: bool, history: list[Progress]) -> Solution:
        """Bring an iterate back from the device."""
        transitions = tuple(map(self.kernels.probabilities, iterate.transitions))
        marginals = tuple(map(self.kernels.to_numpy, iterate.marginals))
        return Solution(
            iterate.multipliers, iterate.prices, transitions, marginals, converged, tuple(history)
        )
