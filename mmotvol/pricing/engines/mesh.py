"""The nodes and times of the fine chain, and payoffs averaged over its cells."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats, Ints
from mmotvol.localvol.surface import Surface
from mmotvol.model.model import Model

SPACING = 0.0125
"""Of the nodes, relative to their distance from the money."""
STEPS = 160
STEPS_BETWEEN_DATES = 4
TAIL_STDS = 7.0
FARTHEST = 30.0
MAX_VALUES = 60_000_000


@dataclass(frozen=True)
class Cells:
    """The spots of the nodes at one time and the widths of their cells, as columns (n, 1)."""

    spots: Floats
    widths: Floats

    def above(self, level: float) -> Floats:
        """The share of each cell that lies above a level."""
        return step(self.spots - level, self.widths)

    def option(self, strike: float, side: float) -> Floats:
        """A call's (side 1) or a put's (side -1) payoff, averaged over each cell."""
        return ramp(side * (self.spots - strike), self.widths)


def step(distance: Floats, width: Floats) -> Floats:
    """The mean of 1{distance > 0} over a width."""
    return np.clip(distance / width + 0.5, 0.0, 1.0)


def ramp(distance: Floats, width: Floats) -> Floats:
    """The mean of max(distance, 0) over a width."""
    return np.where(distance > width / 2, distance, step(distance, width) ** 2 * width / 2)


@dataclass(frozen=True)
class Mesh:
    """Nodes ``x`` = log(spot / forward), with 0 among them, and ``times`` from 0."""

    surface: Surface
    x: Floats
    times: Floats

    @cached_property
    def levels(self) -> Floats:
        return np.exp(self.x)

    @cached_property
    def widths(self) -> Floats:
        return self.levels * np.gradient(self.x)

    @cached_property
    def money(self) -> int:
        return int(np.searchsorted(self.x, 0.0))

    @cached_property
    def middles(self) -> Floats:
        return (self.times[1:] + self.times[:-1]) / 2

    @cached_property
    def vols(self) -> Floats:
        """(steps, nodes): the local vol in the middle of each step."""
        slices = self.surface.slices
        return np.concatenate(
            [slices[i].evaluate(self.x, stretches)[0] for i, _, stretches in self._blocks()]
        )

    def by_coefficient(self, by_log_vol: Floats) -> Floats:
        """From derivatives in the logs of ``vols`` to those in the surface's coefficients."""
        gradient = np.zeros(self.surface.offsets[-1])
        for index, steps, stretches in self._blocks():
            columns, basis = self.surface.slices[index].basis(np.outer(stretches, self.x).ravel())
            weights = (basis * by_log_vol[steps].ravel()).ravel()
            gradient += np.bincount(columns.ravel() + self.surface.offsets[index], weights, len(gradient))
        return gradient

    def _blocks(self) -> Iterator[tuple[int, Ints, Floats]]:
        """A few steps at a time that share a slice: its index, the steps and their stretches."""
        slice_of = self.surface.slice_index(self.middles)
        for index in np.unique(slice_of).tolist():
            steps = np.flatnonzero(slice_of == index)
            for block in np.array_split(steps, math.ceil(len(steps) / 32)):
                yield index, block, self.surface.stretch(self.middles[block], index)

    def cells(self, forward: float) -> Cells:
        return Cells(forward * self.levels[:, None], forward * self.widths[:, None])


def money_std(surface: Surface, maturity: float) -> float:
    """Roughly the standard deviation of x, rounded so that a small move of the quotes leaves it as it is."""
    edges = np.union1d(np.linspace(0, maturity, 5), surface.expiries[surface.expiries < maturity])
    squares = [surface.vol(t, np.zeros(1))[0] ** 2 for t in (edges[1:] + edges[:-1]) / 2]
    return 2 ** (round(2 * math.log2(squares @ np.diff(edges))) / 4)


def reach(surface: Surface, maturity: float, stds: float) -> tuple[float, float]:
    """How far x gets down and up in so many standard deviations, each of the vol where it is taken."""
    x = np.zeros(2)
    strides = 16
    for t in (np.arange(strides) + 0.5) / strides * maturity:
        std = surface.vol(t, x) * math.sqrt(maturity)
        x += (np.array([-stds, stds]) * std - [std[0] ** 2 / 2, 0]) / strides
    return max(x[0], -FARTHEST), min(x[1], FARTHEST)


def spread_nodes(core: float, low: float, high: float, spacing: float) -> Floats:
    """Nodes through 0 that cover a range: even within ``core`` of 0, and wider in proportion beyond."""
    first, last = (math.asinh(end / core) / spacing for end in (low, high))
    return core * np.sinh(spacing * np.arange(math.floor(first), math.ceil(last) + 1))


def step_times(model: Model, dates: Floats, steps: float, between_dates: int) -> Floats:
    """Times, about even in √t, through the rising ``dates`` and every expiry and dividend before the last."""
    dates = np.union1d(0.0, dates)
    dates = dates[np.diff(dates, append=np.inf) > SAME_TIME]
    others = np.union1d(model.surface.expiries, model.curves.dividend_times)
    others = others[(others < dates[-1]) & (np.diff(others, prepend=0.0) > SAME_TIME)]
    after = np.searchsorted(dates, others)
    apart = np.minimum(dates[after] - others, others - dates[after - 1]) > SAME_TIME
    edges = np.union1d(dates, others[apart])
    counts = np.maximum(np.ceil(steps * np.diff(np.sqrt(edges / edges[-1]))), between_dates).astype(int)
    parts = [np.zeros(1)]
    for begin, end, count in zip(edges, edges[1:], counts, strict=False):
        parts += [np.linspace(math.sqrt(begin), math.sqrt(end), count + 1)[1:-1] ** 2, np.array([end])]
    return np.concatenate(parts)


def make_mesh(model: Model, dates: Floats, resolution: float, pace: float = 1.0) -> Mesh:
    """A mesh through a product's dates. It ignores strikes and barriers, so prices are smooth in them.

    ``resolution`` multiplies the nodes and the steps, and ``pace`` the steps alone.
    """
    surface = model.surface
    maturity = float(dates.max())
    std = money_std(surface, maturity)
    core = min(max(money_std(surface, surface.expiries[0]), 0.2 * std), 0.6 * std, 0.5)
    low, high = reach(surface, maturity, TAIL_STDS)
    x = spread_nodes(core, min(low, -5 * std), max(high, 5 * std), SPACING / resolution)
    between_dates = math.ceil(STEPS_BETWEEN_DATES * resolution)
    times = step_times(model, dates, STEPS * resolution * pace, between_dates)
    if len(x) * len(times) > MAX_VALUES:
        raise ValueError(
            f"The induction would need {len(x):,} nodes at {len(times):,} times, past the limit of "
            f"{MAX_VALUES:,} in all. Lower resolution, or use fewer dates."
        )
    return Mesh(surface, x, times)
