"""The seam between the transport and one step of its chain.

Bands, values, marginals and Hessians stay on a back end's device. A down pass reads back V_0 and an up pass
the prices with the laws that have a marginal, each in one piece. Sinkhorn also reads the law at each time
that has a block, which it solves on the host.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.kernels.rows import Rows

Array = Any
"""A float64 array on the back end's device. Solvers use only operators, slices and ``@`` on it."""

LEAST_MASS = 1e-300
"""Keeps the log of a law finite at a node whose mass underflows."""
NEVER = -1e30
"""The log of no mass. It is finite so that differences of logs stay numbers."""


@dataclass(frozen=True)
class Step:
    """One step of a lattice in x alone: ``Rows`` of one branch, whose temperature is the step's ``duration``.

    Row i reaches the ``width`` targets from start[i] on, all of which exist, and sums to one.
    """

    duration: float
    source: Floats
    target: Floats
    start: Ints
    width: int
    coordinate: Floats
    log_weight: Floats
    centre: Floats
    kernel_std: Floats
    reference_hedge: Floats
    log_norm: Floats

    @property
    def rows(self) -> Rows:
        n_rows = len(self.start)
        return Rows(
            source=self.source,
            target=self.target,
            coordinate=self.coordinate,
            log_weight=self.log_weight,
            start=self.start[:, None],
            width=self.width,
            shares=np.ones((n_rows, 1)),
            centre=self.centre[:, None],
            kernel_std=self.kernel_std[:, None],
            reference_hedge=self.reference_hedge,
            log_norm=self.log_norm,
            temperature=np.full(n_rows, self.duration, float),
        )

    @property
    def columns(self) -> Ints:
        """The target of each transition, (n, width)."""
        return self.rows.columns()[:, 0]

    @property
    def log_reference(self) -> Floats:
        """The log of each transition's probability, (n, width)."""
        rows = self.rows
        log_kernel = rows.log_gaussian()[:, 0] - self.log_norm[:, None]
        if self.reference_hedge.any():  # Otherwise x need not be a logarithm, and the returns may overflow.
            log_kernel += self.reference_hedge[:, None] * rows.returns()[:, 0]
        return log_kernel


class Tilt(Protocol):
    """A solved step: the transitions P from n states to n', and the ``values`` V on the n.

    ``hedges`` (n, K) are the multipliers of each row's K conditions, over its temperature. ``guess`` is what
    the move's next solve can start from.
    """

    values: Array
    hedges: Array
    guess: Any

    def push(self, mass: Array) -> Array:
        """Pᵀ mass: (n) to (n')."""

    def push_log(self, log_mass: Array) -> Array:
        """log(Pᵀ exp(log_mass)), for a law of total mass one."""

    def probabilities(self) -> Floats:
        """The *band*, as a numpy array (n, entries): each row's transitions, branch after branch."""

    # Only Newton's Hessians need the rest, which holds for rows of one branch. With B_i the row's
    # conditions less their means, let H_i (K, n') be (Cov_i B + diag(softness))^-½ B_i diag(P_i).

    def pull(self, values: Array) -> Array:
        """P values: (n') to (n)."""

    def regress(self, values: Array, mass: Array) -> tuple[Array, Array]:
        """P values (n, m), of m payoffs' values (n', m), and the covariance that the hedges take out of them.

        That is Σ_i mass[i] (H_i values)ᵀ H_i values, (m, m).
        """

    def push_covariance(self, cov: Array, mass: Array) -> Array:
        """Pᵀ cov P + Σ_i mass[i] (diag(P_i) - P_i P_iᵀ - H_iᵀ H_i), for a symmetric ``cov`` (n, n)."""


class Move(Protocol):
    """One step's rows: their reference p̄, their temperature τ, and a cost F on their conditions B."""

    def down(self, values: Array, guess: Any = None) -> Tilt:
        """The paper's SolveDriftVol and UpdatePsiDown: in each row, from the next time's ``values`` V',

        V = τ min over φ of { log Σ_j p̄_j exp[(V'_j + φ·B_j) / τ] + F*(-φ) }.

        With several branches, the log is the mean of theirs. P is the normalised summand.
        """


class Kernels(Protocol):
    """A back end. ``xp`` is its library of arrays: numpy or torch."""

    xp: Any

    def asarray(self, values: Floats | Ints) -> Array:
        """Copy to the device."""

    def to_numpy(self, values: Array) -> Floats:
        """Copy from the device."""

    def zeros(self, *shape: int) -> Array:
        """Zeros on the device."""

    def martingale_move(self, rows: Rows, softness: float = 0.0, overwrite: bool = False) -> Move:
        """The move whose one condition is the return r: its hedge solves E[r] + softness * hedge = 0.

        A ``softness`` of 0 asks for an exact martingale. With ``overwrite``, a tilt may take the memory of
        the last one's transitions.
        """

    def cholesky(self, matrix: Array, diagonal: Array) -> Array | None:
        """Lower factor of matrix + diag(diagonal), or None if that is not positive definite."""

    def solve_lower(self, factor: Array, right: Array, transpose: bool = False) -> Array:
        """factor⁻¹ right, or factor⁻ᵀ right; ``right`` is a vector or a matrix."""
