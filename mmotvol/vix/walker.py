"""Paths of the joint chain on any dates, as a martingale that passes through the chain's states.

Within a step, a jump comes at a uniform time, and the path then rests at its target. Until then a Brownian
motion runs, whose end picks among the small moves by their order. M is what that leaves to be expected.
"""

import math
from collections.abc import Callable
from functools import cached_property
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
"""The motion's values in a law. They are even, since late in a step M is nearly a staircase in the motion."""
LAW_CHANCES = softmax(-(LAW_NORMALS**2) / 2)
MOTION_TIMES = np.array([0, 0.3, 0.6, 0.8, 0.9, 0.97, 1])
"""Where a step's variance is measured against its motion's. The stairs bring extra near the end."""
MEASURED_STATES = 32
"""The heaviest, on which that is measured. All of them would cost fifty times as much."""


class Table(NamedTuple):
    """For each state of a step: the normals between its small moves, and the chance of a jump."""

    band: Floats
    columns: Ints
    thresholds: Floats
    jump_chance: Floats


class Moment(NamedTuple):
    """A time within a step: the ``share`` of it that has passed, and its ``motion``'s variance so far."""

    share: float
    motion: float


class Reading(NamedTuple):
    """VIX² on a date within a step: a part that is ``known`` from its first state, and one ``at_end``."""

    known: Floats
    at_end: Floats


class Step:
    """Step ``k`` of a chain, as paths walk it."""

    def __init__(self, chain: VixChain, k: int) -> None:
        self.chain = chain
        self.k = k
        self.levels = np.exp(chain.nodes[k + 1])
        band = chain._band(k)
        cumulative = np.cumsum(band[:, : chain._n_diffusive], axis=1)
        thresholds = ndtri(cumulative / cumulative[:, -1:]).clip(-FARTHEST_NORMAL, FARTHEST_NORMAL)
        self.table = Table(
            band, chain._columns(k).reshape(-1), thresholds, band[:, chain._n_diffusive :].sum(1)
        )

    def moment(self, t: float) -> Moment:
        """The motion runs at the pace that spreads the small moves' variance evenly over the step."""
        if t >= self.chain.times[self.k + 1] - SAME_TIME:
            return Moment(1.0, 1.0)
        share = share_of_step(self.chain, self.k, t)
        return Moment(share, float(np.interp(share, self._variance_shares, MOTION_TIMES)))

    def expected(self, moment: Moment, states: Ints, motion: Floats, targets: Ints, values: Floats) -> Floats:
        """For each path, the mean of the targets' ``values``, given what it knows."""
        out = np.empty(len(motion))
        _expect(*self.table, states, *moment, motion, targets, values, out)
        return out

    def law(self, t: float) -> Mixture:
        """That of the paths' level. Each state's atoms are scaled to its exact mean."""
        chain = self.chain
        moment = self.moment(t)
        mass = chain.marginals[self.k]
        walking = self._walking(moment, np.arange(len(mass)))
        chances = np.outer(1 - moment.share * self.table.jump_chance, LAW_CHANCES)
        landed = self.levels[chain._columns(self.k)[:, chain._n_diffusive :]]
        jumps = moment.share * self.table.band[:, chain._n_diffusive :]
        left_to_walking = np.exp(chain.nodes[self.k]) - (jumps * landed).sum(1)
        walking *= (left_to_walking / (chances * walking).sum(1))[:, None]
        atoms = np.log(np.hstack([walking, landed])).ravel()
        weights = (mass[:, None] * np.hstack([chances, jumps])).ravel()
        return Mixture(atoms, weights, float(np.interp(t, chain.times, chain.smoothing_variance)))

    def _walking(self, moment: Moment, states: Ints) -> Floats:
        """(states, ``LAW_NORMALS``): M on the paths that have not jumped."""
        motion = np.tile(math.sqrt(moment.motion) * LAW_NORMALS, len(states))
        unknown = np.full(len(motion), -1)
        levels = self.expected(moment, states.repeat(len(LAW_NORMALS)), motion, unknown, self.levels)
        return levels.reshape(len(states), -1)

    @cached_property
    def _variance_shares(self) -> Floats:
        """Of the small moves, by each of the ``MOTION_TIMES``."""
        mass = self.chain.marginals[self.k]
        states = np.argsort(mass, kind="stable")[-MEASURED_STATES:]
        logs = np.log([self._walking(Moment(1.0, motion), states) for motion in MOTION_TIMES])
        variances = (logs - (logs @ LAW_CHANCES)[:, :, None]) ** 2 @ LAW_CHANCES @ mass[states]
        return np.maximum.accumulate(variances) / variances.max()


def step_of(chain: VixChain, t: float) -> int:
    """That which ends at this time or holds it; the first for time 0."""
    return max(int(grid_index(chain.times, t)) - 1, 0)


class VixWalker:
    """Implements ``Walker``, on rising variance ``dates``. ``readings`` give VIX² on some of them."""

    n_motions = 2

    def __init__(
        self,
        chain: VixChain,
        step: Callable[[int], Step],
        dates: Floats,
        forwards: Floats,
        readings: dict[int, Reading],
    ) -> None:
        self.readings = readings
        self.n_smoothed = len(dates)
        later = future_times(np.r_[chain.times[chain.times < dates[-1]], dates])
        self.times = np.append(0.0, later if len(later) else chain.times[1])
        self.date_places = grid_index(self.times, dates - SAME_TIME)
        self.steps = [step(step_of(chain, t)) for t in self.times]
        self.moments = [each.moment(t) for each, t in zip(self.steps, self.times, strict=True)]
        variance = np.interp(dates, chain.times, chain.smoothing_variance)
        self.smoothing_std = np.sqrt(np.diff(variance, prepend=0.0))
        self.log_scale = np.log(forwards) - variance / 2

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
        before = Moment(0.0, 0.0)
        for place, (step, now) in enumerate(zip(self.steps, self.moments, strict=True)):
            if place:
                motion += math.sqrt(now.motion - before.motion) * normals[place - 1]
                _settle(
                    *step.table, states, before.share, now.share, draws.steps[2 * place - 1], motion, targets
                )
            for date in np.flatnonzero(self.date_places == place).tolist():
                spots[date] *= step.expected(now, states, motion, targets, step.levels)
                if (reading := self.readings.get(date)) is not None:
                    variances[date] = reading.known[states] + step.expected(
                        now, states, motion, targets, reading.at_end
                    )
            before = now
            if now.share == 1:
                states = targets
                targets = np.full(n_paths, -1)
                motion = np.zeros(n_paths)
                before = Moment(0.0, 0.0)
        return Walked(spots, variances)


@compiled("matrix ints matrix vector ints float float vector vector ints!")
def _settle(
    band: Floats,
    columns: Ints,
    thresholds: Floats,
    jump_chance: Floats,
    states: Ints,
    before: float,
    share: float,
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


@compiled("matrix ints matrix vector ints float float vector ints vector vector!")
def _expect(
    band: Floats,
    columns: Ints,
    thresholds: Floats,
    jump_chance: Floats,
    states: Ints,
    share: float,
    motion_time: float,
    motion: Floats,
    targets: Ints,
    values: Floats,
    out: Floats,
) -> None:
    """The loop of ``Step.expected``."""
    width = band.shape[1]
    n_small = thresholds.shape[1]
    per_std = 1 / math.sqrt(max(1 - motion_time, 1e-300))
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
