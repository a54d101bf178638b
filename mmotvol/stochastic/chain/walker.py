"""Paths of the chain in spot and variance, which a model of format version 3 or 4 draws by default."""

import itertools
from collections.abc import Callable

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol._native.simd import LANES, count_below, load, splat
from mmotvol.model.paths.chain_walker import OnChainTimes
from mmotvol.model.paths.draws import Draws, Walked, to_normals
from mmotvol.stochastic.chain.chain import StochasticChain
from mmotvol.stochastic.chain.rows import BRANCHES, WINDOW


class BranchedWalker(OnChainTimes):
    """``cumulative`` gives a step's distribution functions."""

    def __init__(
        self, chain: StochasticChain, cumulative: Callable[[int], Floats], dates: Floats, forwards: Floats
    ) -> None:
        super().__init__(chain, dates, forwards)
        self.chain = chain
        self.tables = [cumulative(k) for k in range(len(self.times) - 1)]

    def __call__(self, draws: Draws) -> Walked:
        to_normals(draws.smoothing)
        logs = np.cumsum(self.smoothing_std[:, None] * draws.smoothing, axis=0) + self.log_scale[:, None]
        variances = np.empty(logs.shape)
        states = np.zeros(logs.shape[1], np.int64)
        for date, (begin, end) in enumerate(itertools.pairwise([0, *self.date_steps.tolist()])):
            for k in range(begin, end):
                _step(self.tables[k], self.chain._moves.starts[k].ravel(), draws.steps[k], states)
            logs[date] += self.chain.nodes[end][states]
            variances[date] = self.chain.variances[end][states]
        return Walked(np.exp(logs), variances)


@compiled("vector ints vector ints!")
def _step(cumulative: Floats, starts: Ints, uniforms: Floats, states: Ints) -> None:
    """Move each path to the entry of its row at which the distribution passes its uniform."""
    for path in range(len(states)):
        uniform = splat(uniforms[path])
        first = BRANCHES * WINDOW * states[path]
        passed = 0
        for place in range(first, first + BRANCHES * WINDOW, LANES):
            passed += count_below(load(cumulative, place), uniform)
        states[path] = starts[np.uint64(BRANCHES * states[path] + passed // WINDOW)] + passed % WINDOW
