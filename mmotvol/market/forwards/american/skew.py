"""The one slope of each expiry's smile that the tree is given."""

import numpy as np

from mmotvol._base.typing import Floats

_REACH = 2.0
"""The skew is measured within these standard deviations of the money, where exercise is decided."""
_MAX_SKEW = 0.5
"""The cap on the change of log vol per std: twice an equity index's, so only bad quotes reach it."""
_POINTS = 9
"""Enough quotes for a median slope that a bad one cannot move. The cost is their square."""
_FEWEST_POINTS = 3
"""The one slope between two quotes has nothing to outvote it."""
_MOST_POINTS = 2 * _POINTS - 1
"""An expiry with more quotes is thinned to between ``_POINTS`` and this many."""
_LOWER, _HIGHER = np.triu_indices(_MOST_POINTS, 1)


def smile_skews(maturity: Floats, log_moneyness: Floats, stds: Floats) -> Floats:
    """For each quote, its expiry's median slope of the log vol; 0 where too few quotes tell.

    The quotes are in order of maturity, and then of log-moneyness.
    """
    expiries, expiry = np.unique(maturity, return_inverse=True)
    near = np.flatnonzero(np.abs(log_moneyness) <= _REACH * stds)
    its_expiry = expiry[near]
    strides = np.maximum(np.bincount(its_expiry) // _POINTS, 1)
    rank = np.arange(len(near)) - its_expiry.searchsorted(its_expiry)
    column, passed_over = np.divmod(rank, strides[its_expiry])
    is_taken = passed_over == 0

    # A row for each expiry, which ends in NaN.
    k, std = np.full((2, len(expiries), _MOST_POINTS), np.nan)
    places = (its_expiry[is_taken], column[is_taken])
    k[places] = log_moneyness[near[is_taken]]
    std[places] = stds[near[is_taken]]

    slopes = np.log(std[:, _HIGHER] / std[:, _LOWER]) / (k[:, _HIGHER] - k[:, _LOWER])
    steepest = _MAX_SKEW / _row_medians(std)
    skews = np.clip(_row_medians(slopes), -steepest, steepest)
    has_too_few = np.isnan(k[:, _FEWEST_POINTS - 1])
    return np.where(has_too_few, 0.0, skews)[expiry]


def _row_medians(values: Floats) -> Floats:
    """``np.nanmedian`` by rows, in a tenth of its time and without a warning for an empty row."""
    ordered = np.sort(values)
    counts = np.count_nonzero(~np.isnan(values), axis=1)
    rows = np.arange(len(values))
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
