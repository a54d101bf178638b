"""Paths of the diffusion, by a scheme of weak order two whose every step is a martingale.

With a = M * vol(M), a step's variance V = ∫ w dt, its mean V̄ and its noise ξ = ∫ √w dW, it is Platen's:

    M += (a₊ + a₋ + 2 a) ξ / 4 + (a₊ - a₋) (ξ² - V) / (4 √V̄),      a± = a(M ± a √V̄).

Arrays are (steps, paths).
"""

import math

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, inlined
from mmotvol.localvol.reach import LOWEST_X
from mmotvol.localvol.surface import Surface
from mmotvol.stochastic.diffusion.leverage import MeanRatios
from mmotvol.stochastic.factor.process import Process, Steps

TABLE_POINTS = 513
TABLE_STDS = 3.0
"""Each step's vol is read off so many points, of which half lie within so many standard deviations."""
WIDEST_STEP = 0.5
"""A cap on a step's standard deviation in x, beyond which the scheme's series would not hold."""
LEAST_GROWTH = 0.01
LOWEST_LEVEL = math.exp(LOWEST_X)
"""Floors on a step's factor on M, which binds only far down a steep skew, and on M, so payoffs can divide."""
STEPS_AT_ONCE = 16
"""The factor moves so many steps ahead of the spot, so that a block of paths stays in the cache."""

_PLACES = np.linspace(-1.0, 1.0, TABLE_POINTS).clip(-1 + 1e-3, 1 - 1e-3)


class Walk:
    """Through the variance ``times``, keeping the paths at those whose rising indices are ``kept``.

    Without a factor's ``process`` and its ``mean_ratios``, w is 1 and the diffusion is the local vol's.
    """

    def __init__(
        self,
        surface: Surface,
        times: Floats,
        kept: Ints,
        process: Process | None = None,
        mean_ratios: MeanRatios | None = None,
    ) -> None:
        self.process = process
        self.n_motions = 1 if process is None else 2
        self.times = times
        self.kept = kept
        self.durations = np.diff(times)
        middles = (times[1:] + times[:-1]) / 2
        money_vols = surface.vols_by_time(middles, np.zeros(1))[:, 0]
        self.scales = TABLE_STDS * np.sqrt(np.cumsum(money_vols**2 * self.durations))
        x = 2 * np.arcsinh(np.outer(self.scales, _PLACES / (1 - np.abs(_PLACES))) / 2)
        self.vols = np.array([surface.vol(t, row) for t, row in zip(middles, x, strict=True)])
        if mean_ratios is not None:
            self.vols /= np.sqrt(mean_ratios.at(middles[:, None], x))

    def __call__(self, normals: Floats) -> tuple[Floats, Floats | None]:
        """The levels M, and any factor's variances v, each (kept, paths).

        With a factor, the rows of ``normals`` take turns: a step's first moves the factor.
        """
        process = self.process
        n_paths = normals.shape[1]
        by_step = normals.reshape(-1, self.n_motions, n_paths)
        states = np.zeros(n_paths)
        level = np.ones(n_paths)
        ratio = np.ones(n_paths)
        levels = np.ones((len(self.kept), n_paths))
        ratios = None if process is None else np.ones(levels.shape)
        steps = Steps(*np.ones((len(Steps._fields), STEPS_AT_ONCE, n_paths)))
        walked = np.empty((STEPS_AT_ONCE, n_paths))
        scratch = np.empty((4, n_paths))
        for first in range(0, len(self.durations), STEPS_AT_ONCE):
            part = slice(first, first + STEPS_AT_ONCE)
            if process is not None:
                times = self.times[first : part.stop + 1]
                steps = process.walk(times, np.ascontiguousarray(by_step[part, 0]), states)
            _move_spot(
                self.durations[part],
                self.scales[part],
                self.vols[part],
                0.0 if process is None else process.rho,
                *steps,
                np.ascontiguousarray(by_step[part, -1]),
                scratch,
                ratio,
                level,
                walked,
            )
            rows = slice(*self.kept.searchsorted([first, part.stop], side="right"))
            levels[rows] = walked[self.kept[rows] - first - 1]
            if ratios is not None:
                ratios[rows] = steps.ratios[self.kept[rows] - first - 1]
        if process is not None:
            ratios *= process.mean_variance(self.times[self.kept])[:, None]
        return levels, ratios


@compiled("vector vector matrix float matrix matrix matrix matrix matrix! vector! vector! matrix!")
def _move_spot(
    durations: Floats,
    scales: Floats,
    vols: Floats,
    rho: float,
    ratios: Floats,
    expected: Floats,
    shocks: Floats,
    normals: Floats,
    scratch: Floats,
    ratio: Floats,
    level: Floats,
    walked: Floats,
) -> None:
    """Move each path's ``level`` and ``ratio`` in place, and write each step's levels to ``walked``."""
    stds = scratch[0]
    above = scratch[1]
    below = scratch[2]
    root_means = scratch[3]
    for k in range(len(durations)):
        half_step = durations[k] / 2
        for path in range(len(level)):
            root_means[path] = math.sqrt(half_step * (ratio[path] + expected[k, path]))
            stds[path] = level[path]
        _to_stds(stds, root_means, vols[k], scales[k])
        for path in range(len(level)):
            above[path] = level[path] * (1 + stds[path])
            below[path] = level[path] * (1 - stds[path])
        _to_stds(above, root_means, vols[k], scales[k])
        _to_stds(below, root_means, vols[k], scales[k])
        for path in range(len(level)):
            variance = (ratio[path] + ratios[k, path]) / (ratio[path] + expected[k, path])  # Over its mean.
            noise = rho * shocks[k, path] + math.sqrt((1 - rho * rho) * variance) * normals[k, path]
            up = above[path] * (1 + stds[path])
            down = below[path] * (1 - stds[path])
            growth = 1 + ((up + down + 2 * stds[path]) * noise + (up - down) * (noise * noise - variance)) / 4
            level[path] = max(level[path] * max(growth, LEAST_GROWTH), LOWEST_LEVEL)
            ratio[path] = ratios[k, path]
            walked[k, path] = level[path]


@inlined
def _to_stds(levels: Floats, root_means: Floats, vols: Floats, scale: float) -> None:
    """Replace each level by a step's standard deviation there. The table's place needs no logarithm."""
    middle = (TABLE_POINTS - 1) / 2
    for path in range(len(levels)):
        gap = levels[path] - 1
        levels[path] = min(
            middle + middle * gap / (scale * math.sqrt(levels[path]) + abs(gap)), 2 * middle - 1
        )
    for path in range(len(levels)):
        place = np.uint64(levels[path])
        vol = vols[place] + (levels[path] - place) * (vols[place + np.uint64(1)] - vols[place])
        levels[path] = min(vol * root_means[path], WIDEST_STEP)
