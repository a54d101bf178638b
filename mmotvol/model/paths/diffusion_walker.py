"""The one walker of every diffusion, whose variance is the local vol's times w / E[w | x]."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from mmotvol._base.times import future_times
from mmotvol._base.typing import Floats, Ints
from mmotvol.localvol.surface import Surface
from mmotvol.model.paths.draws import Draws, Walked, to_normals
from mmotvol.model.paths.scheme import move_back, move_spot, table_points

FIRST_STEPS = 16
"""The fewest steps to the first date or expiry. They are even in the root of time."""
GROWTH = 0.1
"""A later step is at most this share of the time so far, since the smile widens as its root."""
LONGEST_STEP = 1 / 128
"""In years. A step at time t is at most max(LONGEST_STEP, t / STEPS_SO_FAR)."""
STEPS_SO_FAR = 256
"""Lets steps grow after two years, which keeps a long path affordable."""
TABLE_STDS = 3.0
"""Half of the points in a step's table of vols lie within so many standard deviations of the money."""
STEPS_AT_ONCE = 16
"""A random variance moves so many steps ahead of the spot, so that a block of paths stays in the cache."""


class Steps(NamedTuple):
    """Some steps of a random variance on many paths, each (steps, paths).

    ``ratios`` are w at the end of each step, and ``expected`` their means as seen from its start. ``shocks``
    are ∫ √w dW over the step, standardised to a mean of 0 and a variance of 1.
    """

    ratios: Floats
    expected: Floats
    shocks: Floats


class RandomVariance(Protocol):
    """A variance v with a Brownian motion W of its own, which ``rho`` correlates with the spot."""

    @property
    def rho(self) -> float: ...

    def mean_variance(self, t: Any) -> Any:
        """E[v] at some times."""

    def walk(self, times: Floats, normals: Floats, states: Floats) -> Steps:
        """Move the paths' ``states``, at first 0, in place through the times, by normals (steps, paths)."""


class DiffusionWalker:
    """A ``Walker`` through variance ``times``, which keeps the paths at the rising indices ``kept``.

    Those are its dates, with their risky ``forwards``. Without a random ``variance``, w = v / E[v] is 1. With
    one, ``mean_ratios`` gives E[w | x] at times and x.
    """

    n_smoothed = 0

    def __init__(
        self,
        surface: Surface,
        times: Floats,
        kept: Ints,
        forwards: Floats,
        variance: RandomVariance | None = None,
        mean_ratios: Callable[[Floats, Floats], Floats | float] = lambda t, x: 1.0,
    ) -> None:
        self.surface = surface
        self.times = times
        self.kept = kept
        self.forwards = forwards[:, None]
        self.variance = variance
        self.n_motions = 1 if variance is None else 2
        self.durations = np.diff(times)
        self.middles = (times[1:] + times[:-1]) / 2
        money_vols = surface.vols_by_time(self.middles, np.zeros(1))[:, 0]
        self.scales = TABLE_STDS * np.sqrt(np.cumsum(money_vols**2 * self.durations))
        self.x = table_points(self.scales)
        self.vols = np.array(list(map(surface.vol, self.middles, self.x)))
        self.vols /= np.sqrt(mean_ratios(self.middles[:, None], self.x))

    def __call__(self, draws: Draws) -> Walked:
        to_normals(draws.steps)
        return self.walk(draws.steps)

    def walk(self, normals: Floats) -> Walked:
        """The paths that these normals (motions * steps, paths) drive. A step's first row moves v, if any."""
        levels, ratios = self._levels_and_ratios(normals, self.kept)
        levels *= self.forwards
        if self.variance is not None:
            ratios *= self.variance.mean_variance(self.times[self.kept])[:, None]
        return Walked(levels, ratios)

    def gradient(self, normals: Floats, slopes_of: Callable[[Floats], Floats]) -> Floats:
        """The derivatives of the paths' total value in the surface's coefficients, under a local vol.

        ``slopes_of`` turns the spots of ``walk`` into the derivatives of each path's value in their logs.
        """
        levels, _ = self._levels_and_ratios(normals, np.arange(len(self.times)))
        slopes = np.zeros(levels.shape)
        for row, at_date in zip(self.kept, slopes_of(levels[self.kept] * self.forwards), strict=True):
            slopes[row] += at_date
        by_vol = np.zeros(self.vols.shape)
        move_back(self.durations, self.scales, self.vols, normals, levels, slopes, by_vol)
        gradient = np.zeros(self.surface.offsets[-1])
        for t, x, by_log_vol in zip(self.middles, self.x, by_vol * self.vols, strict=True):
            self.surface.add_gradient(t, x, by_log_vol, gradient)
        return gradient

    def _levels_and_ratios(self, normals: Floats, kept: Ints) -> tuple[Floats, Floats]:
        """M and w, each (kept, paths). Without a random variance, w has no rows."""
        variance = self.variance
        n_paths = normals.shape[1]
        by_step = normals.reshape(-1, self.n_motions, n_paths)
        states = np.zeros(n_paths)
        level = np.ones(n_paths)
        ratio = np.ones(n_paths)
        levels = np.ones((len(kept), n_paths))
        ratios = np.ones((0 if variance is None else len(kept), n_paths))
        steps = Steps(*np.ones((len(Steps._fields), STEPS_AT_ONCE, n_paths)))
        walked = np.empty((STEPS_AT_ONCE, n_paths))
        scratch = np.empty((4, n_paths))
        for first in range(0, len(self.durations), STEPS_AT_ONCE):
            part = slice(first, first + STEPS_AT_ONCE)
            rows = slice(*kept.searchsorted([first, part.stop], side="right"))
            if variance is not None:
                times = self.times[first : part.stop + 1]
                steps = variance.walk(times, np.ascontiguousarray(by_step[part, 0]), states)
                ratios[rows] = steps.ratios[kept[rows] - first - 1]
            move_spot(
                self.durations[part],
                self.scales[part],
                self.vols[part],
                0.0 if variance is None else variance.rho,
                *steps,
                np.ascontiguousarray(by_step[part, -1]),
                scratch,
                ratio,
                level,
                walked,
            )
            levels[rows] = walked[kept[rows] - first - 1]
        return levels, ratios


def path_times(dates: Floats, expiries: Floats, coarseness: float = 1.0, resolution: float = 1.0) -> Floats:
    """From 0 through the dates, and through the expiries among them, where the vol jumps.

    The ``coarseness`` multiplies the longest step, and the ``resolution`` every count of steps.
    """

    def longest(t: float) -> float:
        return coarseness * max(LONGEST_STEP, t / STEPS_SO_FAR)

    edges = future_times(np.r_[dates, expiries[expiries < dates[-1]]])
    first_count = math.ceil(resolution * max(FIRST_STEPS, 2 * edges[0] / longest(edges[0])))
    parts = [edges[0] * np.linspace(0.0, 1.0, first_count + 1) ** 2]
    for begin, end in itertools.pairwise(edges.tolist()):
        count = math.ceil(resolution * max(math.log(end / begin) / GROWTH, (end - begin) / longest(end)))
        parts.append(np.linspace(math.sqrt(begin), math.sqrt(end), count + 1)[1:-1] ** 2)
        parts.append(np.array([end]))
    return np.concatenate(parts)
