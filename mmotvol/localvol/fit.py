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
from mmotvol.localvol.slice_fit import SliceFit, Tangent
from mmotvol.localvol.surface import Slice, Surface, stretch, warp
from mmotvol.localvol.targets import CENTRE, SliceTarget
from mmotvol.market.black import unit_price

MARGIN = 0.5
MAX_KNOTS = 58


@dataclass(frozen=True)
class LocalVolFit:
    """A surface and its diffusion's unit prices at the quotes; the grid and tangents can serve a refit."""

    surface: Surface
    prices: Floats
    grid: Grid | None = None
    tangents: tuple[Tangent, ...] = ()
    converged: bool = True


def _rounded(value: float) -> float:
    """To a quarter of an octave, so that a small move of the quotes leaves the grids as they are."""
    return 2 ** (round(4 * math.log2(value)) / 4)


def make_grid(slice_targets: list[SliceTarget], stds: Floats) -> Grid:
    """A grid for these expiries, whose standard deviations at the money are ``stds``."""
    std = _rounded(float(stds.max()))
    reach = 10 * std + std**2 / 2
    k = np.concatenate([slice_target.log_moneyness for slice_target in slice_targets])
    low = min(-1.3 * reach, 1.5 * k.min() - std)
    high = max(reach, 1.5 * k.max() + std)
    return Grid(0.8 * _rounded(float(stds.min())), max(low, -60.0), min(high, 40.0))


def fit_local_vol(
    slice_targets: list[SliceTarget], layout: Layout, start: LocalVolFit | None = None
) -> LocalVolFit:
    """Fit a slice to each slice target. A ``start`` on like expiries lends its knots, coefficients and
    tangents.
    """
    grid = start.grid if start and start.grid else make_grid(slice_targets, layout.stds)
    readouts = grid.readouts([slice_target.log_moneyness for slice_target in slice_targets])
    prices = grid.initial
    quoted = []
    tangents = []
    slices: list[Slice] = []
    converged = True
    for index, slice_target in enumerate(slice_targets):
        previous = slices[-1] if slices else None
        if start is None:
            vol_slice = _first_guess(slice_target, previous, layout, index)
        else:
            vol_slice = dataclasses.replace(start.surface.slices[index], expiry=slice_target.expiry)
        fit = SliceFit(grid, readouts[index], slice_target, vol_slice, previous, layout, index)
        inherited = start.tangents[index] if start and start.tangents else None
        solved = fit.solve(vol_slice, prices, inherited)
        prices = solved.prices
        converged &= solved.converged
        slices.append(solved.vol_slice)
        tangents.append(solved.tangent)
        quoted.append(solved.log_prices[: slice_target.quoted])
    surface = Surface(tuple(slices), layout.exponent)
    return LocalVolFit(surface, np.exp(np.concatenate(quoted)), grid, tuple(tangents), converged)


def _first_guess(slice_target: SliceTarget, previous: Slice | None, layout: Layout, index: int) -> Slice:
    stds = layout.stds[: index + 1]
    first_expiry = layout.expiries[0]
    exponent = layout.exponent
    scale = _rounded(stds[-1])
    shaping = slice_target.shaping
    u = warp(slice_target.log_moneyness[shaping] / scale)
    low = min(u.min(initial=0) - MARGIN, -2)
    high = max(u.max(initial=0) + MARGIN, 2)
    widen = 1.0 if previous is None else stretch(previous.expiry, slice_target.expiry, first_expiry, exponent)
    if previous is not None:
        ends = warp(previous.knots[[1, -2]] * widen / scale)
        low = min(low, max(ends[0], -4))
        high = max(high, min(ends[1], 3))
    gap = float(np.median(np.diff(np.sort(u)))) if len(u) > 2 else 1.0
    spacing = _rounded(max(min(max(gap / 2, 0.07), 0.25), (high - low) / (MAX_KNOTS - 8)))
    first = math.floor(low / spacing)
    last = math.ceil(high / spacing)
    vol_slice = Slice(slice_target.expiry, scale, first * spacing, spacing, np.zeros(last - first + 1))
    if previous is None:
        log_vols = np.log(
            _rough_stds(slice_target, vol_slice.knots, stds[0]) / math.sqrt(slice_target.expiry)
        )
    else:
        log_vols = np.log(previous.evaluate(vol_slice.knots / widen, np.ones(1))[0][0])
        variance = max(
            stds[-1] ** 2 - stds[-2] ** 2, 0.3 * stds[-1] ** 2 * (1 - previous.expiry / slice_target.expiry)
        )
        level = math.log(variance / (slice_target.expiry - previous.expiry)) / 2
        log_vols += level - np.log(np.mean(np.exp(2 * log_vols[np.abs(vol_slice.knots) < scale]))) / 2
    return dataclasses.replace(vol_slice, coefficients=np.clip(log_vols, *layout.bounds[index]))


def _rough_stds(slice_target: SliceTarget, x: Floats, money: float) -> Floats:
    """A guess at the first slice: the implied smile at 1.5 x, blurred."""
    shaping = slice_target.shaping
    if not shaping.any():
        return np.full(len(x), money)
    k = slice_target.log_moneyness[shaping]
    ladder = money * np.geomspace(0.2, 30, 60)
    stds = ladder[
        (unit_price(k[:, None], ladder) < np.exp(slice_target.table[CENTRE, shaping])[:, None])
        .sum(1)
        .clip(0, 59)
    ]
    order = np.argsort(k)
    smile = np.interp(1.5 * x, k[order], stds[order])
    return np.convolve(np.pad(smile, 4, mode="edge"), np.hanning(9) / 4, mode="valid")
