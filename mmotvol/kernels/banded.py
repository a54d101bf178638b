"""Any band, in numpy or in torch: its transpose, and what Newton's Hessians ask of its tilt."""

from typing import Any

from mmotvol._base.typing import Floats
from mmotvol.kernels.interface import Array, Kernels


def transpose(columns: Array, n_targets: int, xp: Any) -> tuple[Array, Array]:
    """A band's flat positions in the order of their targets, and the n' + 1 ends of each target's list."""
    targets = columns.reshape(-1)
    order = xp.argsort(targets, stable=True)
    return order, xp.searchsorted(targets[order], xp.arange(n_targets + 1, device=order.device))


class BandedTilt:
    """The base of a ``Tilt`` whose ``band`` (n, entries) leads to the ``columns`` among ``n_targets``."""

    kernels: Kernels
    n_targets: int

    @property
    def band(self) -> Array:
        raise NotImplementedError

    @property
    def columns(self) -> Array:
        raise NotImplementedError

    def hedge_weights(self, band: Array) -> Array:
        """The H of ``Tilt``, on the band: (K, n, entries)."""
        raise NotImplementedError

    def probabilities(self) -> Floats:
        return self.kernels.to_numpy(self.band)

    def pull(self, values: Array) -> Array:
        return (self.band * values[self.columns]).sum(1)

    def regress(self, values: Array, mass: Array) -> tuple[Array, Array]:
        both = self._applied(values)
        hedged = (both[1:] * mass[:, None] ** 0.5).reshape(-1, values.shape[1])
        return both[0], hedged.T @ hedged

    def push_covariance(self, cov: Array, mass: Array) -> Array:
        matrices = self._matrices()
        moves = matrices[0]
        stacked = matrices.reshape(-1, self.n_targets)
        weighted = (mass[:, None] * matrices).reshape(-1, self.n_targets)
        return moves.T @ (cov @ moves) + self.kernels.xp.diag(mass @ moves) - stacked.T @ weighted

    def _bands(self) -> Array:
        """P and then each H: (1 + K, n, entries)."""
        band = self.band
        return self.kernels.xp.concatenate([band[None], self.hedge_weights(band)])

    def _applied(self, values: Array) -> Array:
        """Each of those times the values: (1 + K, n, m)."""
        return self._matrices() @ values

    def _matrices(self) -> Array:
        """Those bands written out: (1 + K, n, n'). No row may name a target twice."""
        bands = self._bands()
        n_matrices, n_rows, _ = bands.shape
        matrices = self.kernels.zeros(n_matrices, n_rows, self.n_targets)
        matrices[:, self.kernels.xp.arange(n_rows, device=bands.device)[:, None], self.columns] = bands
        return matrices
