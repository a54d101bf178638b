"""Risk of payoffs that no induction holds, from paths of the model's diffusion.

The chain's paths jump from node to node as the vol moves, so they cannot be differenced.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from mmotvol._base.typing import Floats
from mmotvol._native.threads import parallel_map, thread_count
from mmotvol.localvol.reach import money_std
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.paths import draws
from mmotvol.pricing.engines.mesh import step_times
from mmotvol.pricing.engines.paths import Paths

GROUPS = 8
"""Enough for a rough standard error; each costs a gradient to pass back through the calibration."""
STEPS = 64
"""A judgement: more steps cut the scheme's bias and add to the work, and risk needs few digits."""
BATCH_VALUES = 1_000_000
"""In each of a batch's arrays, which then takes 8 MB."""
FEWEST_BATCH_PATHS = 64
"""Fewer would not repay the loop over steps."""

FIXING_BUMP = 0.05
"""In standard deviations. With a narrower bump few paths feel a payoff's jumps; a wider one blurs them."""
MAX_FIXING_BUMP = 0.5
"""With this cap a spot that is bumped down stays positive at any vol."""


class DiffusionPaths:
    """A payoff on scrambled Sobol paths, in ``GROUPS`` independent groups."""

    def __init__(
        self, model: LocalVolModel, paths: Paths, *, n_paths: int, entropy: int, resolution: float
    ) -> None:
        self.paths = paths
        self.group_size = n_paths // GROUPS
        self.entropy = entropy
        calendar_times = step_times(model, paths.times, steps=STEPS * resolution, steps_between_dates=1)
        self.times = model.clock.variance_time(calendar_times)
        self.walker = model.diffusion_walker(paths.times, self.times)
        self.escrows = model.curves.escrow(paths.times)
        shares_of_life = np.diff(model.clock.variance_time(paths.times), prepend=0.0) / self.times[-1]
        stds = money_std(model.surface, self.times[-1]) * np.sqrt(shares_of_life)
        self.bumps = np.minimum(FIXING_BUMP * stds, MAX_FIXING_BUMP)

    def value(self) -> float:
        """From the first group alone, which is enough for a difference on the same paths."""
        return sum(self.total(self.spots(normals)) for normals in self._normals(0)) / self.group_size

    def spots(self, normals: Floats) -> Floats:
        """(paths, fixings): those that these normals (motions * steps, paths) drive."""
        return self.walker.walk(normals).spots.T + self.escrows

    def total(self, spots: Floats) -> float:
        return float(self.paths.value(spots).sum())

    def gradients(self) -> Floats:
        """(GROUPS, coefficients): each group's estimate of the value's gradient in the surface."""
        totals = [
            sum(self.walker.gradient(normals, self._payoff_slopes) for normals in self._normals(group))
            for group in range(GROUPS)
        ]
        return np.array(totals) / self.group_size

    def sobol_normals(self, group: int) -> Iterator[Floats]:
        """A group's normals before the bridge, in batches of a power of two, as Sobol points need."""
        n_motions = self.walker.n_motions
        sobol = draws.Sobol(self.entropy + group, self.times, 0, n_motions)
        most_paths = max(BATCH_VALUES / (n_motions * len(self.times)), FEWEST_BATCH_PATHS)
        batch = 2 ** min(math.ceil(math.log2(self.group_size)), int(math.log2(most_paths)))
        for block, begin in enumerate(range(0, self.group_size, batch)):
            yield ndtri(sobol.points(block, batch, self.group_size - begin))

    def bridged(self, normals: Floats) -> Floats:
        """From those to the normals of the steps."""
        return draws.bridges(self.times, normals, self.walker.n_motions)

    def _normals(self, group: int) -> Iterator[Floats]:
        return map(self.bridged, self.sobol_normals(group))

    def _payoff_slopes(self, risky_spots: Floats) -> Floats:
        """(fixings, paths): the slopes of each path's value in its x, by bumping one fixing at a time."""
        spots = risky_spots.T + self.escrows
        slopes = np.zeros(risky_spots.shape)
        for fixing in np.flatnonzero(self.walker.kept > 0):
            unbumped = spots[:, fixing].copy()
            bump = self.bumps[fixing]
            for sign in (1, -1):
                spots[:, fixing] = unbumped + sign * bump * risky_spots[fixing]
                slopes[fixing] += sign * self.paths.value(spots) / (2 * bump)
            spots[:, fixing] = unbumped
        return slopes


def values_on_same_draws(diffusions: list[DiffusionPaths]) -> list[float]:
    """Of diffusions with the same effort. Where their times differ, the paths share their coarse shape."""
    longest = max(diffusions, key=lambda diffusion: len(diffusion.times))
    by_times = {diffusion.times.tobytes(): diffusion for diffusion in diffusions}
    totals = np.zeros(len(diffusions))
    for group in range(GROUPS):
        for normals in longest.sobol_normals(group):
            bridged = {times: diffusion.bridged(normals) for times, diffusion in by_times.items()}
            totals += list(_totals(diffusions, bridged))
    return (totals / (GROUPS * longest.group_size)).tolist()


def _totals(diffusions: list[DiffusionPaths], bridged: dict[bytes, Floats]) -> Iterator[float]:
    """A few are walked at once. Their payoffs stay in this thread, since one may be a user's function."""
    for first in range(0, len(diffusions), thread_count()):
        some = diffusions[first : first + thread_count()]
        spots = parallel_map(lambda diffusion: diffusion.spots(bridged[diffusion.times.tobytes()]), some)
        yield from map(DiffusionPaths.total, some, spots)
