"""The Hessian of J as a matrix, which is the quicker way where there are far fewer prices than nodes.

Let V_k be the payoffs' expected values at the nodes of time k. A step adds the covariance of V's moves that
the hedges leave, over its duration: (E[V_k+1 V_k+1ᵀ] - E[V_k V_kᵀ] - E[B_k B_kᵀ]) / h_k, where B_k is the
covariance of V_k+1 with the step's standardised conditions.
"""

import math
from collections.abc import Sequence

from mmotvol._base.typing import Floats
from mmotvol.kernels import Array, Tilt
from mmotvol.transport.newton.cholesky import damped_cholesky
from mmotvol.transport.problem import Problem

SAME_DURATION = 1e-12
"""Steps whose durations differ by no larger a share are equal but for rounding, as those between days are."""


class DirectHessian:
    """The factorised Hessian at one point's chain; ``compliance`` (M) is added to its diagonal."""

    def __init__(
        self, problem: Problem, tilts: Sequence[Tilt], marginals: Sequence[Array], compliance: Floats
    ) -> None:
        self.kernels = problem.kernels
        matrix = hedged_covariance(problem, tilts, marginals)
        self.factor = damped_cholesky(self.kernels, matrix, self.kernels.asarray(compliance))

    def solve(self, right: Floats) -> Floats:
        """Hessian⁻¹ right."""
        kernels = self.kernels
        halfway = kernels.solve_lower(self.factor, kernels.asarray(right))
        return kernels.to_numpy(kernels.solve_lower(self.factor, halfway, transpose=True))


def hedged_covariance(problem: Problem, tilts: Sequence[Tilt], marginals: Sequence[Array]) -> Array:
    """The sum over the steps (M, M), from the last to the first. Only prices still to come have values."""
    kernels = problem.kernels
    n_prices = problem.n_prices
    last = max(problem.payoffs)
    total = kernels.zeros(n_prices, n_prices)

    def to_come(values: Array) -> Array:
        first = n_prices - values.shape[1]
        return total[first:, first:]

    def add_moment(values: Array, mass: Array, factor: float) -> None:
        scaled = values * mass[:, None] ** 0.5
        to_come(values)[:] += factor * (scaled.T @ scaled)

    values = kernels.zeros(len(marginals[last]), 0)
    weight = 0.0  # 1 / h of the step after. Between two steps of one duration, the E[V Vᵀ] cancel.
    for k in range(last, 0, -1):
        duration = problem.durations[k - 1]
        if not math.isclose(weight, 1 / duration, rel_tol=SAME_DURATION):
            add_moment(values, marginals[k], 1 / duration - weight)
            weight = 1 / duration
        if k in problem.payoffs:
            values = _with_payoffs(problem, k, values)
            moments = (problem.device_payoffs[k] * (weight * marginals[k])) @ values
            n_new = len(moments)
            to_come(values)[:n_new] = moments
            to_come(values)[n_new:, :n_new] = moments[:, n_new:].T
        values, hedged = tilts[k - 1].regress(values, marginals[k - 1])
        to_come(values)[:] -= weight * hedged
    add_moment(values, marginals[0], -weight)
    return total


def _with_payoffs(problem: Problem, k: int, values: Array) -> Array:
    """The payoffs of time ``k`` as columns, before the values of the later ones."""
    payoffs = problem.device_payoffs[k]
    joined = problem.kernels.zeros(len(values), len(payoffs) + values.shape[1])
    joined[:, : len(payoffs)] = payoffs.T
    joined[:, len(payoffs) :] = values
    return joined
