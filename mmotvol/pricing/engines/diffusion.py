"""Risk of payoffs that no induction holds, from paths of the model's diffusion.

The chain's paths jump from node to node as the vol moves, so they cannot be differenced.
"""

import copy
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from mmotvol._base.times import grid_index, years_left
from mmotvol._base.typing import Floats
from mmotvol._native.threads import parallel_map, thread_count
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.paths import draws
from mmotvol.products.induction.mesh import step_times
from mmotvol.scripts.payoff import Payoff

GROUPS = 8
"""Enough for a rough standard error; each costs a gradient to pass back through the calibration."""
STEPS = 64
"""A judgement: more steps cut the scheme's bias and add to the work, and risk needs few digits."""
BATCH_VALUES = 1_000_000
"""In each of a batch's arrays, which then takes 8 MB."""
FEWEST_BATCH_PATHS = 64
"""Fewer would not repay the loop over steps."""


class DiffusionPaths:
    """Scrambled Sobol paths at rising ``dates``, in ``GROUPS`` independent groups."""

    def __init__(
        self, model: LocalVolModel, dates: Floats, n_paths: int, entropy: int, resolution: float
    ) -> None:
        self.group_size = n_paths // GROUPS
        self.entropy = entropy
        self.calendar_times = step_times(model, dates, steps=STEPS * resolution, steps_between_dates=1)
        self._place(model, dates)
        self.order = draws.bridge_order(self.times, firsts=grid_index(self.calendar_times, dates))

    def shifted(self, model: LocalVolModel, dates: Floats, elapsed: float) -> "DiffusionPaths":
        """On what is left of these steps, with the same normal for each. That keeps a theta steady."""
        shifted = copy.copy(self)
        shifted.calendar_times = years_left(self.calendar_times, elapsed)
        shifted._place(model, dates)
        return shifted

    def _place(self, model: LocalVolModel, dates: Floats) -> None:
        self.times = model.clock.variance_time(self.calendar_times)
        self.walker = model.diffusion_walker(dates, np.append(0.0, self.times[self.times > 0]))
        self.escrows = model.curves.escrow(dates)

    def value(self, payoff: Payoff) -> float:
        """From the first group alone, which is enough for a difference on the same paths."""
        return sum(payoff.value(self.spots(normals)).sum() for normals in self._normals(0)) / self.group_size

    def batches(self) -> Iterator[Floats]:
        """The spots of all the groups."""
        return (self.spots(normals) for group in range(GROUPS) for normals in self._normals(group))

    def spots(self, normals: Floats) -> Floats:
        """(paths, dates): those that these normals (motions * steps, paths) drive."""
        return self.walker.walk(normals).spots.T + self.escrows

    def gradients(self, payoff: Payoff) -> Floats:
        """(GROUPS, coefficients): each group's estimate of the value's gradient in the surface."""

        def by_log_level(risky_spots: Floats) -> Floats:
            return risky_spots * payoff.slopes(risky_spots.T + self.escrows)

        totals = [
            sum(self.walker.gradient(normals, by_log_level) for normals in self._normals(group))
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
        return draws.bridges(self.times, self.order, normals, self.walker.n_motions)

    def _normals(self, group: int) -> Iterator[Floats]:
        return map(self.bridged, self.sobol_normals(group))


def values_on_same_draws(diffusions: list[DiffusionPaths], payoffs: list[Payoff]) -> list[float]:
    """Each payoff's on its own diffusion. Those are all ``shifted`` from one."""
    first = diffusions[0]
    by_times = {diffusion.times.tobytes(): diffusion for diffusion in diffusions}
    totals = np.zeros(len(diffusions))
    for group in range(GROUPS):
        for normals in first.sobol_normals(group):
            bridged = {times: diffusion.bridged(normals) for times, diffusion in by_times.items()}
            all_spots = _spots(diffusions, bridged)
            totals += [payoff.value(spots).sum() for payoff, spots in zip(payoffs, all_spots, strict=True)]
    return (totals / (GROUPS * first.group_size)).tolist()


def _spots(diffusions: list[DiffusionPaths], bridged: dict[bytes, Floats]) -> Iterator[Floats]:
    """A few are walked at once. Their payoffs stay in this thread, since one may be a user's function."""
    for first in range(0, len(diffusions), thread_count()):
        some = diffusions[first : first + thread_count()]
        yield from parallel_map(lambda diffusion: diffusion.spots(bridged[diffusion.times.tobytes()]), some)
