"""From a reference vol to the lattice of the chain M and the variance of the smoothing factor N."""

import bisect
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.arrays import median
from mmotvol._base.times import by_expiry, grid_index
from mmotvol._base.typing import Floats
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.time_grid import at_the_money_variances
from mmotvol.transport.lattice import Lattice, Vol
from mmotvol.transport.lattice.adaptive import RESOLUTION, adaptive_lattice

MOST_LOCAL_SHARE = 0.25
"""N takes at most this share of the lowest local variance, so that the solve can still lower M's vol."""
PROBE_STDS = np.linspace(-4, 4, 33)
"""Where the lowest is sought, in standard deviations: over nearly all the mass, with the money midway."""
SMOOTHING_SPACING = 1.8
"""Nodes closer than this many standard deviations of N leave ripples of under 0.5% in the density."""
NODES_PER_STRIKE_GAP = 2
"""At an expiry. With fewer, neighbouring strikes could share a gap and not be priced apart."""
FAINT = 0.02
"""N has a smaller share where quotes are exact or rough. Such markets are small, and can afford nodes."""
LEAST_RESOLUTION = 0.7
"""Nodes to a step's standard deviation. Its variance is then off by up to 0.3% at a node, either way."""
COVER = 1.15
"""The lattice reaches this multiple of the outermost log-moneyness, as an option needs nodes beyond it."""
COVER_POWER = 0.75
"""Before an expiry that reach goes as this power of the variance so far: between a diffusion's root and
the straight line that is the likeliest path to a far strike."""


class _NodeBudget(NamedTuple):
    """How many nodes a fitted chain may have.

    The spacings above may cost a ``factor`` of the usual nodes between expiries, and an ``expiry_factor`` at
    them, where they ask for a share ``expiry_spacing`` of that. A step below a share ``short_step`` of the
    time so far gets no finer nodes than one of that share, or the cost would go as the expiries squared.
    """

    factor: float
    expiry_factor: float
    expiry_spacing: float
    short_step: float


_BUDGET = _NodeBudget(factor=1.8, expiry_factor=3.5, expiry_spacing=1.0, short_step=1 / 6)
"""A solve's cost grows faster than its nodes, so they go mostly where the quotes are."""
_FAINT_BUDGET = _NodeBudget(factor=4.5, expiry_factor=8.0, expiry_spacing=0.85, short_step=1 / 25)
"""Keeps the published tables' ripples near 1% between expiries, and out of a digital's vegas at them."""


def is_faint(smoothing: float) -> bool:
    """Whether N has a share of the variance, but so small a one that it takes extra nodes to hide them."""
    return 0 < smoothing < FAINT


def chain_variance(whole: Floats, smoothing: float) -> Floats:
    """What N's variance ``smoothing`` leaves to M: at least half, so that M moves even where the vol dips."""
    return np.maximum(whole - smoothing, whole / 2)


class Reference:
    """M's ``chain_vol``, which is what N leaves of the reference ``vol``, and N's ``smoothing_variance``.

    N starts with the variance ``smoothing_before``, and gains ``rates`` a year in each step: by default the
    share ``smoothing`` of the at-the-money variance. ``cover`` and ``detail`` are what the constraints and N
    ask of ``adaptive_lattice`` at each time.
    """

    def __init__(
        self,
        times: Floats,
        vol: Vol,
        smoothing: float,
        constraints: PriceConstraints,
        *,
        smoothing_before: float = 0.0,
        rates: Floats | None = None,
    ) -> None:
        self.times = times
        self.vol = vol
        self.expiry_indices = grid_index(times, np.unique(constraints.maturity))
        self.rates = smoothing_rates(times, vol, smoothing).rates if rates is None else rates
        self.smoothing_variance = np.cumsum(np.r_[smoothing_before, self.rates * np.diff(times)])
        self.budget = _FAINT_BUDGET if is_faint(smoothing) else _BUDGET
        self.cover = _strike_cover(times, constraints, vol)
        self.detail = _node_detail(times, constraints, self.budget, self.smoothing_variance)
        self._inner_times = times[1:-1].tolist()

    def chain_vol(self, t: float, x: Floats) -> Floats:
        step = bisect.bisect_left(self._inner_times, t)
        return np.sqrt(chain_variance(self.vol(t, x) ** 2, self.rates[step]))

    def lattice(self, is_sparse: bool = False, **options: Any) -> Lattice:
        """Its extra nodes go mostly to the expiries, and only there if it ``is_sparse``."""
        resolution = _resolutions(self.times, self.budget.short_step)
        detail = self.detail.copy()
        detail[:, 1] *= RESOLUTION / resolution
        if is_sparse:
            between_expiries = np.ones(len(self.times), bool)
            between_expiries[self.expiry_indices] = False
            detail[between_expiries, 1] = 1.0
        return adaptive_lattice(
            self.times, self.chain_vol, cover=self.cover, detail=detail, resolution=resolution, **options
        )


class SmoothingRates(NamedTuple):
    """Each step's variance rate of N, and the x of the vol whose square it is in proportion to."""

    rates: Floats
    sources: Floats


def smoothing_rates(times: Floats, vol: Vol, smoothing: float) -> SmoothingRates:
    """A share of the at-the-money variance, but well below any local one."""
    rates = np.empty(len(times) - 1)
    sources = np.zeros(len(rates))
    variance_so_far = 0.0
    for k, (begin, end) in enumerate(itertools.pairwise(times.tolist())):
        x = PROBE_STDS * math.sqrt(variance_so_far)
        vols = vol((begin + end) / 2, x).tolist()
        at_the_money_rate = vols[len(vols) // 2] ** 2
        rates[k] = smoothing * at_the_money_rate
        if (highest_rate := MOST_LOCAL_SHARE * min(vols) ** 2) < rates[k]:
            rates[k] = highest_rate
            sources[k] = x[np.argmin(vols)]
        variance_so_far += at_the_money_rate * (end - begin)
    return SmoothingRates(rates, sources)


def _resolutions(times: Floats, short_step: float) -> Floats:
    """The nodes to a standard deviation of the step that leads to each time."""
    step_shares = np.append(1.0, np.diff(times) / times[1:])
    return np.clip(RESOLUTION * np.sqrt(step_shares / short_step), LEAST_RESOLUTION, RESOLUTION)


def _node_detail(
    times: Floats, constraints: PriceConstraints, budget: _NodeBudget, smoothing_variance: Floats
) -> Floats:
    """(times, 2): the spacing that the nodes should not exceed, and the factor of nodes that it may cost."""
    smooth_spacing = SMOOTHING_SPACING * np.sqrt(smoothing_variance)
    spacing = np.where(smoothing_variance > 0, smooth_spacing, np.inf)
    node_factor = np.full(len(times), budget.factor)
    for rows in by_expiry(constraints.maturity):
        k = grid_index(times, constraints.maturity[rows.start])
        node_factor[k] = budget.expiry_factor
        spacing[k] *= budget.expiry_spacing
        gaps = np.diff(constraints.log_moneyness[rows])
        if len(gaps):  # Enough nodes to tell the strikes apart, as far as N does not blur them anyway.
            strike_spacing = max(median(gaps) / NODES_PER_STRIKE_GAP, smooth_spacing[k])
            spacing[k] = min(spacing[k], strike_spacing)
    return np.c_[spacing, node_factor]


def _strike_cover(times: Floats, constraints: PriceConstraints, vol: Vol) -> Floats:
    """(times, 2): the range of x from which each strike that must have a price can still be passed."""
    cover = np.zeros((len(times), 2))
    edges = np.r_[0.0, np.unique(constraints.maturity)]
    variance_at_edges = np.r_[0.0, np.cumsum(at_the_money_variances(edges, vol))]
    variance = np.interp(times, edges, variance_at_edges)
    for rows in by_expiry(constraints.maturity):
        has_value = constraints.price[rows] > constraints.tolerance[rows]
        strikes = constraints.log_moneyness[rows][has_value]
        at_expiry = COVER * np.array([strikes.min(initial=0), strikes.max(initial=0)])
        k = grid_index(times, constraints.maturity[rows.start])
        progress = np.minimum(variance / variance[k], 1)
        needed = progress[:, None] ** COVER_POWER * at_expiry
        cover = np.where(np.abs(needed) > np.abs(cover), needed, cover)
    return cover
