"""Paths of the joint chain on any dates, as a martingale that passes through the chain's states.

Within a step, a jump comes at a uniform time, and the path then rests at its target. Until then a Brownian
motion runs, whose end picks among the small moves by their order. M is what that leaves to be expected.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from mmotvol._base.times import SAME_TIME, future_times, grid_index
from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol._native.normal import normal_tail
from mmotvol.model.chain import Mixture
from mmotvol.model.paths.draws import Draws, Walked, to_normals
from mmotvol.vix.chain import VixChain, share_of_step

FARTHEST_NORMAL = 40.0
"""Stands for the infinite threshold after a row's last small move."""
LAW_NORMALS = np.linspace(-6, 6, 97)
"""The motion's values in a law, which is then scaled to each state's exact mean. They are even, since late in
a step M is nearly a staircase in the motion."""


class Table(NamedTuple):
    """For each state of a step: the normals between its small moves, and the chance of a jump."""

    thresholds: Floats
    jump_chance: Floats


class Reading(NamedTuple):
    """VIX² on a date within a step: a part that is ``known`` from its first state, and one ``at_end``."""

    known: Floats
    at_end: Floats


def table_of(chain: VixChain, k: int) -> Table:
    band = chain._band(k)
    cumulative = np.cumsum(band[:, : chain._n_diffusive], axis=1)
    thresholds = ndtri(cumulative / cumulative[:, -1:]).clip(-FARTHEST_NORMAL, FARTHEST_NORMAL)
    return Table(thresholds, band[:, chain._n_diffusive :].sum(1))


def step_of(chain: VixChain, t: float) -> int:
    """That which ends at this time or holds it; the first for time 0."""
    return max(int(grid_index(chain.times, t)) - 1, 0)


def walked_law(chain: VixChain, table: Table, t: float) -> Mixture:
    """That of the paths' level at a time within a step, whose ``table`` this is."""
    k = step_of(chain, t)
    share = share_of_step(chain, k, t)
    mass = chain.marginals[k][:, None]
    levels = np.exp(chain.nodes[-1])
    step = (
        chain._band(k),
        chain._columns(k).reshape(-1),
        *table,
        np.arange(len(mass)).repeat(len(LAW_NORMALS)),
    )
    motion = np.tile(math.sqrt(share) * LAW_NORMALS, len(mass))
    walking = _expected(step, share, motion, np.full(len(motion), -1), levels).reshape(len(mass), -1)
    chances = np.outer(1 - share * table.jump_chance, softmax(-(LAW_NORMALS**2) / 2))

    landed = levels[chain._columns(k)[:, chain._n_diffusive :]]
    jumps = share * chain._band(k)[:, chain._n_diffusive :]
    walking *= ((np.exp(chain.nodes[k]) - (jumps * landed).sum(1)) / (chances * walking).sum(1))[:, None]
    atoms = np.log(np.hstack([walking, landed])).ravel()
    weights = (mass * np.hstack([chances, jumps])).ravel()
    return Mixture(atoms, weights, float(np.interp(t, chain.times, chain.smoothing_variance)))


class VixWalker:
    """Implements ``Walker``, on rising variance ``dates``. ``readings`` give VIX² on some of them."""

    n_motions = 2

    def __init__(
        self,
        chain: VixChain,
        table: Callable[[int], Table],
        dates: Floats,
        forwards: Floats,
        readings: dict[int, Reading],
    ) -> None:
        self.chain = chain
        self.readings = readings
        self.n_smoothed = len(dates)
        later = future_times(np.r_[chain.times[chain.times < dates[-1]], dates])
        self.times = np.append(0.0, later if len(later) else chain.times[1])
        self.date_places = grid_index(self.times, dates - SAME_TIME)
        self.steps = [step_of(chain, t) for t in self.times]
        self.shares = [share_of_step(chain, k, t) for k, t in zip(self.steps, self.times, strict=True)]
        self.tables = [table(k) for k in range(self.steps[-1] + 1)]
        variance = np.interp(dates, chain.times, chain.smoothing_variance)
        self.smoothing_std = np.sqrt(np.diff(variance, prepend=0.0))
        self.log_scale = np.log(forwards) - variance / 2
        self.levels = np.exp(chain.nodes[-1])

    def __call__(self, draws: Draws) -> Walked:
        to_normals(draws.smoothing)
        spots = np.exp(
            np.cumsum(self.smoothing_std[:, None] * draws.smoothing, axis=0) + self.log_scale[:, None]
        )
        variances = np.full(spots.shape, np.nan)
        normals = np.ascontiguousarray(draws.steps[::2])
        to_normals(normals)

        n_paths = spots.shape[1]
        states = np.zeros(n_paths, np.int64)
        targets = np.full(n_paths, -1)  # Until a path knows its own.
        motion = np.zeros(n_paths)
        before = 0.0
        for place, (k, share) in enumerate(zip(self.steps, self.shares, strict=True)):
            is_end = self.times[place] >= self.chain.times[k + 1] - SAME_TIME
            share = 1.0 if is_end else share
            step = (self.chain._band(k), self.chain._columns(k).reshape(-1), *self.tables[k], states)
            if place:
                _advance(
                    *step, before, share, normals[place - 1], draws.steps[2 * place - 1], motion, targets
                )
            for date in np.flatnonzero(self.date_places == place).tolist():
                if place:
                    spots[date] *= _expected(step, share, motion, targets, self.levels)
                if (reading := self.readings.get(date)) is not None:
                    variances[date] = reading.known[states] + _expected(
                        step, share, motion, targets, reading.at_end
                    )
            before = share
            if is_end:
                states, targets = targets, np.full(n_paths, -1)
                motion[:] = before = 0.0
        return Walked(spots, variances)


def _expected(
    step: tuple[Floats | Ints, ...], share: float, motion: Floats, targets: Ints, values: Floats
) -> Floats:
    out = np.empty(len(motion))
    _expect(*step, share, motion, targets, values, out)
    return out


@compiled("matrix ints matrix vector ints float float vector vector vector! ints!")
def _advance(
    band: Floats,
    columns: Ints,
    thresholds: Floats,
    jump_chance: Floats,
    states: Ints,
    before: float,
    share: float,
    normals: Floats,
    uniforms: Floats,
    motion: Floats,
    targets: Ints,
) -> None:
    """From one share of the step to a later one. A path learns its target by a jump, or at the step's end."""
    width = band.shape[1]
    n_small = thresholds.shape[1]
    for path in range(len(states)):
        if targets[path] >= 0:
            continue
        i = states[path]
        motion[path] += math.sqrt(share - before) * normals[path]
        chance = uniforms[path] * (1 - before * jump_chance[i]) / (share - before)
        if chance < jump_chance[i]:
            entry = n_small
            while entry < width - 1 and chance >= band[i, entry]:
                chance -= band[i, entry]
                entry += 1
            targets[path] = columns[i * width + entry]
        elif share == 1:
            entry = 0
            for j in range(n_small - 1):
                entry += thresholds[i, j] < motion[path]
            targets[path] = columns[i * width + entry]


@compiled("matrix ints matrix vector ints float vector ints vector vector!")
def _expect(
    band: Floats,
    columns: Ints,
    thresholds: Floats,
    jump_chance: Floats,
    states: Ints,
    share: float,
    motion: Floats,
    targets: Ints,
    values: Floats,
    out: Floats,
) -> None:
    """Write each path's mean of the targets' ``values``, given what it knows at this share of the step."""
    width = band.shape[1]
    n_small = thresholds.shape[1]
    per_std = 1 / math.sqrt(max(1 - share, 1e-300))
    beyond = np.empty(n_small)
    for path in range(len(states)):
        if targets[path] >= 0:
            out[path] = values[targets[path]]
            continue
        i = states[path]
        own = columns[i * width : (i + 1) * width]
        for j in range(n_small):
            beyond[j] = normal_tail((thresholds[i, j] - motion[path]) * per_std)
        small = values[own[0]]
        for j in range(1, n_small):
            small += beyond[j - 1] * (values[own[j]] - values[own[j - 1]])
        jumps = 0.0
        for j in range(n_small, width):
            jumps += band[i, j] * values[own[j]]
        out[path] = ((1 - jump_chance[i]) * small + (1 - share) * jumps) / (1 - share * jump_chance[i])
