"""The steps that all members take together, and each one's tables for them."""

from collections.abc import Collection, Sequence

import numpy as np

from mmotvol._base.times import SAME_TIME, future_times, grid_index, years_left
from mmotvol._base.typing import Floats, Ints
from mmotvol.localvol.surface import Surface
from mmotvol.model.paths.diffusion_walker import TABLE_STDS, path_times
from mmotvol.model.paths.scheme import coefficients, move_by_coefficients, table_points
from mmotvol.multiasset.market import Member

COARSENESS = 4.0
"""A step is at most so many times that of one underlying's paths, since its vol is its mean over the step."""
SMALLEST_SCALE = 1e-9
"""Of the table of a step that comes before any variance."""


class Grid:
    """Steps through some ``edges``: 0, the rising ``dates``, and the events and any ``stops`` before them.

    Each member is at its own variance time on an edge. In between they keep pace with one another, or else
    their correlation would fall with any difference in their clocks, and the more so the shorter the steps.
    ``places`` count the edges that have been passed, with a fraction.
    """

    def __init__(
        self, members: Collection[Member], dates: Floats, resolution: float, stops: Floats | tuple[()] = ()
    ) -> None:
        others = np.concatenate([stops, *(member.model.clock.event_edges - member.lag for member in members)])
        self.edges = np.append(0.0, future_times(np.r_[dates, others[(others > 0) & (others < dates[-1])]]))
        own_times = np.array([member.variance_times(self.edges) for member in members])
        # Even an edge that is next to the last gets a step.
        fastest = np.append(0.0, np.cumsum(np.diff(own_times).max(0) + 2 * SAME_TIME))
        self.bridge_times = path_times(fastest[1:], np.empty(0), COARSENESS, resolution)
        self.places = np.interp(self.bridge_times, fastest, np.arange(len(fastest)))
        self.edge_steps = grid_index(self.bridge_times, fastest)
        self.mean_times = self.between(own_times.mean(0))
        self.n_steps = len(self.places) - 1

    def between(self, at_edges: Floats) -> Floats:
        """At the start and after each step."""
        return np.interp(self.places, np.arange(len(at_edges)), at_edges)

    def steps_to(self, dates: Floats) -> Ints:
        return self.edge_steps[grid_index(self.edges, dates)]


class Steps:
    """A member's steps on a grid, of which the first ``elapsed`` years have passed for its model.

    The interval that is under way then keeps all its steps, each shorter, and so its normals.
    """

    def __init__(self, member: Member, grid: Grid, dates: Floats, elapsed: float = 0.0) -> None:
        edges = years_left(grid.edges, elapsed)
        times = grid.between(member.variance_times(edges))
        self.scales, stds = _std_tables(member.model.surface, times)
        self.tables = coefficients(self.scales, stds)
        # By Girsanov's theorem, a quanto's drift is a shift of the normals. It accrues in calendar time.
        root_durations = np.sqrt(np.maximum(np.diff(times), SAME_TIME))
        self.drifts = -(member.quanto or 0.0) * np.diff(grid.between(edges)) / root_durations

        own_dates = member.own_times(edges[grid_index(grid.edges, dates)])
        self.risky_forwards = member.model.curves.risky_forward(own_dates)[:, None]
        self.escrows = member.model.curves.escrow(own_dates)[:, None]
        self.targets = grid.steps_to(dates).searchsorted(np.arange(grid.n_steps), side="right")
        self.sources = np.append(len(dates), self.targets[:-1])

    def spots(self, shocks: Floats, member: int) -> Floats:
        """(dates, paths), driven by this member's place among the ``shocks``."""
        n_steps, n_members, n_paths = shocks.shape
        levels = np.empty((len(self.escrows) + 1, n_paths))
        levels[-1] = 1.0
        rows = member + n_members * np.arange(n_steps)
        move_by_coefficients(
            self.tables,
            self.scales,
            self.drifts,
            shocks.reshape(-1, n_paths),
            rows,
            self.sources,
            self.targets,
            np.empty(n_paths),
            levels,
        )
        spots = levels[:-1]
        spots *= self.risky_forwards
        spots += self.escrows
        return spots


class JointSteps:
    """Several members' steps, to be taken one at a time."""

    def __init__(self, steps: Sequence[Steps]) -> None:
        self.tables = np.stack([each.tables for each in steps], axis=1)
        self.scales = np.stack([each.scales for each in steps], axis=1)
        self.drifts = np.stack([each.drifts for each in steps], axis=1)
        self.rows = np.arange(len(steps))

    def move(self, step: int, shocks: Floats, levels: Floats) -> None:
        """In place. Both are (members, paths)."""
        tables = (self.tables[step], self.scales[step], self.drifts[step])
        move_by_coefficients(
            *tables, shocks, self.rows, self.rows, self.rows, np.empty(shocks.shape[1]), levels
        )

    def stds(self, step: int, levels: Floats) -> Floats:
        """Of the change of each level, which is what a normal of 1 adds to it."""
        moved = levels.copy()
        self.move(step, np.ones(levels.shape), moved)
        return moved - levels


def _std_tables(surface: Surface, times: Floats) -> tuple[Floats, Floats]:
    """Each step's scale, and its std at its table's points. The vol jumps at the expiries within a step."""
    cuts = np.sort(np.r_[times, surface.all_expiries[surface.all_expiries < times[-1]]])
    durations = np.diff(cuts)
    middles = cuts[:-1] + durations / 2
    steps = np.maximum(times.searchsorted(middles) - 1, 0)
    money_vols = surface.vols_by_time(middles, np.zeros(1))[:, 0]
    variances = np.cumsum(np.bincount(steps, money_vols**2 * durations, len(times) - 1))
    scales = np.maximum(TABLE_STDS * np.sqrt(variances), SMALLEST_SCALE)
    x = table_points(scales)
    tables = np.zeros(x.shape)
    for step, middle, duration in zip(steps.tolist(), middles.tolist(), durations.tolist(), strict=True):
        if duration:
            tables[step] += duration * surface.vol(middle, x[step]) ** 2
    return scales, np.sqrt(tables)
