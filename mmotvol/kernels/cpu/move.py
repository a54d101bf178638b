"""The compiled loops as a back end."""

import math
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.simd import LANES
from mmotvol._native.threads import split_rows
from mmotvol.kernels.cpu import covariance, loops, regression
from mmotvol.kernels.interface import LEAST_MASS
from mmotvol.kernels.rows import Rows

SHARED_GROUPS = 40
"""Groups of ``LANES`` rows in a thread's part. Fewer would not repay the call."""


class CpuKernels:
    """Implements ``Kernels``."""

    xp: Any = np

    def asarray(self, values: Floats | Ints) -> Any:
        return np.ascontiguousarray(values)

    def to_numpy(self, values: Floats) -> Floats:
        return values

    def zeros(self, *shape: int) -> Floats:
        return np.zeros(shape)

    def martingale_move(self, rows: Rows, softness: float = 0.0, overwrite: bool = False) -> "CpuMove":
        return CpuMove(rows, softness, overwrite)

    def cholesky(self, matrix: Floats, diagonal: Floats) -> Floats | None:
        total = matrix.copy()
        total.reshape(-1)[:: len(total) + 1] += diagonal
        # LAPACK and BLAS work by columns, so handing them transposes spares a copy.
        factor, info = lapack.dpotrf(total.T, lower=True, overwrite_a=True, clean=False)
        return factor if info == 0 else None

    def solve_lower(self, factor: Floats, right: Floats, transpose: bool = False) -> Floats:
        if right.ndim == 1:
            return blas.dtrsv(factor, right, lower=True, trans=transpose)
        return blas.dtrsm(1.0, factor, right.T, side=1, lower=True, trans_a=not transpose).T


class CpuMove:
    """Implements ``Move``."""

    def __init__(self, rows: Rows, softness: float = 0.0, overwrite: bool = False) -> None:
        self.softness = softness
        self.source_level = np.exp(rows.source)
        self.target_level = np.exp(rows.target)
        self.start = rows.start.ravel()
        self.terms = (
            self.source_level,
            self.target_level,
            rows.coordinate,
            rows.log_weight,
            self.start,
            rows.shares.ravel(),
            rows.centre.ravel(),
            rows.kernel_std.ravel(),
            rows.reference_hedge,
            rows.temperature,
            rows.log_norm,
            rows.final_reach,
            softness,
        )
        n_rows, n_branches = rows.start.shape
        self.shape = (n_rows, n_branches * rows.width)
        self.is_grouped = n_branches == 1
        self.band = np.empty(self.shape) if overwrite else None

    def down(self, values: Floats, guess: Floats | None = None) -> "CpuTilt":
        n_rows, n_entries = self.shape
        band = np.empty(self.shape) if self.band is None else self.band
        solved = np.empty((3, n_rows))
        solved[2] = 0.0 if guess is None else guess

        def tilt_groups(groups: slice) -> None:
            scratch = loops.tilt_scratch(n_rows, len(values) if self.is_grouped else n_entries)
            end = min(LANES * groups.stop, n_rows)
            loops.tilt(*self.terms, values, self.is_grouped, LANES * groups.start, end, scratch, band, solved)

        split_rows(tilt_groups, math.ceil(n_rows / LANES), fewest=SHARED_GROUPS)
        tilt = self.known(band)
        tilt.values = solved[0]
        tilt.hedges = solved[1, :, None]
        tilt.guess = solved[2]
        return tilt

    def known(self, band: Floats) -> "CpuTilt":
        """The tilt whose transitions are known to be this band."""
        return CpuTilt(self.source_level, self.target_level, self.start, band, self.softness)


class CpuTilt:
    """Implements ``Tilt``. Until a move sets them, it has no values, hedges or guess."""

    values: Any = 0.0
    hedges: Any = 0.0
    guess: Any = None

    def __init__(
        self, source_level: Floats, target_level: Floats, start: Ints, band: Floats, softness: float = 0.0
    ) -> None:
        self.source_level = source_level
        self.target_level = target_level
        self.start = start
        self.band = band
        self.softness = softness

    def push(self, mass: Floats) -> Floats:
        out = np.zeros(len(self.target_level))
        loops.push(self.band, self.start, mass, out)
        return out

    def push_log(self, log_mass: Floats) -> Floats:
        return np.log(np.maximum(self.push(np.exp(log_mass)), LEAST_MASS))

    def probabilities(self) -> Floats:
        return self.band

    def pull(self, values: Floats) -> Floats:
        out = np.empty(len(self.band))
        loops.pull(self.band, self.start, values, out)
        return out

    def regress(self, values: Floats, mass: Floats) -> tuple[Floats, Floats]:
        whole = regression.in_whole_groups(values)
        both = np.empty((2, len(self.band), whole.shape[1]))
        scratch = np.empty(self.band.shape[1])
        regression.regress(*self._terms(), whole, self.softness, scratch, *both)
        count = values.shape[1]
        hedged = both[1, :, :count] * np.sqrt(mass)[:, None]
        return both[0, :, :count], hedged.T @ hedged

    def push_covariance(self, cov: Floats, mass: Floats) -> Floats:
        targets = len(self.target_level)
        scratch = covariance.covariance_scratch(len(cov), targets)
        out = np.empty((targets, targets))
        covariance.push_covariance(
            *self._terms(), np.ascontiguousarray(cov), mass, self.softness, *scratch, out
        )
        return out

    def _terms(self) -> tuple[Floats, Ints, Floats, Floats]:
        return self.band, self.start, self.source_level, self.target_level
