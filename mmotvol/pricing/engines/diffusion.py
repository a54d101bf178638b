"""Risk of payoffs that no induction holds, from paths of the local vol's diffusion.

The chain's paths jump from node to node as the vol moves, so these follow Euler's scheme instead. A path is
a column of x, the log of the level, and its arrays are (times, paths) or (steps, paths).
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from mmotvol._base.times import grid_index
from mmotvol._base.typing import Floats
from mmotvol.localvol.reach import LOWEST_X, money_std
from mmotvol.model.diffusion import LeveragedModel, LocalVolModel
from mmotvol.model.paths import draws
from mmotvol.pricing.engines.mesh import step_times
from mmotvol.pricing.engines.paths import Paths

GROUPS = 8
"""Enough for a rough standard error; each costs a gradient to pass back through the calibration."""
STEPS = 64
"""A judgement: Euler's bias falls as 1 / steps and the work grows with them, and risk needs few digits."""
BATCH_VALUES = 1_000_000
FEWEST_BATCH_PATHS = 64
"""A batch's arrays take up to 8 MB each, unless that leaves too few paths to repay the loop over steps."""

FIXING_BUMP = 0.05
"""In standard deviations. With a narrower bump few paths feel a payoff's jumps; a wider one blurs them."""
MAX_FIXING_BUMP = 0.5
"""With this cap a spot that is bumped down stays positive at any vol."""
SKEW_BUMP = 1e-6
"""In x, for the slope of the vol: far below the spacing of its knots, and far above rounding."""


class Diffusion:
    """Scrambled Sobol paths in ``GROUPS`` independent groups, whose ``times`` are variance times."""

    n_motions = 1

    def __init__(
        self, model: LocalVolModel, paths: Paths, *, n_paths: int, entropy: int, resolution: float
    ) -> None:
        self.surface = model.surface
        self.paths = paths
        self.group_size = n_paths // GROUPS
        self.entropy = entropy
        calendar_times = step_times(model, paths.times, steps=STEPS * resolution, steps_between_dates=1)
        self.times = model.clock.variance_time(calendar_times)
        self.middles = (self.times[1:] + self.times[:-1]) / 2
        self.root_durations = np.sqrt(np.diff(self.times))
        self.fixing_rows = grid_index(calendar_times, paths.times)
        self.risky_forwards = model.curves.risky_forward(paths.times)
        self.escrows = model.curves.escrow(paths.times)
        self.final_std = money_std(model.surface, self.times[-1])

    def value(self) -> float:
        """From the first group alone, which is enough for a difference on the same paths."""
        return sum(map(self.total, self._normals(0))) / self.group_size

    def total(self, normals: Floats) -> float:
        """The sum of the values of the paths that these normals (steps, paths) drive."""
        return float(self.paths.value(self._spots(normals)).sum())

    def gradients(self) -> Floats:
        """(GROUPS, coefficients): each group's estimate of the value's gradient in the surface."""
        gradients = np.zeros((GROUPS, self.surface.offsets[-1]))
        for group, gradient in enumerate(gradients):
            for normals in self._normals(group):
                self._add_gradient(normals, gradient)
        return gradients / self.group_size

    def _add_gradient(self, normals: Floats, gradient: Floats) -> None:
        """The adjoint of ``_walk``, summed over a batch of paths."""
        x, stds = self._walk(normals)
        payoff_slopes = self._payoff_slopes(x)
        by_x = np.zeros(normals.shape[1])
        for k in reversed(range(len(self.middles))):
            by_x += payoff_slopes[k + 1]
            by_log_vol = by_x * stds[k] * (normals[k] - stds[k])
            self.surface.add_gradient(self.middles[k], x[k], by_log_vol, gradient)
            # The x at which a step begins also sets its vol.
            bumped_stds = self.surface.vol(self.middles[k], x[k] + SKEW_BUMP) * self.root_durations[k]
            by_x += by_log_vol * (bumped_stds / stds[k] - 1) / SKEW_BUMP

    def _normals(self, group: int) -> Iterator[Floats]:
        """Those of a group's steps, in batches."""
        return (draws.bridges(self.times, normals, self.n_motions) for normals in self.sobol_normals(group))

    def sobol_normals(self, group: int) -> Iterator[Floats]:
        """A group's normals before the bridge, in batches of a power of two, as Sobol points need."""
        sobol = draws.Sobol(self.entropy + group, self.times, 0, self.n_motions)
        most_paths = max(BATCH_VALUES / (self.n_motions * len(self.times)), FEWEST_BATCH_PATHS)
        batch = 2 ** min(math.ceil(math.log2(self.group_size)), int(math.log2(most_paths)))
        for block, begin in enumerate(range(0, self.group_size, batch)):
            yield ndtri(sobol.points(block, batch)[:, : self.group_size - begin])

    def _spots(self, normals: Floats) -> Floats:
        """Those that the payoff sees."""
        x, _ = self._walk(normals)
        return self._fixings(x)

    def _walk(self, normals: Floats) -> tuple[Floats, Floats]:
        """The paths' x, and the standard deviation of each of their steps."""
        x = np.zeros((len(self.times), normals.shape[1]))
        stds = np.empty(normals.shape)
        for k, t in enumerate(self.middles):
            stds[k] = self.surface.vol(t, x[k]) * self.root_durations[k]
            x[k + 1] = np.maximum(x[k] + stds[k] * (normals[k] - stds[k] / 2), LOWEST_X)
        return x, stds

    def _fixings(self, x: Floats) -> Floats:
        """The spots (paths, fixings) that the payoff sees."""
        return np.exp(x[self.fixing_rows].T) * self.risky_forwards + self.escrows

    def _payoff_slopes(self, x: Floats) -> Floats:
        """The derivatives of each path's value in its x at each time, by bumping one fixing after another."""
        spots = self._fixings(x)
        slopes = np.zeros(x.shape)
        shares_of_life = np.diff(self.times[self.fixing_rows], prepend=0.0) / self.times[-1]
        bumps = FIXING_BUMP * self.final_std * np.sqrt(shares_of_life)
        for column in np.flatnonzero(self.fixing_rows > 0):
            unbumped = spots[:, column].copy()
            bump = min(bumps[column], MAX_FIXING_BUMP)
            for sign in (1, -1):
                spots[:, column] = unbumped + sign * bump * (unbumped - self.escrows[column])
                slopes[self.fixing_rows[column]] += sign * self.paths.value(spots) / (2 * bump)
            spots[:, column] = unbumped
        return slopes


class LeveragedDiffusion(Diffusion):
    """The same under a stochastic-local vol. It gives values, but no gradients."""

    n_motions = 2

    def __init__(
        self, model: LeveragedModel, paths: Paths, *, n_paths: int, entropy: int, resolution: float
    ) -> None:
        super().__init__(model, paths, n_paths=n_paths, entropy=entropy, resolution=resolution)
        self.walk = model.walk(self.times, self.fixing_rows)

    def _spots(self, normals: Floats) -> Floats:
        levels, _ = self.walk(normals)
        return levels.T * self.risky_forwards + self.escrows


def diffusion(
    model: LocalVolModel, paths: Paths, *, n_paths: int, entropy: int, resolution: float
) -> Diffusion:
    """The one for a model of this kind."""
    kind = LeveragedDiffusion if isinstance(model, LeveragedModel) else Diffusion
    return kind(model, paths, n_paths=n_paths, entropy=entropy, resolution=resolution)  # type: ignore[arg-type]


def values_on_same_draws(diffusions: list[Diffusion]) -> list[float]:
    """Of diffusions with the same effort. Where their times differ, the paths share their coarse shape."""
    longest = max(diffusions, key=lambda diffusion: len(diffusion.times))

    def group_totals(group: int) -> Floats:
        totals = np.zeros(len(diffusions))
        for normals in longest.sobol_normals(group):
            bridged: dict[bytes, Floats] = {}
            for index, diffusion in enumerate(diffusions):
                key = diffusion.times.tobytes()
                if key not in bridged:
                    bridged[key] = draws.bridges(diffusion.times, normals, diffusion.n_motions)
                totals[index] += diffusion.total(bridged[key])
        return totals

    totals = np.sum(list(map(group_totals, range(GROUPS))), axis=0)
    return (totals / (GROUPS * longest.group_size)).tolist()
