"""The times of a chain."""

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.transport.lattice import Vol
from mmotvol.transport.lattice.base import check_size

FIRST_STEPS = 12
FEWEST_STEPS = 36
GROWTH = 0.1
"""After the first expiry, a step is at most about this share of the time so far."""
STEP_VARIANCE = 0.04


def time_grid(dates: Floats, vol: Vol, n_steps: int | None = None, fineness: float = 1.0) -> Floats:
    """Times from 0 through every date: ``n_steps``, as even as may be, or as many as are needed.

    A ``fineness`` below 1 gives a coarser level. Every interval has at least one step.
    """
    edges = np.r_[0.0, dates]
    gaps = np.diff(edges)
    if n_steps is None:
        variances = money_variances(edges, vol)
        needed = np.r_[FIRST_STEPS, np.log(dates[1:] / dates[:-1]) / GROWTH]
        needed *= max(1.0, FEWEST_STEPS / needed.sum())
        counts = np.ceil(fineness * np.maximum(needed, np.minimum(variances / STEP_VARIANCE, 200))).astype(
            int
        )
    else:
        check_size(n_steps, 0, 0)
        counts = _share_steps(gaps, round(fineness * n_steps))
    check_size(int(counts.sum()), 0, 0)
    parts = [np.zeros(1)]
    for begin, end, count in zip(edges, dates, counts, strict=False):
        share = np.arange(1, count) / count
        if n_steps is not None:
            parts.append(begin + (end - begin) * share)
        else:
            parts.append(begin * (end / begin) ** share if begin else end * share**1.3)
        parts.append(np.array([end]))
    return np.concatenate(parts)


def money_variances(edges: Floats, vol: Vol) -> Floats:
    return np.diff(edges) * [vol(t, np.zeros(1))[0] ** 2 for t in (edges[1:] + edges[:-1]) / 2]


def _share_steps(gaps: Floats, n_steps: int) -> Ints:
    counts = np.ones(len(gaps), int)
    for _ in range(n_steps - len(gaps)):
        counts[np.argmax(gaps / counts)] += 1
    return counts
