"""Joint paths: from draws to correlated shocks, and from those to each member's spots."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import SAME_TIME, future_times, grid_index
from mmotvol._base.typing import Floats
from mmotvol._native.threads import parallel_map
from mmotvol.model.paths import draws
from mmotvol.multiasset.correlation import components, raised, root
from mmotvol.multiasset.local_correlation import Blender, at_places, knot_places
from mmotvol.multiasset.market import JointMarket, Member
from mmotvol.multiasset.steps import Grid, JointSteps, Steps

GROUPS = 16
"""The scatter of their means gives the standard error to about 18%. More would thin the Sobol points."""
BLOCK_VALUES = 10_000_000
"""The most normals in a block of paths, which then take 80 MB. Three members' daily dates fill one."""
VALUES_AT_ONCE = 20_000_000
"""In the blocks of all the threads, so that memory does not grow with the cores."""
MOST_BLOCK_PATHS = 4096
"""Enough to repay the calls of a payoff. More would leave the processor's cache."""
MAX_STEPS = 500_000
"""Of all the members together, whose tables then take 1 GB."""

Spots = Mapping[Hashable, Floats]
"""A block's spots (dates, paths), by the members' names."""


class Drawn(NamedTuple):
    """A block's independent ``normals``, its correlated ``shocks``, and any ``blends`` (steps, paths)."""

    normals: Floats
    shocks: Floats
    blends: Floats | None = None


class JointPaths:
    """Of a market's members at rising ``dates`` after today, in blocks of at most ``block_size`` paths."""

    def __init__(self, market: JointMarket, dates: Floats, resolution: float = 1.0) -> None:
        members = list(market.members.values())
        self.market = market
        self.dates = dates
        self.grid = Grid(members, dates, resolution, () if market.local is None else market.local.expiries)
        self.n_normals = self.grid.n_steps * len(members)
        if self.n_normals > MAX_STEPS:
            raise ValueError(
                f"{len(members)} underlyings with {self.grid.n_steps:,} steps each pass the limit of "
                f"{MAX_STEPS:,} in all. Use fewer dates."
            )
        self.block_size = min(2 ** int(math.log2(BLOCK_VALUES / self.n_normals)), MOST_BLOCK_PATHS)
        self.most_threads = VALUES_AT_ONCE // (self.block_size * self.n_normals)
        self.steps = {name: Steps(member, self.grid, dates) for name, member in market.members.items()}
        self.rows = {name: row for row, name in enumerate(market.members)}
        self.order = draws.bridge_order(self.grid.bridge_times, firsts=self.grid.steps_to(dates))
        self.vectors = components(market.correlation)[1]
        self.root = root(market.correlation) @ self.vectors
        if market.local is not None:
            self.blender = Blender(market.correlation)
            self.joint_steps = JointSteps(list(self.steps.values()))
            self.shares = basket_shares(members, market.local.weights, self.grid)
            self.stds, self.blends = market.local.on(self.grid.mean_times)
            self.are_fresh = market.local.are_fresh(self.grid.mean_times)

    def drawn(self, uniforms: Floats, is_sobol: bool) -> Drawn:
        """From (steps * members, paths). Sobol points go through a Brownian bridge, the dates first."""
        draws.to_normals(uniforms)
        normals = uniforms
        if is_sobol:
            normals = draws.bridges(self.grid.bridge_times, self.order, normals, len(self.steps))
        normals = normals.reshape(self.grid.n_steps, len(self.steps), -1)
        return Drawn(normals, self.root @ normals) if self.market.local is None else self._blended(normals)

    def _blended(self, normals: Floats) -> Drawn:
        shocks = np.empty(normals.shape)
        blends = np.empty((len(normals), normals.shape[2]))
        levels = np.ones(normals.shape[1:])
        for step in range(len(normals)):
            if self.are_fresh[step]:
                places = knot_places(basket_of(self.shares[step], levels), self.stds[step])
            blends[step] = at_places(self.blends[step], places)
            shocks[step] = self.blender.shocks(normals[step], blends[step])
            self.joint_steps.move(step, shocks[step], levels)
        return Drawn(normals, shocks, blends)

    def spots(self, shocks: Floats, names: Iterable[Hashable]) -> Spots:
        return {name: self.steps[name].spots(shocks, self.rows[name]) for name in names}

    def shocks_with_move(self, drawn: Drawn, move: float) -> Floats:
        """With this added to the correlation of every pair, on every path."""
        if drawn.blends is None:
            return root(raised(self.market.correlation, move)) @ self.vectors @ drawn.normals
        by_step = zip(drawn.normals, drawn.blends, strict=True)
        return np.array([self.blender.shocks(normals, blends, move) for normals, blends in by_step])

    def groups(self, n_paths: int, entropy: int) -> Callable[[int], Iterator[Drawn]]:
        """What gives the blocks of each of the ``GROUPS``, which share the paths and are independent."""
        group_size = n_paths // GROUPS
        size = min(self.block_size, 2 ** math.ceil(math.log2(group_size)))
        counts = [min(size, group_size - begin) for begin in range(0, group_size, size)]
        sobol = draws.ShiftedSobol(entropy, self.n_normals, size, len(counts))
        return lambda group: (
            self.drawn(sobol.points(group, block, count), is_sobol=True) for block, count in enumerate(counts)
        )


def basket_shares(members: Collection[Member], weights: Floats, grid: Grid) -> Floats:
    """(steps + 1, members): the derivative of the basket over its forward in each member's level."""
    times = grid.between(grid.edges)
    risky_forwards = np.column_stack([member.model.curves.risky_forward(times) for member in members])
    forwards = np.column_stack([member.model.curves.forward(times) for member in members])
    return risky_forwards * weights / (forwards @ weights)[:, None]


def basket_of(shares: Floats, levels: Floats) -> Floats:
    """Over its forward, on each path."""
    return shares @ levels + max(1 - shares.sum(), 0.0)


def sample(
    market: JointMarket, times: Floats, n_paths: int, entropy: int, antithetic: bool, sobol: bool
) -> Floats:
    """(paths, times, members), at times in any order."""
    spots = np.empty((n_paths, len(times), len(market.members)))
    is_later = times > SAME_TIME
    spots[:, ~is_later] = list(market.spots.values())
    if not is_later.any():
        return spots
    paths = JointPaths(market, future_times(times))
    rows = grid_index(paths.dates, times[is_later])
    size = paths.block_size // 2 if antithetic else paths.block_size
    begins = range(0, n_paths, paths.block_size)
    points = draws.ShiftedSobol(entropy, paths.n_normals, size, len(begins)) if sobol else None
    pseudo_random = draws.PseudoRandom(entropy, paths.n_normals, 0)

    def fill(block: int) -> None:
        uniforms = pseudo_random(block, size, size).steps if points is None else points.points(0, block, size)
        shocks = paths.drawn(draws.with_twins(uniforms) if antithetic else uniforms, sobol).shocks
        out = spots[begins[block] : begins[block] + paths.block_size]
        by_member = np.array([at_dates[rows] for at_dates in paths.spots(shocks, market.members).values()])
        out[:, is_later] = by_member.T[: len(out)]

    parallel_map(fill, range(len(begins)), paths.most_threads)
    return spots
