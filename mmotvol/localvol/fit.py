"""The smoothest local vol whose diffusion meets a set of prices, found one expiry after another.

Fitted to the quotes it is the first reference. Fitted to a chain's prices it is that chain's vol,
smoothed: the next reference, and in the end the model's local vol.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.localvol.dupire import Grid
from mmotvol.localvol.layout import Layout
from mmotvol.localvol.slice_fit import SlabFit, Tangent
from mmotvol.localvol.surface import Slab, Surface, stretch, warp
from mmotvol.localvol.targets import CENTRE, Goal
from mmotvol.market.black import unit_price

MARGIN = 0.5
MAX_KNOTS = 58


@dataclass(frozen=True)
class Projection:
    """A surface and its diffusion's unit prices at the quotes; the grid and tangents can serve a refit."""

    surface: Surface
    prices: Floats
    grid: Grid | None = None
    tangents: tuple[Tangent, ...] = ()


def _rounded(value: float) -> float:
    """To a quarter of an octave, so that a small move of the quotes leaves the grids as they are."""
    return 2 ** (round(4 * math.log2(value)) / 4)


def make_grid(goals: list[Goal], stds: Floats) -> Grid:
    """A grid for these expiries, whose standard deviations at the money are ``stds``."""
    std = _rounded(float(stds.max()))
    reach = 10 * std + std**2 / 2
    k = np.concatenate([goal.log_moneyness for goal in goals])
    low, high = min(-1.3 * reach, 1.5 * k.min() - std), max(reach, 1.5 * k.max() + std)
    return Grid(0.8 * _rounded(float(stds.min())), max(low, -60.0), min(high, 40.0))


def project(goals: list[Goal], layout: Layout, start: Projection | None = None) -> Projection:
    """Fit a slab to each goal. A ``start`` on like expiries lends its knots, coefficients and tangents."""
    grid = start.grid if start and start.grid else make_grid(goals, layout.stds)
    readouts = grid.readouts([goal.log_moneyness for goal in goals])
    prices, quoted, tangents = grid.initial, [], []
    slabs: list[Slab] = []
    for index, goal in enumerate(goals):
        previous = slabs[-1] if slabs else None
        if start is None:
            slab = _first_guess(goal, previous, layout, index)
        else:
            slab = dataclasses.replace(start.surface.slabs[index], expiry=goal.expiry)
        fit = SlabFit(grid, readouts[index], goal, slab, previous, layout, index)
        inherited = start.tangents[index] if start and start.tangents else None
        slab, prices, log_prices, tangent = fit.solve(slab, prices, inherited)
        slabs.append(slab)
        tangents.append(tangent)
        quoted.append(log_prices[: goal.quoted])
    surface = Surface(tuple(slabs), layout.exponent)
    return Projection(surface, np.exp(np.concatenate(quoted)), grid, tuple(tangents))


def _first_guess(goal: Goal, previous: Slab | None, layout: Layout, index: int) -> Slab:
    stds, first_expiry, exponent = layout.stds[: index + 1], layout.expiries[0], layout.exponent
    scale, shaping = _rounded(stds[-1]), goal.shaping
    u = warp(goal.log_moneyness[shaping] / scale)
    low, high = min(u.min(initial=0) - MARGIN, -2), max(u.max(initial=0) + MARGIN, 2)
    widen = 1.0 if previous is None else stretch(previous.expiry, goal.expiry, first_expiry, exponent)
    if previous is not None:
        ends = warp(previous.knots[[1, -2]] * widen / scale)
        low, high = min(low, max(ends[0], -4)), max(high, min(ends[1], 3))
    gap = float(np.median(np.diff(np.sort(u)))) if len(u) > 2 else 1.0
    spacing = _rounded(max(min(max(gap / 2, 0.07), 0.25), (high - low) / (MAX_KNOTS - 8)))
    first, last = math.floor(low / spacing), math.ceil(high / spacing)
    slab = Slab(goal.expiry, scale, first * spacing, spacing, np.zeros(last - first + 1))
    if previous is None:
        log_vols = np.log(_rough_stds(goal, slab.knots, stds[0]) / math.sqrt(goal.expiry))
    else:
        log_vols = np.log(previous.evaluate(slab.knots / widen, np.ones(1))[0][0])
        variance = max(
            stds[-1] ** 2 - stds[-2] ** 2, 0.3 * stds[-1] ** 2 * (1 - previous.expiry / goal.expiry)
        )
        level = math.log(variance / (goal.expiry - previous.expiry)) / 2
        log_vols += level - np.log(np.mean(np.exp(2 * log_vols[np.abs(slab.knots) < scale]))) / 2
    return dataclasses.replace(slab, coefficients=np.clip(log_vols, *layout.bounds[index]))


def _rough_stds(goal: Goal, x: Floats, money: float) -> Floats:
    """A guess at the first slab: the implied smile at 1.5 x, blurred."""
    shaping = goal.shaping
    if not shaping.any():
        return np.full(len(x), money)
    k, ladder = goal.log_moneyness[shaping], money * np.geomspace(0.2, 30, 60)
    stds = ladder[
        (unit_price(k[:, None], ladder) < np.exp(goal.table[CENTRE, shaping])[:, None]).sum(1).clip(0, 59)
    ]
    order = np.argsort(k)
    smile = np.interp(1.5 * x, k[order], stds[order])
    return np.convolve(np.pad(smile, 4, mode="edge"), np.hanning(9) / 4, mode="valid")
