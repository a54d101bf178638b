"""Risk of payoffs that no induction holds, from paths of the local vol's diffusion.

The chain's paths jump from node to node as the vol moves, so these follow Euler's scheme instead.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from mmotvol._base.times import grid_index
from mmotvol._base.typing import Floats
from mmotvol.model import draws
from mmotvol.model.model import Model
from mmotvol.pricing.engines.mesh import money_std, step_times
from mmotvol.pricing.engines.paths import Paths

GROUPS = 8
STEPS = 64
BATCH_VALUES = 1_000_000
SPOT_BUMP = 0.1
FIXING_BUMP = 0.05
"""In standard deviations. A bump of some width lets the paths feel a payoff's jumps."""
_NUDGE = 1e-6
_FARTHEST = 50.0


class Diffusion:
    """Scrambled Sobol paths in ``GROUPS`` independent groups."""

    def __init__(self, model: Model, paths: Paths, n_paths: int, entropy: int, resolution: float) -> None:
        self.surface = model.surface
        self.paths = paths
        self.size = n_paths // GROUPS
        self.entropy = entropy
        self.times = step_times(model, paths.times, STEPS * resolution, 1)
        self.middles, self.roots = (self.times[1:] + self.times[:-1]) / 2, np.sqrt(np.diff(self.times))
        self.rows = grid_index(self.times, paths.times)
        self.forwards = model.curves.forward(paths.times)
        self.spot, self.std = model.curves.forward(0.0), money_std(model.surface, self.times[-1])

    def greeks(self) -> tuple[float, float]:
        """Delta and gamma, by moving the start of the same paths."""
        bump = SPOT_BUMP * min(self.std, 1.0)
        totals = np.zeros(3)
        for group in range(GROUPS):
            for normals in self._normals(group):
                for i, start in enumerate(np.log1p([-bump, 0.0, bump])):
                    totals[i] += self.paths.value(self._spots(self._walk(normals, start)[0])).sum()
        down, middle, up = totals / (GROUPS * self.size)
        return (up - down) / (2 * bump * self.spot), (up - 2 * middle + down) / (bump * self.spot) ** 2

    def gradients(self) -> Floats:
        """(GROUPS, coefficients): each group's estimate of the value's gradient in the surface."""
        gradients = np.zeros((GROUPS, self.surface.offsets[-1]))
        for group, gradient in enumerate(gradients):
            for normals in self._normals(group):
                x, stds = self._walk(normals, 0.0)
                slopes = self._slopes(x)
                adjoint = np.zeros(normals.shape[1])
                for k in reversed(range(len(self.middles))):
                    adjoint += slopes[k + 1]
                    by_log_vol = adjoint * stds[k] * (normals[k] - stds[k])
                    self.surface.add_gradient(self.middles[k], x[k], by_log_vol, gradient)
                    nudged = self.surface.vol(self.middles[k], x[k] + _NUDGE) * self.roots[k]
                    adjoint += by_log_vol * (nudged / stds[k] - 1) / _NUDGE
        return gradients / self.size

    def _normals(self, group: int) -> Iterator[Floats]:
        source = draws.Sobol(self.entropy + group, self.times, 0)
        batch = min(self.size, 2 ** int(math.log2(max(BATCH_VALUES / len(self.times), 64))))
        for block, begin in enumerate(range(0, self.size, batch)):
            yield ndtri(source(block, batch)[0][:, : self.size - begin].clip(1e-15, 1 - 1e-15))

    def _walk(self, normals: Floats, start: float) -> tuple[Floats, Floats]:
        x = np.full((len(self.times), normals.shape[1]), start)
        stds = np.empty(normals.shape)
        for k, t in enumerate(self.middles):
            stds[k] = self.surface.vol(t, x[k]) * self.roots[k]
            x[k + 1] = np.maximum(x[k] + stds[k] * (normals[k] - stds[k] / 2), -_FARTHEST)
        x[0] = 0.0  # What was fixed today stays fixed.
        return x, stds

    def _spots(self, x: Floats) -> Floats:
        return np.exp(x[self.rows].T) * self.forwards

    def _slopes(self, x: Floats) -> Floats:
        """Each path's derivatives in its x at each time."""
        spots = self._spots(x)
        slopes = np.zeros(x.shape)
        bumps = FIXING_BUMP * self.std * np.sqrt(np.diff(self.paths.times, prepend=0.0) / self.times[-1])
        for column in np.flatnonzero(self.rows):
            fixed = spots[:, column].copy()
            bump = min(bumps[column], 0.5)
            for sign in (1, -1):
                spots[:, column] = fixed * (1 + sign * bump)
                slopes[self.rows[column]] += sign * self.paths.value(spots) / (2 * bump)
            spots[:, column] = fixed
        return slopes
