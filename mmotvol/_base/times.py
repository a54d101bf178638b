"""Times in years: when two are the same, and where they lie in a sorted array."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.typing import Bools, Floats, Ints

SAME_TIME = 1e-10
"""Times closer than this many years are equal: 3 ms, above any rounding and below any time stamp's second."""
MAX_HORIZON = 200.0
"""The latest time of a price or a path. A later one is most likely a count of days."""


def as_years(t: Any) -> Floats:
    """Times as floats. NumPy would turn a date or a duration into its count of days or nanoseconds."""
    if np.asarray(t).dtype.kind in "mMb":
        raise ValueError("A time must be a number of years here, not a date, a duration or a boolean.")
    return np.asarray(t, float)


def by_expiry(maturity: Floats | Ints) -> list[slice]:
    """The rows of each expiry in a sorted array of maturities."""
    edges = [0, *(np.flatnonzero(maturity[1:] != maturity[:-1]) + 1).tolist(), len(maturity)]
    return list(map(slice, edges, edges[1:])) if len(maturity) else []


def grid_index(times: Floats, t: Any) -> Any:
    """The index of a time that is on the grid."""
    return np.searchsorted(times, t - SAME_TIME)


def is_on_grid(times: Floats, t: Floats) -> Bools:
    """Whether each ``t`` is one of the rising times."""
    return np.r_[times, np.inf][grid_index(times, t)] <= t + SAME_TIME


def years_left(times: Floats, elapsed: float) -> Floats:
    """Once ``elapsed`` years have passed: 0 for a time that has come."""
    return np.where(times > elapsed + SAME_TIME, times - elapsed, 0.0)


def future_times(times: ArrayLike) -> Floats:
    """The distinct times after today, in order. Of times within ``SAME_TIME``, the first is kept."""
    rising = np.unique(times)
    return rising[np.diff(rising, prepend=0.0) > SAME_TIME]
