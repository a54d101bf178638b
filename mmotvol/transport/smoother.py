"""Solve with the Hessian of J, which is never formed, at a cost linear in steps and expiries.

The Hessian is the covariance of the delta-hedged payoffs. That is the covariance of the
observations of a linear state-space model, so a Kalman filter factorises it.
"""

import numpy as np

from mmotvol._typing import Floats
from mmotvol.kernels.interface import Array
from mmotvol.transport.martingale import Iterate, Passes


class Smoother:
    """The factorised Hessian at one iterate; ``compliance`` (M) is added to its diagonal."""

    def __init__(self, passes: Passes, iterate: Iterate, compliance: Floats) -> None:
        self.passes, self.transitions = passes, iterate.transitions[: max(passes.payoffs)]
        self.factors: dict[int, tuple[Array, Array]] = {}
        kernels = passes.kernels
        diagonal, cov = kernels.asarray(compliance), kernels.zeros(1, 1)
        for k, transition in enumerate(self.transitions):
            mass = iterate.marginals[k] / passes.durations[k]
            cov = kernels.push_covariance(transition, cov, mass, passes.softness[k])
            if k + 1 in passes.payoffs:
                payoffs = passes.payoffs[k + 1]
                cross = payoffs @ cov
                factor = self._factorise(cross @ payoffs.T, diagonal[passes.rows[k + 1]])
                gain = kernels.solve_lower(factor, cross)
                cov -= gain.T @ gain
                self.factors[k + 1] = factor, gain

    def _factorise(self, matrix: Array, diagonal: Array) -> Array:
        """Where rounding has cost the matrix its definiteness, damp it until it has a factor."""
        scale = abs(matrix.diagonal()) + 1e-300
        for damping in 10.0 ** np.arange(-13, 14, 2):
            factor = self.passes.kernels.cholesky(matrix, diagonal + float(damping) * scale)
            if factor is not None:
                return factor
        raise FloatingPointError("The Hessian of the prices is not finite.")

    def solve(self, right: Floats) -> Floats:
        """Hessian⁻¹ right."""
        passes, kernels = self.passes, self.passes.kernels
        observed, result = kernels.asarray(right), kernels.zeros(len(right))
        state, innovations = kernels.zeros(1), {}
        for k, transition in enumerate(self.transitions, 1):
            state = kernels.push(transition, state)
            if k in self.factors:
                factor, gain = self.factors[k]
                innovations[k] = kernels.solve_lower(
                    factor, observed[passes.rows[k]] - passes.payoffs[k] @ state
                )
                state = state + innovations[k] @ gain
        values = kernels.zeros(len(state))
        for k in range(len(self.transitions), 0, -1):
            if k in self.factors:
                factor, gain = self.factors[k]
                part = kernels.solve_lower(factor, innovations[k] - gain @ values, transpose=True)
                result[passes.rows[k]] = part
                values = values + part @ passes.payoffs[k]
            values = kernels.pull(self.transitions[k - 1], values)
        return kernels.to_numpy(result)
