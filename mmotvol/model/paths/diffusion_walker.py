"""Paths of the diffusion itself, under a local vol or a stochastic-local one."""

import itertools
import math

import numpy as np

from mmotvol._base.times import future_times, grid_index
from mmotvol._base.typing import Floats
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.paths.draws import Draws, Walked, to_normals

FIRST_STEPS = 16
"""At least, to the first date or expiry. They are even in the root of time."""
GROWTH = 0.1
"""A later step is at most this share of the time so far."""
LONGEST_STEP = 1 / 128
STEPS_SO_FAR = 256
"""A step at time t is also at most max(LONGEST_STEP, t / STEPS_SO_FAR)."""


class DiffusionWalker:
    """A ``Walker`` through any rising calendar ``dates``."""

    n_smoothed = 0

    def __init__(self, model: LocalVolModel, dates: Floats) -> None:
        variance_dates = model.clock.variance_time(dates)
        self.times = _step_times(variance_dates, model.surface.all_expiries)
        self.walk = model.walk(self.times, grid_index(self.times, variance_dates))
        self.n_motions = self.walk.n_motions
        self.forwards = model.curves.risky_forward(dates)[:, None]

    def __call__(self, draws: Draws) -> Walked:
        to_normals(draws.steps)
        levels, variances = self.walk(draws.steps)
        levels *= self.forwards
        return Walked(levels, variances)


def _step_times(dates: Floats, expiries: Floats) -> Floats:
    """From 0 through the dates, and through the expiries among them, where the vol jumps."""
    edges = future_times(np.r_[dates, expiries[expiries < dates[-1]]])
    first_count = max(FIRST_STEPS, math.ceil(2 * edges[0] / max(LONGEST_STEP, edges[0] / STEPS_SO_FAR)))
    parts = [edges[0] * np.linspace(0.0, 1.0, first_count + 1) ** 2]
    for begin, end in itertools.pairwise(edges.tolist()):
        longest = max(LONGEST_STEP, end / STEPS_SO_FAR)
        count = math.ceil(max(math.log(end / begin) / GROWTH, (end - begin) / longest))
        parts.append(np.linspace(math.sqrt(begin), math.sqrt(end), count + 1)[1:-1] ** 2)
        parts.append(np.array([end]))
    return np.concatenate(parts)
