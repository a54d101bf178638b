"""From a reference vol to the lattice of M and the variance of N."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mmotvol._base.times import by_expiry, grid_index
from mmotvol._base.typing import Floats
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.time_grid import money_variances
from mmotvol.transport.lattice import Lattice, Vol
from mmotvol.transport.lattice.adaptive import adaptive_lattice

SMOOTHING_SPACING = 1.8
"""Nodes closer than this many standard deviations of N leave no visible ripple in the density."""
DETAIL = 1.8
EXPIRY_DETAIL = 3.5
"""How many times more nodes that may cost, between expiries and at them."""
COVER = 1.15
"""The lattice reaches this far past the quoted strikes, in log-moneyness."""
FAINT = 0.005
"""With less smoothing than this, more nodes between expiries would not hide the ripples."""
_PROBE = np.linspace(-4, 4, 33)


def _smoothing_rates(times: Floats, vol: Vol, smoothing: float) -> Floats:
    """Each step's variance rate of N: a share of the at-the-money variance, but well below any local one."""
    rates = np.empty(len(times) - 1)
    variance = 0.0
    for k, (begin, end) in enumerate(itertools.pairwise(times.tolist())):
        vols = vol((begin + end) / 2, _PROBE * math.sqrt(variance)).tolist()
        money = vols[len(vols) // 2] ** 2
        rates[k] = min(smoothing * money, 0.25 * min(vols) ** 2)
        variance += money * (end - begin)
    return rates


def chain_variance(whole: Floats, smoothing: float) -> Floats:
    """What N's variance ``smoothing`` leaves to M: at least half, so that M moves even where the vol dips."""
    return np.maximum(whole - smoothing, whole / 2)


def reference_lattice(
    times: Floats,
    vol: Vol,
    smoothing: float,
    constraints: PriceConstraints,
    *,
    smoothing_before: float = 0.0,
    rates: Floats | None = None,
    build: Callable[..., Lattice] | None = None,
    **options: Any,
) -> tuple[Lattice, Floats]:
    """The lattice of M, which carries what N leaves of the reference's variance, and N's variance.

    Unless its ``rates`` are given, N carries the share ``smoothing`` of the at-the-money variance.
    """
    rate_of = _smoothing_rates(times, vol, smoothing) if rates is None else rates
    smoothing_variance = smoothing_before + np.r_[0.0, np.cumsum(rate_of * np.diff(times))]

    def chain_vol(t: float, x: Floats) -> Floats:
        squares = vol(t, x) ** 2
        rate = rate_of[min(max(int(times.searchsorted(t)) - 1, 0), len(rate_of) - 1)]
        return np.sqrt(chain_variance(squares, rate))

    cover = _strike_cover(times, constraints, vol)
    if build is not None:
        return build(times, chain_vol, cover=cover, **options), smoothing_variance
    detail = np.c_[
        np.where(smoothing_variance > 0, SMOOTHING_SPACING * np.sqrt(smoothing_variance), np.inf),
        np.ones(len(times)),
    ]
    detail[:, 1] = DETAIL if smoothing >= FAINT else 1.2
    for rows in by_expiry(constraints.maturity):
        k = grid_index(times, constraints.maturity[rows.start])
        gaps = np.diff(constraints.log_moneyness[rows])
        if len(gaps):  # Enough nodes to tell the strikes apart, as far as N does not blur them anyway.
            detail[k, 0] = min(
                detail[k, 0], max(np.median(gaps) / 2, SMOOTHING_SPACING * math.sqrt(smoothing_variance[k]))
            )
        detail[k, 1] = EXPIRY_DETAIL
    return adaptive_lattice(times, chain_vol, cover=cover, detail=detail, **options), smoothing_variance


def _strike_cover(times: Floats, constraints: PriceConstraints, vol: Vol) -> Floats:
    """(N + 1, 2): the range of x from which each strike that must have a price can still be passed."""
    cover = np.zeros((len(times), 2))
    edges = np.r_[0.0, np.unique(constraints.maturity)]
    variance = np.interp(times, edges, np.r_[0.0, np.cumsum(money_variances(edges, vol))])
    for rows in by_expiry(constraints.maturity):
        strikes = constraints.log_moneyness[rows][constraints.price[rows] > constraints.tolerance[rows]]
        reach = COVER * np.array([strikes.min(initial=0), strikes.max(initial=0)])
        ramp = np.minimum(variance / variance[grid_index(times, constraints.maturity[rows.start])], 1)
        ramp = ramp[:, None] ** 0.75 * reach
        cover = np.where(np.abs(ramp) > np.abs(cover), ramp, cover)
    return cover
