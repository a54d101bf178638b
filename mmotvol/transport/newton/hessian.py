"""Solve with the Hessian of J, which is never formed, at a cost linear in steps and expiries.

The Hessian is the covariance of the delta-hedged payoffs. That is the covariance of the
observations of a linear state-space model, so a Kalman filter factorises it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels.interface import Array, Transition
from mmotvol.transport.newton.passes import Passes
from mmotvol.transport.newton.reduction import reduce_prices

FEWEST_REDUCED = 32
"""Fewer prices at one time are quicker to keep than to reduce, which also fetches their law from a device."""
DAMPINGS = tuple(10.0**power for power in range(-13, 14, 2))
"""Shares of its diagonal to add to a matrix in turn, from what covers rounding to what swamps the rest."""


class _Update(NamedTuple):
    """The filter's update at one time, whose prices have the payoffs G.

    ``factor`` is the Cholesky factor of G cov Gᵀ + diag(compliance), and ``gain`` is factor⁻¹ G cov. Where
    the prices were reduced, ``payoffs`` is ``basis``ᵀ (``scale`` G), with a compliance of 1.
    """

    payoffs: Array
    factor: Array
    gain: Array
    scale: Array | None
    basis: Array | None


class KalmanHessian:
    """The factorised Hessian at one iterate's chain; ``compliance`` (M) is added to its diagonal."""

    def __init__(
        self, passes: Passes, transitions: list[Transition], marginals: Sequence[Array], compliance: Floats
    ) -> None:
        self.kernels = passes.kernels
        self.rows = passes.rows
        self.transitions = transitions[: max(passes.payoffs)]
        self.updates: dict[int, _Update] = {}
        cov = self.kernels.zeros(1, 1)
        for k, transition in enumerate(self.transitions, 1):
            move = passes.moves[k - 1]
            mass = marginals[k - 1] / move.duration
            cov = self.kernels.push_covariance(transition, cov, mass, move.softness)
            if k in passes.payoffs:
                update = self._observe(passes, k, cov, compliance[self.rows[k]], marginals[k])
                cov -= update.gain.T @ update.gain
                self.updates[k] = update

    def _observe(self, passes: Passes, k: int, cov: Array, compliance: Floats, mass: Array) -> _Update:
        kernels = self.kernels
        payoffs = passes.payoffs[k]
        scale = None
        basis = None
        reduced = None
        if len(compliance) >= FEWEST_REDUCED:
            reduced = reduce_prices(passes.problem, k, self.rows[k], compliance, kernels.to_numpy(mass))
        if reduced is not None:
            scale, basis, payoffs = map(kernels.asarray, reduced)
            compliance = np.ones(len(payoffs))
        cross = payoffs @ cov
        factor = self._factorise(cross @ payoffs.T, kernels.asarray(compliance))
        gain = kernels.solve_lower(factor, cross)
        return _Update(payoffs, factor, gain, scale, basis)

    def _factorise(self, matrix: Array, diagonal: Array) -> Array:
        """Where rounding has cost the matrix its definiteness, damp it until it has a factor."""
        scale = abs(matrix.diagonal()) + 1e-300
        for damping in DAMPINGS:
            factor = self.kernels.cholesky(matrix, diagonal + damping * scale)
            if factor is not None:
                return factor
        raise FloatingPointError("The Hessian of the prices is not finite.")

    def solve(self, right: Floats) -> Floats:
        """Hessian⁻¹ right."""
        result = self.kernels.zeros(len(right))
        innovations, last_nodes = self._filter(self.kernels.asarray(right), result)
        self._smooth(innovations, last_nodes, result)
        return self.kernels.to_numpy(result)

    def _filter(self, right: Array, result: Array) -> tuple[dict[int, Array], int]:
        """Forwards: each time's standardised innovations, and the number of nodes at the last time.

        What a reduced basis leaves out meets the compliance alone, and goes straight into ``result``.
        """
        kernels = self.kernels
        state = kernels.zeros(1)
        innovations = {}
        for k, transition in enumerate(self.transitions, 1):
            state = kernels.push(transition, state)
            if k not in self.updates:
                continue
            update = self.updates[k]
            observed = right[self.rows[k]]
            if update.basis is not None:
                scaled = update.scale * observed
                observed = scaled @ update.basis
                result[self.rows[k]] = update.scale * (scaled - update.basis @ observed)
            innovations[k] = kernels.solve_lower(update.factor, observed - update.payoffs @ state)
            state = state + innovations[k] @ update.gain
        return innovations, len(state)

    def _smooth(self, innovations: dict[int, Array], last_nodes: int, result: Array) -> None:
        """Backwards: add each time's part to ``result``, given the values of the later parts' payoffs."""
        kernels = self.kernels
        values = kernels.zeros(last_nodes)
        for k in range(len(self.transitions), 0, -1):
            if k in self.updates:
                update = self.updates[k]
                unexplained = innovations[k] - update.gain @ values
                part = kernels.solve_lower(update.factor, unexplained, transpose=True)
                if update.basis is None:
                    result[self.rows[k]] += part
                else:
                    result[self.rows[k]] += update.scale * (update.basis @ part)
                values = values + part @ update.payoffs
            values = kernels.pull(self.transitions[k - 1], values)
