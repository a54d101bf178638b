"""A correction to the adaptive lattice's Gaussian steps, for a vol that wiggles within one step.

In z, a diffusion drifts towards low vols, and so lingers there. A Gaussian step has that drift only as its
mean over the step, and misses the wiggles. To first order in the log vol, the density that it lacks is the
factor exp(-(1 - A)² log vol), where A averages over one step. That is next to 1 for a smooth vol.
"""

import dataclasses
import itertools
import math

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Step
from mmotvol.transport.lattice.base import Lattice, Vol

SHORT_STEP = 1 / 200
"""A step below this share of the time so far is narrower than a fitted vol's wiggles, and is left alone."""
POINTS_A_STD = 8
"""Of the even grid in z on which the averages are taken: closer than the nodes of any but a dense time."""
AVERAGE_STDS = 4
"""A reaches this far to each side, which leaves out 6e-5 of a Gaussian."""


def _wiggle_filter() -> Floats:
    """The weights of (1 - A)² on that grid."""
    reach = AVERAGE_STDS * POINTS_A_STD
    offsets = np.arange(-reach, reach + 1)
    gaussian = np.exp(-0.5 * (offsets / POINTS_A_STD) ** 2)
    less_average = (offsets == 0) - gaussian / gaussian.sum()
    return np.convolve(less_average, less_average)


_WIGGLE_FILTER = _wiggle_filter()


def with_wiggles(lattice: Lattice, vol: Vol) -> Lattice:
    """A raw lattice with that factor on its Gaussian steps. A lazy walk follows the vol node by node."""
    steps = []
    for step, (begin, end) in zip(lattice.steps, itertools.pairwise(lattice.times.tolist()), strict=True):
        is_short = end - begin < SHORT_STEP * end
        steps.append(step if is_short or _is_lazy(step) else _corrected(step, vol, (begin + end) / 2))
    return Lattice(lattice.times, tuple(steps))


def _is_lazy(step: Step) -> bool:
    return step.coordinate[0] == 0 and np.array_equal(step.coordinate, np.arange(len(step.target)))


def _corrected(step: Step, vol: Vol, t: float) -> Step:
    reach = len(_WIGGLE_FILTER) // 2
    count = math.ceil((step.coordinate[-1] - step.coordinate[0]) * POINTS_A_STD)
    z = step.coordinate[0] + np.arange(-reach, count + reach) / POINTS_A_STD
    log_vols = np.log(vol(t, np.interp(z, step.coordinate, step.target)))  # Flat beyond the nodes.
    wiggles = np.convolve(log_vols, _WIGGLE_FILTER, mode="valid")
    log_weight = step.log_weight - np.interp(step.coordinate, z[reach:-reach], wiggles)
    return dataclasses.replace(step, log_weight=log_weight)
