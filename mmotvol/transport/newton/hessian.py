"""Solve with the Hessian of J, which is never formed, at a cost linear in steps and expiries.

The Hessian is the covariance of the delta-hedged payoffs. That is the covariance of the
observations of a linear state-space model, so a Kalman filter factorises it.
"""

from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels.interface import Array
from mmotvol.transport.newton.passes import Iterate, Passes


class _Update(NamedTuple):
    """One time's observations. Where they outnumber the nodes, ``payoffs`` is ``basis``ᵀ (``scale`` G)."""

    payoffs: Array
    factor: Array
    gain: Array
    scale: Array
    basis: Array | None


class KalmanHessian:
    """The factorised Hessian at one iterate; ``compliance`` (M) is added to its diagonal."""

    def __init__(self, passes: Passes, iterate: Iterate, compliance: Floats) -> None:
        self.kernels = passes.kernels
        self.rows = passes.rows
        self.transitions = iterate.transitions[: max(passes.payoffs)]
        self.updates: dict[int, _Update] = {}
        kernels = self.kernels
        cov = self.kernels.zeros(1, 1)
        for k, transition in enumerate(self.transitions, 1):
            mass = iterate.marginals[k - 1] / passes.moves[k - 1].duration
            cov = kernels.push_covariance(transition, cov, mass, passes.moves[k - 1].softness)
            if k not in passes.payoffs:
                continue
            payoffs = passes.payoffs[k]
            diagonal = compliance[self.rows[k]]
            scale = None
            basis = None
            if len(diagonal) > 3 * len(cov) and diagonal.min() > 0:  # Keeps the cost linear in the prices.
                parts = diagonal**-0.5, *np.linalg.qr(passes.problem.payoffs[k] * diagonal[:, None] ** -0.5)
                scale, basis, payoffs = map(kernels.asarray, parts)
                diagonal = np.ones(len(cov))
            cross = payoffs @ cov
            factor = self._factorise(cross @ payoffs.T, kernels.asarray(diagonal))
            gain = kernels.solve_lower(factor, cross)
            cov -= gain.T @ gain
            self.updates[k] = _Update(payoffs, factor, gain, scale, basis)

    def _factorise(self, matrix: Array, diagonal: Array) -> Array:
        """Where rounding has cost the matrix its definiteness, damp it until it has a factor."""
        scale = abs(matrix.diagonal()) + 1e-300
        for damping in range(-13, 14, 2):
            factor = self.kernels.cholesky(matrix, diagonal + 10.0**damping * scale)
            if factor is not None:
                return factor
        raise FloatingPointError("The Hessian of the prices is not finite.")

    def solve(self, right: Floats) -> Floats:
        """Hessian⁻¹ right."""
        kernels = self.kernels
        observed = kernels.asarray(right)
        result = kernels.zeros(len(right))
        state = kernels.zeros(1)
        innovations = {}
        for k, transition in enumerate(self.transitions, 1):
            state = kernels.push(transition, state)
            if k in self.updates:
                payoffs, factor, gain, scale, basis = self.updates[k]
                seen = observed[self.rows[k]]
                if basis is not None:
                    whole = scale * seen
                    seen = (scale * seen) @ basis
                    result[self.rows[k]] = scale * (whole - basis @ seen)
                innovations[k] = kernels.solve_lower(factor, seen - payoffs @ state)
                state = state + innovations[k] @ gain
        values = kernels.zeros(len(state))
        for k in range(len(self.transitions), 0, -1):
            if k in self.updates:
                payoffs, factor, gain, scale, basis = self.updates[k]
                part = kernels.solve_lower(factor, innovations[k] - gain @ values, transpose=True)
                result[self.rows[k]] += part if basis is None else scale * (basis @ part)
                values = values + part @ payoffs
            values = kernels.pull(self.transitions[k - 1], values)
        return kernels.to_numpy(result)
