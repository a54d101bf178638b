"""The few numbers that size the local vol to a market."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats
from mmotvol.market.quotes.targets import Targets

SIZES_PER_OCTAVE = 4
"""Sizes are rounded to within 9%. Any finer, and grids would move with the quotes; coarser, and fit worse."""

UPPER_VOL_FACTOR = 4
"""The upper vol bound over the highest quoted or forward vol. A local vol ranges more widely than the implied
vols that average it, so less would bind on sound quotes; more lets an outlier push a wing to absurd vols."""
LOWER_VOL_DIVISOR = 5
"""The lowest quoted or forward vol over the lower vol bound, chosen as ``UPPER_VOL_FACTOR`` is."""
LOWEST_VOL_SHARE = 0.03
"""The lower bound's floor, as a share of the vol to that expiry, for where next to no variance is added."""
LOWEST_VOL_SHARE_IN_ARBITRAGE = 0.1
"""``LOWEST_VOL_SHARE`` where total variance falls. No vol is low enough there, so the fit stops sooner."""

EXPONENTS = np.arange(6) / 10
"""The exponents tried, from a fixed local vol at 0 to smiles that widen as √t. Coarse, to keep it stable."""
MIN_BIDS = 3
"""A smile with fewer mids has no curvature to compare."""
SHORT_SMILES = 3
"""This many of the first smiles are each compared with a later one, as the exponent matters most early on."""
MIN_EXPIRY_RATIO = 1.8
"""Closer expiries widen too little to tell the exponents apart. A doubling, give or take days, passes."""
COMPARED_STDS = np.linspace(-1.5, 1.5, 7)
"""Where two smiles are compared: near the money, where both are likely to be well quoted."""
TIE_BREAK = 1e-8
"""Makes the smallest exponent win where the smiles are flat or there are none to compare."""


@dataclass(frozen=True)
class Layout:
    """For each of the ``expiries``: its standard deviation at the money, and the bounds on a sane log vol.

    ``exponent`` is that of ``Surface``.
    """

    expiries: Floats
    stds: Floats
    lowest_log_vols: Floats
    highest_log_vols: Floats
    exponent: float


class _QuotedSmile(NamedTuple):
    k: Floats
    stds: Floats

    def at(self, k: Floats | float) -> Any:
        return np.interp(k, self.k, self.stds)


def rounded_size(size: float) -> float:
    """A scale or spacing, rounded so that a small move of the quotes leaves the grids as they are."""
    return 2 ** (round(SIZES_PER_OCTAVE * math.log2(size)) / SIZES_PER_OCTAVE)


def market_layout(targets: Targets, exponent: float | None = None) -> Layout:
    """The layout for a set of targets, with an ``exponent`` of its own unless one is given."""
    expiries = np.unique(targets.maturity)
    smiles = [_quoted_smile(targets, rows) for rows in by_expiry(targets.maturity)]
    stds = np.array([smile.at(0.0) for smile in smiles])
    has_mids = np.isin(expiries, targets.maturity[targets.has_mid])
    if has_mids.any():  # An expiry that is only bounded is sized by its neighbours.
        vols = np.interp(expiries, expiries[has_mids], (stds / np.sqrt(expiries))[has_mids])
        stds = np.where(has_mids, stds, vols * np.sqrt(expiries))
    lowest, highest = _vol_bounds(expiries, stds, smiles)
    if exponent is None:
        exponent = _widening_exponent(targets)
    return Layout(expiries, stds, np.log(lowest), np.log(highest), exponent)


def _quoted_smile(targets: Targets, rows: slice) -> _QuotedSmile:
    """An expiry's quotes that have a mid, or all of them if none has."""
    has_mid = targets.has_mid[rows]
    kept = has_mid if has_mid.any() else ~has_mid
    return _QuotedSmile(targets.log_moneyness[rows][kept], targets.std[rows][kept])


def _vol_bounds(expiries: Floats, stds: Floats, smiles: list[_QuotedSmile]) -> tuple[Floats, Floats]:
    """The lowest and the highest sane vol in the interval before each expiry."""
    root_time = np.sqrt(expiries)
    lowest_quoted = np.array([smile.stds.min() for smile in smiles]) / root_time
    highest_quoted = np.array([smile.stds.max() for smile in smiles]) / root_time
    forward_variances = np.maximum(np.diff(stds**2, prepend=0.0), 0.0)
    forward_vols = np.sqrt(forward_variances / np.diff(expiries, prepend=0.0))
    vols_so_far = np.maximum.accumulate(stds) / root_time

    lowest = np.minimum(lowest_quoted, forward_vols) / LOWER_VOL_DIVISOR
    lowest = np.maximum(lowest, LOWEST_VOL_SHARE * vols_so_far)
    lowest = np.where(forward_vols > 0, lowest, LOWEST_VOL_SHARE_IN_ARBITRAGE * vols_so_far)
    highest = UPPER_VOL_FACTOR * np.maximum(highest_quoted, forward_vols)
    return lowest, highest


def _widening_exponent(targets: Targets) -> float:
    """The power of time by which the short smiles widen: near 0.4 for an index, 0 for a fixed local vol."""
    groups = by_expiry(targets.maturity)
    groups = [rows for rows in groups if np.count_nonzero(targets.has_mid[rows]) >= MIN_BIDS]
    expiries = targets.maturity[[rows.start for rows in groups]]
    partners = np.searchsorted(expiries, MIN_EXPIRY_RATIO * expiries[:SHORT_SMILES])
    misfits = np.zeros(len(EXPONENTS))
    for early, late in enumerate(partners):
        if late == len(groups):
            break
        early_smile = _quoted_smile(targets, groups[early])
        late_smile = _quoted_smile(targets, groups[late])
        misfits += _shape_misfits(early_smile, late_smile, expiries[late] / expiries[early]) / (1 + early)
    return float(EXPONENTS[np.argmin(misfits + TIE_BREAK * EXPONENTS)])


def _shape_misfits(early: _QuotedSmile, late: _QuotedSmile, expiry_ratio: float) -> Floats:
    """For each exponent, the squared distance between the early smile, widened by it, and the late one."""
    early_std = early.at(0.0)
    k = np.clip(early_std * COMPARED_STDS, early.k[0], early.k[-1])
    most_widening = math.sqrt(expiry_ratio)
    k = np.clip(k, late.k[0] / most_widening, late.k[-1] / most_widening)
    early_shape = early.at(k) / early_std
    late_shapes = late.at(k * expiry_ratio ** EXPONENTS[:, None]) / late.at(0.0)
    return ((late_shapes - early_shape) ** 2).sum(1)
