"""A correction to the adaptive lattice's Gaussian steps, for a vol that wiggles within one step.

In z, a diffusion drifts towards low vols, and so lingers there. A Gaussian step has that drift only as its
mean over the step, and misses the wiggles. To first order in the log vol, the density that it lacks is the
factor exp(-(1 - A)² log vol), where A averages over one step. That is next to 1 for a smooth vol.
"""

import dataclasses

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mmotvol.kernels import Step
from mmotvol.transport.lattice.base import Lattice, Vol, make_martingale

SHORT_STEP = 1 / 200
"""A step below this share of the time so far is narrower than a fitted vol's wiggles, and is left alone."""
POINTS_A_STD = 8
"""Of the even grid in z on which the averages are taken: closer than the nodes of any but a dense time."""


def with_wiggles(lattice: Lattice, vol: Vol) -> Lattice:
    """The lattice with that factor on its Gaussian steps. A lazy walk follows the vol node by node."""
    steps = []
    for step, begin, end in zip(lattice.steps, lattice.times[:-1], lattice.times[1:], strict=True):
        is_lazy = np.array_equal(step.coordinate, np.arange(len(step.target)))
        is_short = end - begin < SHORT_STEP * end
        steps.append(step if is_lazy or is_short else _corrected(step, vol, (begin + end) / 2))
    return Lattice(lattice.times, tuple(steps))


def _corrected(step: Step, vol: Vol, t: float) -> Step:
    z = np.arange(step.coordinate[0], step.coordinate[-1], 1 / POINTS_A_STD)
    wiggles = np.log(vol(t, np.interp(z, step.coordinate, step.target)))
    for _ in range(2):
        wiggles = wiggles - gaussian_filter1d(wiggles, POINTS_A_STD, mode="nearest")
    log_weight = step.log_weight - np.interp(step.coordinate, z, wiggles)
    return make_martingale(dataclasses.replace(step, log_weight=log_weight))
