"""A slice's knots, and the coefficients from which its fit starts."""

import dataclasses
import math

import numpy as np

from mmotvol._base.arrays import median
from mmotvol._base.typing import Floats
from mmotvol.localvol.layout import Layout, rounded_size
from mmotvol.localvol.spline import Slice, warp
from mmotvol.localvol.surface import stretch
from mmotvol.localvol.targets import SliceTarget
from mmotvol.market.black import unit_price

# Knots are placed in u = warp(x / std), which counts standard deviations near the money.
KNOT_MARGIN = 0.5
"""Knots go this far in u past the quotes, since a price also depends on the vol beyond its strike."""
FIRST_KNOT_MARGIN = 1.0
"""The first slice's margin. It inherits no wings, and its own need more room to flatten."""
MIN_KNOT_REACH = 2
"""Knots reach at least this u, about four stds, so that they cover the density however few the strikes."""
CARRIED_REACH_BELOW = 4
"""The previous slice's put wing is kept down to minus this u. More would thin the knots."""
CARRIED_REACH_ABOVE = 3
"""The previous slice's call wing, which has less mass, is kept up to this u."""
KNOTS_PER_STRIKE = 2
"""More knots than strikes let the fit meet every quote, and leave the rest to the smoothness prior."""
MIN_KNOT_SPACING = 0.07
"""About the spacing of Dupire's grid, which could not resolve a finer curve."""
MAX_KNOT_SPACING = 0.25
"""Where strikes are sparse, the curve must still be able to carry the previous slice's shape."""
MAX_KNOT_INTERVALS = 50
"""Caps the cost of a tangent, which has a column for each knot. Rounding can make it up to 58 knots."""

MIN_FORWARD_VARIANCE = 0.3
"""The least forward variance, as a share of a flat vol's. It keeps the guess positive in calendar
arbitrage."""
LOWEST_STD_RATIO = 0.2
"""Prices are roughly inverted by trying stds from this multiple of the std at the money."""
HIGHEST_STD_RATIO = 30
"""The largest multiple that is tried, which leaves room for a short expiry's far wing."""
TRIAL_STDS = 60
"""The number of stds tried. Their steps of 9% are fine enough for a guess."""
SKEW_RATIO = 1.5
"""A local vol is about twice as steep as its smile near the money. Less than 2 is safer in the wings."""
BLUR_KNOTS = 4
"""The half-width of the window that smooths those steps away. A wider one would flatten the smile."""


def first_guess(slice_target: SliceTarget, previous: Slice | None, layout: Layout, index: int) -> Slice:
    """The previous slice's shape at this expiry's forward vol; for the first slice, the implied smile."""
    if previous is None:
        vol_slice = _place_knots(slice_target, layout.stds[index], carried_ends=None)
        stds = _blurred_smile(slice_target, vol_slice.knots, layout.stds[index])
        log_vols = np.log(stds / math.sqrt(slice_target.expiry))
    else:
        widening = stretch(previous.expiry, slice_target.expiry, layout.expiries[0], layout.exponent)
        carried_ends = previous.knots[[1, -2]] * widening
        vol_slice = _place_knots(slice_target, layout.stds[index], carried_ends)
        log_vols = np.log(previous.vols(vol_slice.knots / widening))
        near_the_money = np.abs(vol_slice.knots) < vol_slice.scale
        money_log_vol = np.log(np.mean(np.exp(2 * log_vols[near_the_money]))) / 2
        log_vols += _log_forward_vol(previous.expiry, slice_target.expiry, layout.stds, index) - money_log_vol
    log_vols = np.clip(log_vols, layout.lowest_log_vols[index], layout.highest_log_vols[index])
    return dataclasses.replace(vol_slice, coefficients=log_vols)


def _place_knots(slice_target: SliceTarget, std: float, carried_ends: Floats | None) -> Slice:
    """A slice of zeros whose knots span the quotes, and the range in x that the previous slice covers."""
    scale = rounded_size(std)
    u = warp(slice_target.log_moneyness[slice_target.has_price] / scale)
    margin = FIRST_KNOT_MARGIN if carried_ends is None else KNOT_MARGIN
    low = min(u.min(initial=0) - margin, -MIN_KNOT_REACH)
    high = max(u.max(initial=0) + margin, MIN_KNOT_REACH)
    if carried_ends is not None:
        carried_low, carried_high = warp(carried_ends / scale)
        low = min(low, max(carried_low, -CARRIED_REACH_BELOW))
        high = max(high, min(carried_high, CARRIED_REACH_ABOVE))

    strike_gap = median(np.diff(np.sort(u))) if len(u) > 2 else math.inf
    spacing = min(max(strike_gap / KNOTS_PER_STRIKE, MIN_KNOT_SPACING), MAX_KNOT_SPACING)
    spacing = rounded_size(max(spacing, (high - low) / MAX_KNOT_INTERVALS))
    first = math.floor(low / spacing)
    last = math.ceil(high / spacing)
    return Slice(
        expiry=slice_target.expiry,
        scale=scale,
        first=first * spacing,
        spacing=spacing,
        coefficients=np.zeros(last - first + 1),
    )


def _log_forward_vol(begin: float, end: float, stds: Floats, index: int) -> float:
    """The log of the at-the-money forward vol from ``begin`` to ``end``, which is expiry ``index``."""
    variance = stds[index] ** 2 - stds[index - 1] ** 2
    least = MIN_FORWARD_VARIANCE * stds[index] ** 2 * (1 - begin / end)
    return math.log(max(variance, least) / (end - begin)) / 2


def _blurred_smile(slice_target: SliceTarget, x: Floats, money_std: float) -> Floats:
    """The implied standard deviations at ``SKEW_RATIO * x``, roughly inverted and blurred."""
    has_price = slice_target.has_price
    if not has_price.any():
        return np.full(len(x), money_std)
    k = slice_target.log_moneyness[has_price]
    prices = np.exp(slice_target.log_price[has_price])
    trial_stds = money_std * np.geomspace(LOWEST_STD_RATIO, HIGHEST_STD_RATIO, TRIAL_STDS)
    n_below = (unit_price(k[:, None], trial_stds) < prices[:, None]).sum(1)
    stds = trial_stds[n_below.clip(0, TRIAL_STDS - 1)]
    order = np.argsort(k)
    smile = np.interp(SKEW_RATIO * x, k[order], stds[order])
    window = np.hanning(2 * BLUR_KNOTS + 1) / BLUR_KNOTS
    return np.convolve(np.pad(smile, BLUR_KNOTS, mode="edge"), window, mode="valid")
