"""The local correlation under which a basket has an index's smile, found on paths as they go.

Each step's blend gives the basket the index's local variance, on average over the paths near each knot. The
index's own diffusion is walked beside it, on the basket's normalised shock. The two share their noise, so the
gap between their option prices is known closely, and later steps make up for it.
"""

from collections.abc import Iterator

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.curves import risky_share
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.paths import draws
from mmotvol.model.paths.diffusion_walker import TABLE_STDS
from mmotvol.model.paths.scheme import LOWEST_LEVEL
from mmotvol.multiasset.local_correlation import (
    KNOTS,
    Blender,
    LocalCorrelation,
    at_places,
    knot_places,
    sums_at_knots,
)
from mmotvol.multiasset.market import JointMarket, Member
from mmotvol.multiasset.paths import basket_of, basket_shares
from mmotvol.multiasset.steps import Grid, JointSteps, Steps

N_FIT_PATHS = 2**15
"""Four times as many move the basket's vols by a few basis points on average."""
CATCH_UP = 0.4
"""The share of the gap in prices that a step makes up. More passes more of the gap's noise to the blends."""
FEWEST_PATHS = 20.0
"""A knot with fewer near it takes its neighbours' blend."""


class IndexFit:
    """Its ``levels`` are (members, paths). ``blends`` and ``is_clipped`` are (steps, knots).

    It has taken ``step`` steps, and the coming expiry is after ``end``. The index is in the members' own
    currency, so no quanto applies here.
    """

    def __init__(
        self, market: JointMarket, index: LocalVolModel, expiries: Floats, weights: Floats, n_paths: int
    ) -> None:
        members = [Member(member.model) for member in market.members.values()]
        self.expiries = expiries
        self.weights = weights
        self.matrix = market.correlation
        self.blender = Blender(market.correlation)
        self.grid = Grid(members, expiries, resolution=1.0)
        self.steps = JointSteps([Steps(member, self.grid, expiries) for member in members])
        self.shares = basket_shares(members, weights, self.grid)
        self.levels = np.ones((len(members), n_paths))

        self.index_steps = JointSteps([Steps(Member(index), self.grid, expiries)])
        self.index_shares = risky_share(index.curves, self.grid.between(self.grid.edges))
        self.index_levels = np.ones((1, n_paths))
        self.stds = self.index_shares * np.append(0.0, self.index_steps.scales[:, 0]) / TABLE_STDS

        self.step = 0
        self.end = 0
        self.blends = np.zeros((self.grid.n_steps, len(KNOTS)))
        self.is_clipped = np.zeros(self.blends.shape)

    @property
    def local_correlation(self) -> LocalCorrelation:
        return LocalCorrelation(self.weights, self.expiries, self.grid.mean_times, self.stds, self.blends)

    def run(self, entropy: int) -> Iterator[range]:
        """It pauses at each expiry, and gives the steps since the last."""
        n_members, n_paths = self.levels.shape
        source = draws.PseudoRandom(entropy, n_members, 0)
        for end in self.grid.steps_to(self.expiries).tolist():
            self.end = end
            steps = range(self.step, end)
            for step in steps:
                normals = source(step, n_paths // 2, n_paths // 2).steps
                draws.to_normals(normals)
                self._move(np.hstack([normals, -normals]))
            yield steps

    def gaps(self, strikes: Floats) -> Floats:
        """The index's option prices now, less the basket's. Each is over its paths' own mean.

        Both are as if the dividends up to the coming expiry were paid, so the steps can allow for them early.
        """
        basket = basket_of(self.shares[self.end], self.levels)
        index = basket_of(self.index_shares[self.end, None], self.index_levels)
        return _puts(index / index.mean(), strikes) - _puts(basket / basket.mean(), strikes)

    def _move(self, normals: Floats) -> None:
        """The variances are those of the basket over this step, on each path."""
        step = self.step
        basket = basket_of(self.shares[step], self.levels)
        places = knot_places(basket, self.stds[step])
        exposures = self.shares[step, :, None] * self.steps.stds(step, self.levels)
        given = _dot(exposures, self.matrix @ exposures)
        rise = exposures.sum(0) ** 2 - given
        fall = given - _dot(exposures, exposures)
        self._choose_blends(places, self._index_variances(basket) - given, rise, fall)

        blends = at_places(self.blends[step], places)
        shocks = self.blender.shocks(normals, blends)
        variances = given + blends * np.where(blends > 0, rise, fall)
        basket_shocks = _dot(exposures, shocks) / np.sqrt(np.maximum(variances, np.finfo(float).tiny))
        self.steps.move(step, shocks, self.levels)
        self.index_steps.move(step, basket_shocks[None], self.index_levels)
        self.step += 1

    def _index_variances(self, basket: Floats) -> Floats:
        """If the index were where the basket is."""
        share = self.index_shares[self.step]
        levels = np.maximum(1 + (basket - 1) / share, LOWEST_LEVEL)
        return (share * self.index_steps.stds(self.step, levels[None])[0]) ** 2

    def _choose_blends(self, places: Floats, lack: Floats, rise: Floats, fall: Floats) -> None:
        """From the variance that the basket lacks, and that which a blend of 1 adds or one of -1 takes."""
        strikes = np.exp(KNOTS * self.stds[self.step])
        # By Dupire's equation, a variance adds half of itself times the density to a price.
        catch_up = CATCH_UP * 2 * self.gaps(strikes) * len(places) * np.gradient(strikes)
        wanted = sums_at_knots(places, lack) + catch_up
        room = np.where(wanted > 0, sums_at_knots(places, rise), sums_at_knots(places, fall))
        blends = np.divide(wanted, room, out=np.zeros(len(KNOTS)), where=room > 0).clip(-1.0, 1.0)
        is_known = sums_at_knots(places, 1.0) >= FEWEST_PATHS
        self.blends[self.step] = np.interp(KNOTS, KNOTS[is_known], blends[is_known])
        self.is_clipped[self.step] = np.interp(KNOTS, KNOTS[is_known], (np.abs(wanted) > room)[is_known])


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("ip,ip->p", first, second)


def _puts(spots: Floats, strikes: Floats) -> Floats:
    rising = np.sort(spots)
    counts = rising.searchsorted(strikes)
    return (counts * strikes - np.append(0.0, np.cumsum(rising))[counts]) / len(spots)
