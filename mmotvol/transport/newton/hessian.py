"""The choice between two ways to solve with the Hessian of J, which differ in their cost."""

from typing import Protocol

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.transport.martingale import MartingaleProblem
from mmotvol.transport.newton.direct import DirectHessian
from mmotvol.transport.newton.kalman import KalmanHessian
from mmotvol.transport.newton.passes import Iterate, Passes

FEW_PRICES_PER_NODE = 0.33
"""About where the two take the same time, on published tables and on chains through days and months."""


class Hessian(Protocol):
    """Something that solves with J's Hessian, or with one near it."""

    def solve(self, right: Floats) -> Floats: ...


def hessian_at(passes: Passes, iterate: Iterate, compliance: Floats) -> Hessian:
    """The factorised Hessian at an iterate's chain, with ``compliance`` (M) added to its diagonal."""
    kind = DirectHessian if has_few_prices(passes.problem) else KalmanHessian
    return kind(passes, iterate.transitions, iterate.marginals, compliance)


def has_few_prices(problem: MartingaleProblem) -> bool:
    """Whether the prices still to come are few beside the nodes, over the steps up to the last of them.

    A step's cost goes as the square of those prices for the matrix, and of the nodes for the filter.
    """
    n_steps = max(problem.payoffs)
    nodes = np.array([len(step.target) for step in problem.lattice.steps[:n_steps]], float)
    to_come = np.zeros(n_steps)
    for k, payoffs in problem.payoffs.items():
        to_come[:k] += len(payoffs)
    return bool(nodes @ to_come**2 < nodes @ (FEW_PRICES_PER_NODE * nodes) ** 2)
