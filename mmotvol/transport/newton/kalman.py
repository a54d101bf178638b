"""Solve with the Hessian of J, which is never formed, at a cost linear in steps and expiries.

The Hessian is the covariance of the delta-hedged payoffs. That is the covariance of the
observations of a linear state-space model, so a Kalman filter factorises it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Array, Tilt
from mmotvol.transport.newton.cholesky import damped_cholesky
from mmotvol.transport.newton.reduction import Basis, joined, reduce_prices, whole_basis
from mmotvol.transport.problem import Problem

FEWEST_REDUCED = 32
"""Fewer prices at one time are quicker to keep than to reduce, which also fetches their law from a device."""


class _Update(NamedTuple):
    """The filter's update at one time, whose prices have the payoffs G.

    ``factor`` is the Cholesky factor of G cov Gᵀ + diag(compliance), and ``gain`` is factor⁻¹ G cov. Where
    the prices were reduced, ``payoffs`` are those of the ``Reduction``, with a compliance of 1. ``rows`` are
    this time's among the observations of all times.
    """

    rows: slice
    payoffs: Array
    factor: Array
    gain: Array


class KalmanHessian:
    """The factorised Hessian at one point's chain; ``compliance`` (M) is added to its diagonal."""

    def __init__(
        self, problem: Problem, tilts: Sequence[Tilt], marginals: Sequence[Array], compliance: Floats
    ) -> None:
        self.kernels = problem.kernels
        self.n_first = len(problem.initial)
        self.tilts = tilts[: max(problem.payoffs)]
        self.updates: dict[int, _Update] = {}
        bases: list[Basis] = []
        n_observed = 0
        cov = self.kernels.zeros(self.n_first, self.n_first)
        for k, tilt in enumerate(self.tilts, 1):
            cov = tilt.push_covariance(cov, marginals[k - 1] / problem.durations[k - 1])
            if k not in problem.payoffs:
                continue
            basis, payoffs, diagonal = _observed(problem, k, compliance[problem.rows[k]], marginals[k])
            cross = payoffs @ cov
            factor = damped_cholesky(self.kernels, cross @ payoffs.T, self.kernels.asarray(diagonal))
            gain = self.kernels.solve_lower(factor, cross)
            cov -= gain.T @ gain
            self.updates[k] = _Update(slice(n_observed, n_observed + basis.size), payoffs, factor, gain)
            n_observed += basis.size
            bases.append(basis)
        self.scale = np.concatenate([basis.scale for basis in bases])
        self.basis = joined(bases)

    def solve(self, right: Floats) -> Floats:
        """Hessian⁻¹ right. What the basis leaves out meets the compliance alone, and passes the filter by."""
        scaled = self.scale * right
        observed = scaled @ self.basis
        left_out = scaled - self.basis @ observed
        innovations, last_nodes = self._filter(self.kernels.asarray(observed))
        smoothed = self.kernels.to_numpy(self._smooth(innovations, last_nodes))
        return self.scale * (left_out + self.basis @ smoothed)

    def _filter(self, observed: Array) -> tuple[dict[int, Array], int]:
        """Forwards: each time's standardised innovations, and the number of nodes at the last time."""
        kernels = self.kernels
        state = kernels.zeros(self.n_first)
        innovations = {}
        for k, tilt in enumerate(self.tilts, 1):
            state = tilt.push(state)
            if k in self.updates:
                update = self.updates[k]
                surprise = observed[update.rows] - update.payoffs @ state
                innovations[k] = kernels.solve_lower(update.factor, surprise)
                state = state + innovations[k] @ update.gain
        return innovations, len(state)

    def _smooth(self, innovations: dict[int, Array], last_nodes: int) -> Array:
        """Backwards: each time's part of the solution, given the values of the later parts' payoffs."""
        kernels = self.kernels
        parts = kernels.zeros(self.basis.shape[1])
        values = kernels.zeros(last_nodes)
        for k in range(len(self.tilts), 0, -1):
            if k in self.updates:
                update = self.updates[k]
                unexplained = innovations[k] - update.gain @ values
                part = kernels.solve_lower(update.factor, unexplained, transpose=True)
                parts[update.rows] = part
                values = values + part @ update.payoffs
            values = self.tilts[k - 1].pull(values)
        return parts


def _observed(problem: Problem, k: int, compliance: Floats, mass: Array) -> tuple[Basis, Array, Floats]:
    """The basis, the payoffs and the compliance that the filter sees at time ``k``."""
    if len(compliance) >= FEWEST_REDUCED:
        reduced = reduce_prices(problem, k, compliance, problem.kernels.to_numpy(mass))
        if reduced is not None:
            return reduced.basis, problem.kernels.asarray(reduced.payoffs), np.ones(reduced.basis.size)
    return whole_basis(len(compliance)), problem.device_payoffs[k], compliance
