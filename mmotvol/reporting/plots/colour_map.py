"""A function of time and spot as a colour map."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.calibration.result import FitResult
from mmotvol.reporting.plots.selection import SQUARE_ROOT_SCALE, likely_range

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOUR_QUANTILES = (0.005, 0.995)
"""The values that the colours span, so that a few extreme cells do not wash out the rest."""


def draw_colour_map(
    ax: "Axes", fit: FitResult, function: Callable[[Floats, Floats], Floats], label: str
) -> None:
    """Over the spots that are likely at each time, with the forward as a dashed line."""
    from matplotlib.colors import LogNorm

    times, spots = _cell_corners(fit)
    cell_times = (times[:-1] + times[1:])[:, None] / 2
    cell_spots = (spots[:-1, :-1] + spots[:-1, 1:] + spots[1:, :-1] + spots[1:, 1:]) / 4
    values = function(cell_times, cell_spots)
    lowest, highest = np.quantile(values, _COLOUR_QUANTILES)
    norm = LogNorm(lowest / 1.02, highest * 1.02)

    corner_times = np.broadcast_to(times[:, None], spots.shape)
    mesh = ax.pcolormesh(corner_times, spots, values, norm=norm, cmap="viridis", rasterized=True)
    ax.plot(times, fit.model.curves.forward(times), color="white", linewidth=0.8, linestyle="--")
    _use_square_root_time(ax, end=times[-1])
    ax.set_ylabel("Spot")
    colour_bar = ax.figure.colorbar(mesh, ax=ax, label=label, extend="both")
    ticks = _rounded_ticks(np.geomspace(lowest * 1.03, highest / 1.03, 7), digits=2)
    colour_bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
    colour_bar.minorticks_off()


def _cell_corners(fit: FitResult) -> tuple[Floats, Floats]:
    """The chain's times and their midpoints, and for each a row of spots in a range that never narrows."""
    grid = fit.model.calendar_chain.times
    half_steps = np.linspace(0, len(grid) - 1, 2 * len(grid) - 1)
    times = np.interp(half_steps, np.arange(len(grid)), grid)
    low, high = np.log([likely_range(fit, t) for t in grid]).T
    low = np.minimum.accumulate(np.interp(times, grid, low))
    high = np.maximum.accumulate(np.interp(times, grid, high))
    moneyness = np.exp(np.linspace(low, high, 241, axis=1))
    return times, fit.model.curves.forward(times)[:, None] * moneyness


def _use_square_root_time(ax: "Axes", end: float) -> None:
    ax.set_xscale("function", functions=SQUARE_ROOT_SCALE)
    ticks = _rounded_ticks(end * np.linspace(0, 1, 8) ** 2, digits=1)
    ax.set_xticks(ticks, [f"{t:g}" for t in ticks])
    ax.set(xlabel="Time (years, square-root scale)", xlim=(0, end))


def _rounded_ticks(values: Floats, digits: int) -> list[float]:
    """The distinct values at so many significant digits."""
    return sorted({float(f"{value:.{digits}g}") for value in values})
