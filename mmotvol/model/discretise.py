"""From a reference vol and prices to a transport problem, and from its solution to a chain."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol._typing import Floats, Ints
from mmotvol.kernels.threads import parallel_map
from mmotvol.model.chain import SAME_TIME, Chain, smoothed_payoffs
from mmotvol.transport.lattice import Lattice, Vol, adaptive_lattice, check_size
from mmotvol.transport.martingale import MartingaleProblem, Solution
from mmotvol.transport.penalties import RobustPenalty

FIRST_STEPS, FEWEST_STEPS = 12, 36
GROWTH = 0.1
"""After the first expiry, a step is at most about this share of the time so far."""
STEP_VARIANCE = 0.04
NOISE_SPACING = 1.8
"""Nodes closer than this many standard deviations of N leave no visible ripple in the density."""
DETAIL, EXPIRY_DETAIL = 1.8, 3.5
"""How many times more nodes that may cost, between expiries and at them."""
COVER = 1.15
"""The lattice reaches this far past the quoted strikes, in log-moneyness."""
FAINT = 0.005
"""With less smoothing than this, more nodes between expiries would not hide the ripples."""
_PROBE = np.linspace(-4, 4, 33)


@dataclass(frozen=True)
class Anchors:
    """The unit prices that a chain is held to, sorted by maturity.

    ``tolerance`` and ``force`` are those of ``RobustPenalty``, ``precision`` that of ``MartingaleProblem``.
    """

    maturity: Floats
    log_moneyness: Floats
    price: Floats
    tolerance: Floats
    force: Floats
    precision: Floats

    def __getitem__(self, rows: Any) -> "Anchors":
        return Anchors(*(getattr(self, field.name)[rows] for field in dataclasses.fields(self)))

    def firmer(self, factors: Floats) -> "Anchors":
        """Held more closely, and with more force, by these factors."""
        return dataclasses.replace(self, tolerance=self.tolerance / factors, force=self.force * factors**0.5)


def by_expiry(maturity: Floats) -> list[slice]:
    """The rows of each expiry in a sorted array of maturities."""
    edges = [0, *(np.flatnonzero(maturity[1:] != maturity[:-1]) + 1).tolist(), len(maturity)]
    return list(map(slice, edges, edges[1:])) if len(maturity) else []


def time_grid(dates: Floats, vol: Vol, n_steps: int | None = None, fineness: float = 1.0) -> Floats:
    """Times from 0 through every date: ``n_steps``, as even as may be, or as many as are needed.

    A ``fineness`` below 1 gives a coarser level. Every interval has at least one step.
    """
    edges = np.r_[0.0, dates]
    gaps = np.diff(edges)
    if n_steps is None:
        variances = _money_variances(edges, vol)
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


def _money_variances(edges: Floats, vol: Vol) -> Floats:
    return np.diff(edges) * [vol(t, np.zeros(1))[0] ** 2 for t in (edges[1:] + edges[:-1]) / 2]


def _share_steps(gaps: Floats, n_steps: int) -> Ints:
    counts = np.ones(len(gaps), int)
    for _ in range(n_steps - len(gaps)):
        counts[np.argmax(gaps / counts)] += 1
    return counts


def grid_index(times: Floats, t: Any) -> Any:
    """The index of a time that is on the grid."""
    return np.searchsorted(times, t - SAME_TIME)


def _noise_rates(times: Floats, vol: Vol, smoothing: float) -> Floats:
    """Each step's variance rate of N: a share of the at-the-money variance, but well below any local one."""
    rates, variance = np.empty(len(times) - 1), 0.0
    for k, (begin, end) in enumerate(itertools.pairwise(times.tolist())):
        vols = vol((begin + end) / 2, _PROBE * math.sqrt(variance)).tolist()
        money = vols[len(vols) // 2] ** 2
        rates[k] = min(smoothing * money, 0.25 * min(vols) ** 2)
        variance += money * (end - begin)
    return rates


def reference_lattice(
    times: Floats,
    vol: Vol,
    smoothing: float,
    anchors: Anchors,
    *,
    noise_before: float = 0.0,
    rates: Floats | None = None,
    build: Callable[..., Lattice] | None = None,
    **options: Any,
) -> tuple[Lattice, Floats]:
    """The lattice of M, which carries what N leaves of the reference's variance, and N's variance.

    Unless its ``rates`` are given, N carries the share ``smoothing`` of the at-the-money variance.
    """
    rate_of = _noise_rates(times, vol, smoothing) if rates is None else rates
    noise = noise_before + np.r_[0.0, np.cumsum(rate_of * np.diff(times))]

    def chain_vol(t: float, x: Floats) -> Floats:
        squares = vol(t, x) ** 2
        rate = rate_of[min(max(int(times.searchsorted(t)) - 1, 0), len(rate_of) - 1)]
        return np.sqrt(np.maximum(squares - rate, squares / 2))

    cover = _strike_cover(times, anchors, vol)
    if build is not None:
        return build(times, chain_vol, cover=cover, **options), noise
    detail = np.c_[np.where(noise > 0, NOISE_SPACING * np.sqrt(noise), np.inf), np.ones(len(times))]
    detail[:, 1] = DETAIL if smoothing >= FAINT else 1.2
    for rows in by_expiry(anchors.maturity):
        k, gaps = grid_index(times, anchors.maturity[rows.start]), np.diff(anchors.log_moneyness[rows])
        if len(gaps):  # Enough nodes to tell the strikes apart, as far as N does not blur them anyway.
            detail[k, 0] = min(detail[k, 0], max(np.median(gaps) / 2, NOISE_SPACING * math.sqrt(noise[k])))
        detail[k, 1] = EXPIRY_DETAIL
    return adaptive_lattice(times, chain_vol, cover=cover, detail=detail, **options), noise


def _strike_cover(times: Floats, anchors: Anchors, vol: Vol) -> Floats:
    """(N + 1, 2): the range of x from which each strike that must have a price can still be passed."""
    cover, edges = np.zeros((len(times), 2)), np.r_[0.0, np.unique(anchors.maturity)]
    variance = np.interp(times, edges, np.r_[0.0, np.cumsum(_money_variances(edges, vol))])
    for rows in by_expiry(anchors.maturity):
        strikes = anchors.log_moneyness[rows][anchors.price[rows] > anchors.tolerance[rows]]
        reach = COVER * np.array([strikes.min(initial=0), strikes.max(initial=0)])
        ramp = np.minimum(variance / variance[grid_index(times, anchors.maturity[rows.start])], 1)
        ramp = ramp[:, None] ** 0.75 * reach
        cover = np.where(np.abs(ramp) > np.abs(cover), ramp, cover)
    return cover


def transport_problem(
    lattice: Lattice,
    noise: Floats,
    anchors: Anchors,
    martingale_penalty: float,
    payoffs: Mapping[int, Floats] | None = None,
) -> MartingaleProblem:
    """The problem of holding a chain on this lattice to the anchors, whose ``payoffs`` may be known."""

    def payoff(rows: slice) -> tuple[int, Floats]:
        k = int(grid_index(lattice.times, anchors.maturity[rows.start]))
        return k, smoothed_payoffs(lattice.steps[k - 1].target, noise[k], anchors.log_moneyness[rows])

    if payoffs is None:
        spread_out = parallel_map if len(anchors.price) > 2000 else map
        payoffs = dict(spread_out(payoff, by_expiry(anchors.maturity)))
    penalty = RobustPenalty(anchors.tolerance, anchors.force)
    return MartingaleProblem(lattice, payoffs, anchors.price, penalty, anchors.precision, martingale_penalty)


def to_chain(lattice: Lattice, noise: Floats, solution: Solution) -> Chain:
    """The chain of a solution."""
    starts = tuple(step.start for step in lattice.steps)
    return Chain(lattice.times, tuple(lattice.nodes), solution.marginals, starts, solution.transitions, noise)
