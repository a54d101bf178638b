"""How far x moves under a local vol, and nodes that cover such a range."""

import math

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.localvol.layout import rounded_size
from mmotvol.localvol.surface import Surface

LOWEST_X = -80.0
"""Without this floor, a steep wing at a long maturity could make exp(x) underflow."""
HIGHEST_X = 30.0
"""Without this cap, a steep wing at a long maturity could make exp(x) overflow."""
VARIANCE_INTERVALS = 4
"""The fewest times at which ``money_std`` reads the vol: few, since it only sizes grids."""
REACH_STRIDES = 16
"""The steps in which ``reach`` walks outwards: few, since it too only sizes grids."""


def sinh_nodes(core: float, low: float, high: float, spacing: float) -> Floats:
    """Nodes through 0 that cover a range: even within ``core`` of 0, and wider in proportion beyond."""
    first = math.floor(math.asinh(low / core) / spacing)
    last = math.ceil(math.asinh(high / core) / spacing)
    return core * np.sinh(spacing * np.arange(first, last + 1))


def money_std(surface: Surface, maturity: float) -> float:
    """Roughly the standard deviation of x, rounded so that a small move of the quotes leaves it as it is.

    Here and in ``reach``, the maturity is a variance time.
    """
    even_times = np.linspace(0, maturity, VARIANCE_INTERVALS + 1)
    edges = np.union1d(even_times, surface.all_expiries[surface.all_expiries < maturity])
    middles = (edges[1:] + edges[:-1]) / 2
    squared_vols = surface.vols_by_time(middles, np.zeros(1))[:, 0] ** 2
    return rounded_size(math.sqrt(squared_vols @ np.diff(edges)))


def reach(surface: Surface, maturity: float, stds: float) -> tuple[float, float]:
    """The lowest and highest x that ``stds`` standard deviations reach, at the local vol along the way."""
    ends = np.zeros(2)
    for t in (np.arange(REACH_STRIDES) + 0.5) / REACH_STRIDES * maturity:
        std_down, std_up = surface.vol(t, ends) * math.sqrt(maturity)
        fall = stds * std_down + std_down**2 / 2  # The drift of x is downward.
        rise = stds * std_up
        ends += np.array([-fall, rise]) / REACH_STRIDES
    low, high = ends
    return max(low, LOWEST_X), min(high, HIGHEST_X)
