"""The times of a chain. The counts of steps below are judgements, which trade accuracy against time."""

import numpy as np

from mmotvol._base.times import MAX_HORIZON, grid_index, is_on_grid
from mmotvol._base.typing import Floats, Ints
from mmotvol.market.clock import Clock
from mmotvol.transport.lattice import Vol
from mmotvol.transport.lattice.base import check_size

FIRST_STEPS = 12
"""Up to the first date. The chain starts from one node, and needs several steps to build a smile."""
FIRST_STEPS_POWER = 1.3
"""Their times go as this power of their number: shorter at first, while the law is narrow."""
GROWTH = 0.1
"""Later a step is at most about this share of the time so far, since the law widens ever more slowly."""
FEWEST_STEPS = 36
"""In all. A market with few expiries is quick to solve, so it can afford finer steps."""
STEP_VARIANCE = 0.04
"""The most at-the-money variance in a step. Nodes are spaced by its root, so more would coarsen them."""
MOST_VARIANCE_STEPS = 200
"""Caps what that rule asks between two dates, so that an absurd vol cannot ask for steps without end."""


def time_grid(dates: Floats, vol: Vol, n_steps: int | None = None, fineness: float = 1.0) -> Floats:
    """Times from 0 through every date: ``n_steps``, as even as may be, or as many as are needed.

    A ``fineness`` below 1 gives a coarser refinement. Every interval has at least one step.
    """
    edges = np.r_[0.0, dates]
    if n_steps is None:
        counts = _needed_counts(edges, vol, fineness)
        times_between = _graded_times
    else:
        counts = _even_counts(np.diff(edges), round(fineness * n_steps))
        times_between = _even_times
    check_size(steps=int(counts.sum()))
    times = np.append(0.0, np.repeat(dates, counts))
    lasts = np.cumsum(counts)
    for index in np.flatnonzero(counts > 1):
        count = counts[index]
        between = times_between(edges[index], dates[index], np.arange(1, count) / count)
        times[lasts[index] - len(between) : lasts[index]] = between
    return times


def count_on_grid(times: Floats, dates: Floats) -> int | None:
    """How many of a chain's times after 0 these dates are; None if any is not among them."""
    if is_on_grid(times, dates).all():
        return int(np.count_nonzero(np.unique(grid_index(times, dates))))
    return None


def required_times(expiries: Floats, clock: Clock) -> Floats:
    """The expiries, and the edges of the events among them, where the vol in calendar time jumps."""
    edges = clock.variance_time(clock.event_edges)
    return np.union1d(expiries, edges[(edges > 0) & (edges < expiries[-1])])


def at_the_money_variances(edges: Floats, vol: Vol) -> Floats:
    """The variance at x = 0 over each interval between the times ``edges``."""
    middles = (edges[1:] + edges[:-1]) / 2
    money = np.zeros(1)
    return np.diff(edges) * [vol(t, money)[0] ** 2 for t in middles.tolist()]


def _needed_counts(edges: Floats, vol: Vol, fineness: float) -> Ints:
    """The steps of each interval: enough for the growth of time over it, and for its variance."""
    dates = edges[1:]
    for_time = np.r_[FIRST_STEPS, np.log(dates[1:] / dates[:-1]) / GROWTH]
    for_time *= max(1.0, FEWEST_STEPS / for_time.sum())
    for_variance = np.minimum(at_the_money_variances(edges, vol) / STEP_VARIANCE, MOST_VARIANCE_STEPS)
    return np.ceil(fineness * np.maximum(for_time, for_variance)).astype(int)


def _even_counts(gaps: Floats, n_steps: int) -> Ints:
    """One step for each interval, then each further one for the interval whose steps are longest."""
    counts = np.ones(len(gaps), int)
    for _ in range(n_steps - len(gaps)):
        counts[np.argmax(gaps / counts)] += 1
    return counts


def _even_times(begin: float, end: float, shares: Floats) -> Floats:
    return begin + (end - begin) * shares


def _graded_times(begin: float, end: float, shares: Floats) -> Floats:
    if begin == 0:
        return end * shares**FIRST_STEPS_POWER
    return begin * (end / begin) ** shares


def check_horizon(horizon: float) -> None:
    if not horizon <= MAX_HORIZON:
        raise ValueError(f"A time of {horizon:g} is past the limit of {MAX_HORIZON:g}. Times are in years.")
