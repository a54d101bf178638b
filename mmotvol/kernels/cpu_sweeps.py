"""The compiled back end, with what Sinkhorn adds to it."""

import numpy as np

from mmotvol._typing import Floats
from mmotvol.kernels.cpu import CpuKernels
from mmotvol.kernels.interface import LEAST_MASS, Step, Transition
from mmotvol.kernels.moments import MomentBand


class CpuSweepKernels(CpuKernels):
    """Implements ``SweepKernels`` without compiling anything more."""

    def push_log(self, transition: Transition, log_mass: Floats) -> Floats:
        return np.log(np.maximum(self.push(transition, np.exp(log_mass)), LEAST_MASS))

    def load_moments(self, step: Step, moments: Floats) -> MomentBand:
        return MomentBand(step, moments, np, np.asarray, np.asarray)
