"""The two ``Walker``s of a stochastic-local vol: on the fitted chain, and on its diffusion."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from mmotvol._base.times import future_times, grid_index
from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol._native.simd import LANES, count_below, load, splat
from mmotvol.kernels.interface import BRANCHES, WINDOW
from mmotvol.model.diffusion import LeveragedModel
from mmotvol.model.draws import Draws, Walked, to_normals
from mmotvol.model.stochastic.chain import StochasticChain
from mmotvol.stochvol.walk import Walk
from mmotvol.transport.lattice.base import check_size

FIRST_STEPS = 16
GROWTH = 0.1
"""Steps to the first date or expiry, even in the root of time. A later one is at most this share of it."""
LONGEST_STEP = 1 / 128
STEPS_SO_FAR = 256
"""Nor is it longer than the first, or late in a long path than the time so far over the second."""


class ChainWalker:
    """Through ``dates`` that are among the chain's times. ``cumulative`` gives a step's distributions."""

    n_motions = 1

    def __init__(
        self, chain: StochasticChain, cumulative: Callable[[int], Floats], dates: Floats, forwards: Floats
    ) -> None:
        self.chain = chain
        self.date_steps = grid_index(chain.times, dates)
        self.times = chain.times[: max(self.date_steps[-1], 1) + 1]
        self.n_smoothed = len(dates)
        self.tables = [cumulative(k) for k in range(len(self.times) - 1)]
        variance = chain.smoothing_variance[self.date_steps]
        self.smoothing_std = np.sqrt(np.diff(variance, prepend=0.0))
        self.log_scale = np.log(forwards) - variance / 2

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


class DiffusionWalker:
    """Through any rising variance times ``dates``, driven by the factor's motion and the spot's own."""

    n_motions = 2
    n_smoothed = 0

    def __init__(self, model: LeveragedModel, dates: Floats, forwards: Floats) -> None:
        process = model.factor.process
        self.times = _step_times(dates, model.surface.all_expiries)
        self.walk = Walk(model.surface, model.mean_ratios, process, self.times, grid_index(self.times, dates))
        self.forwards = forwards[:, None]
        self.mean_variances = process.mean_variance(dates)[:, None]

    def __call__(self, draws: Draws) -> Walked:
        to_normals(draws.steps)
        levels, ratios = self.walk(draws.steps[0::2], draws.steps[1::2])
        return Walked(self.forwards * levels, self.mean_variances * ratios)


def _step_times(dates: Floats, expiries: Floats) -> Floats:
    """From 0 through the dates, and through the expiries among them, where the leverage jumps."""
    edges = future_times(np.r_[dates, expiries[expiries < dates[-1]]])
    first_count = max(FIRST_STEPS, math.ceil(2 * edges[0] / max(LONGEST_STEP, edges[0] / STEPS_SO_FAR)))
    parts = [edges[0] * np.linspace(0.0, 1.0, first_count + 1) ** 2]
    for begin, end in itertools.pairwise(edges.tolist()):
        longest = max(LONGEST_STEP, end / STEPS_SO_FAR)
        count = math.ceil(max(math.log(end / begin) / GROWTH, (end - begin) / longest))
        parts.append(np.linspace(math.sqrt(begin), math.sqrt(end), count + 1)[1:-1] ** 2)
        parts.append(np.array([end]))
    check_size(steps=sum(map(len, parts)) - 1)
    return np.concatenate(parts)
