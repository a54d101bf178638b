"""The exact passes that turn price multipliers into a chain."""

from collections.abc import Sequence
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
        return self._iterate(multipliers, self._backward(multipliers))

    def at_reference(self, transitions: Sequence[Transition]) -> Iterate:
        """The iterate without multipliers, from the reference's own transitions and no backward pass."""
        tilts = []
        for step, transition in zip(self.problem.lattice.steps, transitions, strict=True):
            zeros = self.kernels.zeros(len(step.source))
            tilts.append(Tilt(zeros, potentials=None, state=Transition(zeros, zeros, transition.state)))
        return self._iterate(np.zeros(len(self.problem.targets)), tilts)

    def _iterate(self, multipliers: Floats, tilts: list[Tilt]) -> Iterate:
        problem = self.problem
        marginals, prices = self._forward(tilts)
        objective = self.kernels.to_numpy(tilts[0].values)[0] - multipliers @ problem.targets
        objective += problem.penalty.conjugate(multipliers).sum()
        gradient = prices - problem.targets + problem.penalty.slack(multipliers)
        return Iterate(multipliers, float(objective), gradient, prices, tilts, marginals)

    def _backward(self, multipliers: Floats) -> list[Tilt]:
        """The solved steps, in the order of time."""
        positions = self.kernels.asarray(multipliers)
        values = self.kernels.zeros(len(self.problem.lattice.steps[-1].target))
        tilts = []
        for k in range(len(self.moves), 0, -1):
            if k in self.payoffs:
                values = values + positions[self.rows[k]] @ self.payoffs[k]
            tilt = self.moves[k - 1].down(values)
            tilts.append(tilt)
            values = tilt.values
        tilts.reverse()
        return tilts

    def _forward(self, tilts: list[Tilt]) -> tuple[list[Array], Floats]:
        """The law at each time, and the prices E[G]."""
        kernels = self.kernels
        marginals = [kernels.asarray(np.ones(1))]
        prices = kernels.zeros(len(self.problem.targets))
        for k, tilt in enumerate(tilts, 1):
            marginals.append(kernels.push(tilt.state, marginals[-1]))
            if k in self.payoffs:
                prices[self.rows[k]] = self.payoffs[k] @ marginals[-1]
        return marginals, kernels.to_numpy(prices)

    def progress(self, iterate: Iterate, previous: Floats) -> Progress:
        """The errors of an iterate that followed the multipliers ``previous``."""
        size = max(float(np.linalg.norm(iterate.multipliers)), 1e-300)
        return Progress(
            price_error=float(np.sqrt(np.mean((iterate.prices - self.problem.targets) ** 2))),
            martingale_error=drift_norm(self.moves, iterate.tilts, iterate.marginals),
            iterate_error=float(np.linalg.norm(iterate.multipliers - previous)) / size,
        )

    def solution(self, iterate: Iterate, converged: bool, history: list[Progress]) -> Solution:
        """Bring an iterate back from the device."""
        return Solution(
            multipliers=iterate.multipliers,
            prices=iterate.prices,
            transitions=tuple(map(self.kernels.probabilities, iterate.transitions)),
            marginals=tuple(map(self.kernels.to_numpy, iterate.marginals)),
            converged=converged,
            history=tuple(history),
        )
