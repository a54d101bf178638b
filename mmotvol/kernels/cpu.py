"""The compiled back end: numpy arrays, Numba loops and BLAS."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from mmotvol._base.typing import Floats
from mmotvol.kernels import covariance, loops, regression
from mmotvol.kernels.branched.cpu import CpuBand
from mmotvol.kernels.interface import LEAST_MASS, BranchedStep, Step, Transition
from mmotvol.kernels.moments import MomentBand


class Band(NamedTuple):
    """A step and its levels, exp(node)."""

    step: Step
    source_level: Floats
    target_level: Floats


class CpuKernels:
    """Implements ``Kernels``; a transition's state is its band and the stored probabilities."""

    def asarray(self, values: Floats) -> Floats:
        return np.ascontiguousarray(values, dtype=float)

    def to_numpy(self, values: Floats) -> Floats:
        return values

    def zeros(self, *shape: int) -> Floats:
        return np.zeros(shape)

    def load(self, step: Step) -> Band:
        return Band(step, np.exp(step.source), np.exp(step.target))

    def load_moments(self, step: Step, moments: Floats) -> MomentBand:
        return MomentBand(step, moments, xp=np, send=np.asarray, fetch=np.asarray)

    def load_branched(self, step: BranchedStep) -> CpuBand:
        return CpuBand(step)

    def tilt(self, band: Band, log_values: Floats, softness: float) -> Transition:
        step = band.step
        rows = len(band.source_level)
        probabilities = np.empty((rows, step.width))
        log_sum = np.empty(rows)
        hedge = np.empty(rows)
        loops.tilt(
            band.source_level,
            band.target_level,
            step.start,
            step.coordinate,
            step.centre,
            step.kernel_std,
            step.reference_hedge,
            log_values + step.log_weight,
            softness,
            loops.tilt_scratch(rows, len(band.target_level)),
            probabilities,
            log_sum,
            hedge,
        )
        return Transition(log_sum - step.log_norm, hedge, (band, probabilities))

    def known_transition(self, step: Step, probabilities: Floats) -> Transition:
        """One that can be pushed and pulled, from the ``probabilities`` of an earlier tilt."""
        return Transition(log_sum=None, hedge=None, state=(self.load(step), probabilities))

    def push(self, transition: Transition, mass: Floats) -> Floats:
        band, probabilities = transition.state
        out = np.zeros(len(band.target_level))
        loops.push(probabilities, band.step.start, mass, out)
        return out

    def push_log(self, transition: Transition, log_mass: Floats) -> Floats:
        return np.log(np.maximum(self.push(transition, np.exp(log_mass)), LEAST_MASS))

    def pull(self, transition: Transition, values: Floats) -> Floats:
        band, probabilities = transition.state
        out = np.empty(len(band.source_level))
        loops.pull(probabilities, band.step.start, values, out)
        return out

    def regress(self, transition: Transition, values: Floats, softness: float) -> tuple[Floats, Floats]:
        band, probabilities = transition.state
        whole = regression.in_whole_groups(values)
        means, hedged = np.empty((2, len(probabilities), whole.shape[1]))
        regression.regress(
            probabilities,
            band.step.start,
            band.source_level,
            band.target_level,
            whole,
            softness,
            np.empty(band.step.width),
            means,
            hedged,
        )
        count = values.shape[1]
        return means[:, :count], hedged[:, :count]

    def push_covariance(self, transition: Transition, cov: Floats, mass: Floats, softness: float) -> Floats:
        band, probabilities = transition.state
        targets = len(band.target_level)
        out = np.empty((targets, targets))
        covariance.push_covariance(
            probabilities,
            band.step.start,
            band.source_level,
            band.target_level,
            np.ascontiguousarray(cov),
            mass,
            softness,
            *covariance.covariance_scratch(len(cov), targets),
            out,
        )
        return out

    def probabilities(self, transition: Transition) -> Floats:
        _, probabilities = transition.state
        return probabilities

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
