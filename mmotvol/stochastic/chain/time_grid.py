"""The times of a chain in spot and variance: the local vol's, with shorter steps for the factor's sake."""

import itertools
import math

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model.time_grid import at_the_money_variances, time_grid
from mmotvol.transport.lattice import Vol

LONGEST_STEP = 1 / 48
"""About a week, in which a typical factor moves by half of itself."""
STEPS_SO_FAR = 30
"""A step at time t is at most max(LONGEST_STEP, t / this), since states grow as t over the step."""
LEAST_VARIANCE_SHARE = 0.5
"""Between expiries with little variance, steps are longer, so as to have this share of their usual one."""
PROBE_STDS = np.linspace(-5.0, 3.0, 17)
"""Where that variance is read, in standard deviations: over about the range that has nodes."""


def stochastic_times(dates: Floats, vol: Vol, n_steps: int | None) -> Floats:
    """From 0 through every date: ``n_steps``, or as many as are needed."""
    coarse = time_grid(dates, vol, n_steps)
    if n_steps is not None:
        return coarse
    variances = _spacing_variances(coarse, vol)
    usual_variances = np.diff(coarse) * np.cumsum(variances) / coarse[1:]
    parts = [np.zeros(1)]
    for (begin, end), share in zip(itertools.pairwise(coarse), variances / usual_variances, strict=True):
        longest = max(LONGEST_STEP, end / STEPS_SO_FAR) / min(share / LEAST_VARIANCE_SHARE, 1.0)
        parts.append(np.linspace(begin, end, math.ceil((end - begin) / longest) + 1)[1:])
    return np.concatenate(parts)


def _spacing_variances(times: Floats, vol: Vol) -> Floats:
    """Each step's variance at the harmonic mean of the vol, which is what sets the number of its nodes."""
    stds = np.sqrt(np.cumsum(at_the_money_variances(times, vol)))
    middles = (times[1:] + times[:-1]) / 2
    slowness = [np.mean(1 / vol(t, std * PROBE_STDS)) for t, std in zip(middles, stds, strict=True)]
    return np.diff(times) / np.square(slowness)
