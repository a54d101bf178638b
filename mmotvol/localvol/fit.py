"""The smoothest local vol whose diffusion meets a set of prices, found one expiry after another.

Fitted to the quotes, it is the transport's first reference. Fitted to a Markov chain's prices, it is that
chain's vol, smoothed: the next reference, and in the end the model's local vol.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.localvol.dupire import Grid
from mmotvol.localvol.extrapolation import extrapolated
from mmotvol.localvol.first_guess import first_guess
from mmotvol.localvol.layout import Layout, rounded_size
from mmotvol.localvol.slice_fit import SliceFit, Tangent
from mmotvol.localvol.spline import Slice
from mmotvol.localvol.surface import Surface
from mmotvol.localvol.targets import SliceTarget

GRID_STDS = 10
"""The grid's reach in the largest std. Prices are 0 at its ends, which must be far out even for fat tails."""
PUT_WING_FACTOR = 1.3
"""The grid reaches this much further below the money, where a skew usually makes the tail fatter."""
STRIKE_MARGIN = 1.5
"""The grid reaches this multiple of the furthest log strike plus one std, so no quote feels its end."""
CORE_STDS = 0.8
"""The half-width of the grid's even part, in the smallest std: about 20 nodes a std. Less is finer and
slower."""
LOWEST_LOG_STRIKE = -60.0
"""The grid stops here however large the variance, so that its nodes stay few."""
HIGHEST_LOG_STRIKE = 40.0
"""The grid stops here too, so that squared strikes stay well within a double."""


@dataclass(frozen=True)
class LocalVolFit:
    """A surface and its diffusion's unit prices at the quotes; the grid and tangents can serve a refit."""

    surface: Surface
    prices: Floats
    grid: Grid | None = None
    tangents: tuple[Tangent, ...] = ()
    converged: bool = True


def make_grid(slice_targets: list[SliceTarget], stds: Floats) -> Grid:
    """A grid for these expiries, whose standard deviations at the money are ``stds``."""
    return grid_for(np.concatenate([slice_target.log_moneyness for slice_target in slice_targets]), stds)


def surface_grid(k: Floats, surface: Surface) -> Grid:
    """A grid for the log strikes ``k`` under a surface that is fitted already."""
    return grid_for(k, np.array([vol_slice.scale for vol_slice in surface.all_slices]))


def grid_for(k: Floats, stds: Floats) -> Grid:
    """A grid for the log strikes ``k`` of all expiries, whose stds at the money are ``stds``."""
    smallest_std = rounded_size(float(stds.min()))
    largest_std = rounded_size(float(stds.max()))
    reach = GRID_STDS * largest_std + largest_std**2 / 2
    low = min(-PUT_WING_FACTOR * reach, STRIKE_MARGIN * k.min() - largest_std)
    high = max(reach, STRIKE_MARGIN * k.max() + largest_std)
    return Grid(
        core=CORE_STDS * smallest_std, low=max(low, LOWEST_LOG_STRIKE), high=min(high, HIGHEST_LOG_STRIKE)
    )


def fit_local_vol(
    slice_targets: list[SliceTarget], layout: Layout, start: LocalVolFit | None = None
) -> LocalVolFit:
    """Fit a slice to each slice target.

    A ``start`` with as many expiries gives the knots and first coefficients, and any grid and tangents.
    """
    grid = start.grid if start and start.grid else make_grid(slice_targets, layout.stds)
    readouts = grid.readouts([slice_target.log_moneyness for slice_target in slice_targets])
    grid_prices = grid.initial
    slices: list[Slice] = []
    tangents = []
    log_prices = []
    converged = True
    for index, slice_target in enumerate(slice_targets):
        previous = slices[-1] if slices else None
        if start is None:
            guess = first_guess(slice_target, previous, layout, index)
        else:
            guess = dataclasses.replace(start.surface.slices[index], expiry=slice_target.expiry)
        tangent = start.tangents[index] if start and start.tangents else None
        slice_fit = SliceFit(
            slice_target, guess, previous, grid=grid, readout=readouts[index], layout=layout, index=index
        )
        solved = slice_fit.solve(guess, grid_prices, tangent)
        grid_prices = solved.prices
        slices.append(solved.vol_slice)
        tangents.append(solved.tangent)
        log_prices.append(solved.log_prices[: slice_target.n_quotes])
        converged &= solved.converged
    return LocalVolFit(
        surface=extrapolated(Surface(tuple(slices), layout.exponent)),
        prices=np.exp(np.concatenate(log_prices)),
        grid=grid,
        tangents=tuple(tangents),
        converged=converged,
    )
