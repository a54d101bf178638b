"""Quotes that lie far off the smile through their neighbours.

A quick screen finds suspects. Each is then compared with the range of vols that its neighbours allow, and
of each cluster that fails, the one quote most to blame goes. Smiles are drawn as the log of the total
standard deviation against log-moneyness, so a margin of 0.05 is 5% of the vol.

The constants are judgements. They lean towards keeping a quote, since only gross errors are sought here.
"""

import numpy as np

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market import black
from mmotvol.market.quotes.targets import Targets

_GROSS_FACTOR = 3.0
"""An outlier is off by this factor in price or vol: halfway, in logs, to a slipped decimal point."""
_MIN_VOL_GAP = 0.05
"""A price must be this far off in log vol too, as in the far wings a large factor is a trifle in vol."""
_MAX_PASSES = 12
"""A pass takes one quote from each cluster, so this bounds the time spent and what a cluster can lose."""
_MANY_SUSPECTS = 25
"""An expiry with up to this many suspects is always examined."""
_QUOTES_PER_SUSPECT = 3
"""An expiry with more suspects, and over one in this many of its quotes, is just noisy and is left alone."""

_NEIGHBOURS = 6
"""Three a side: enough for a parabola and its scatter, and near enough for the smile to be one."""
_MIN_FOR_PARABOLA = 4
"""Three points fix a parabola, and a fourth is needed to see any scatter about it."""
_CULPRIT_REACH = 4
"""The quotes on each side of a cluster that help to find its culprit: enough even at the end of a smile."""

_SPARSE_MARGIN = 0.3
"""Two or three neighbours say little of the smile's shape, so their range of log vols is widened by this."""
_ERROR_PER_HALF_SPREAD = 0.3
"""A mid's least error, in half-spreads, so that wide quotes that happen to line up do not seem precise."""
_MARGIN_IN_ERRORS = 1.5
"""The standard errors allowed around the neighbours' smile: few, as ``_GROSS_FACTOR`` comes on top."""
_TURN_UP_MARGIN = 0.2
"""A falling smile may turn up, so any log vol up to the nearest neighbour's less this is never too high."""
_BEND_PER_STD = 0.1
"""The log vol may leave the neighbours' smile by this times d, the stds to the nearest of them."""
_BEND_PER_SQUARED_STD = 0.06
"""The allowance also grows by this times d², or sparse smiles would lose their wings."""
_INTERIOR_BEND = 0.5
"""The share of ``_bend`` allowed between neighbours, where the smile is held from both sides."""
_DOWNWARD_BEND = 0.5
"""The share of ``_bend`` allowed downwards, since smiles mostly curve up."""

_MIN_LINE_NEIGHBOURS = 3
"""A median needs three points to outvote one."""
_MAX_LINE_NEIGHBOURS = 9
"""Many more points would stretch a straight line over a curved smile."""
_MIN_LOG_STD = -20
"""Keeps a wild extrapolation finite. Below it, a price is 0 for all practical purposes."""
_MAX_LOG_STD = 3
"""Keeps a wild extrapolation finite. Above it, a price is at its upper bound."""


def find_outliers(targets: Targets) -> Bools:
    """Mark the gross errors. A sparse or rough smile allows much, so little is marked in one."""
    outlier = np.zeros(len(targets), bool)
    for _ in range(_MAX_PASSES):
        live = np.flatnonzero(targets.has_mid & ~outlier)
        culprits = _one_pass(targets.take(live))
        if not culprits:
            break
        outlier[live[culprits]] = True
    return outlier


def smile_prices(targets: Targets, wanted: Ints) -> Floats:
    """The prices, with the ``wanted`` ones on a robust line through their neighbours' vols, if possible."""
    prices = targets.price.copy()
    live = np.flatnonzero(targets.has_mid)
    first, last = _expiry_edges(targets.maturity[live])
    n_neighbours = np.minimum(last - first, _MAX_LINE_NEIGHBOURS)
    is_wanted = np.isin(live, wanted)
    for count in range(_MIN_LINE_NEIGHBOURS, _MAX_LINE_NEIGHBOURS + 1):
        i = np.flatnonzero((n_neighbours == count) & is_wanted)
        if not len(i):
            continue
        start = np.clip(i - (count + 1) // 2, first[i], last[i] - count)
        window = start[:, None] + np.arange(count)
        neighbours = live[window + (window >= i[:, None])]  # Step over the quote itself.
        k = targets.log_moneyness[live[i]]
        offsets = targets.log_moneyness[neighbours] - k[:, None]
        log_std = _theil_sen_intercepts(offsets, np.log(targets.std[neighbours]))
        prices[live[i]] = _unit_price(k, log_std)
    return prices


def _one_pass(targets: Targets) -> list[int]:
    """The culprit of each cluster of outliers: only one, as an outlier makes its neighbours look wrong."""
    first, last = _expiry_edges(targets.maturity)
    suspect = _suspects(targets, first, last)
    found = [
        i for i in np.flatnonzero(suspect).tolist() if _is_outlier(targets, i, first[i], last[i], suspect)
    ]
    if not found:
        return []
    ends_cluster = (np.diff(found) > _NEIGHBOURS) | (np.diff(first[found]) > 0)
    clusters = np.split(np.array(found), np.flatnonzero(ends_cluster) + 1)
    return [_culprit(targets, cluster, first[cluster[0]], last[cluster[0]]) for cluster in clusters]


def _expiry_edges(maturity: Floats) -> tuple[Ints, Ints]:
    """For each quote, the positions of the first and the last quote of its expiry."""
    return np.searchsorted(maturity, maturity), np.searchsorted(maturity, maturity, side="right") - 1


def _suspects(targets: Targets, first: Ints, last: Ints) -> Bools:
    """A quick screen against the line through the two nearest neighbours."""
    suspect = np.zeros(len(targets), bool)
    i = np.flatnonzero(last - first >= 2)
    left = np.where(i == first[i], i + 2, i - 1)  # At an edge, both are on the one side that there is.
    right = np.where(i == last[i], i - 2, i + 1)
    k = targets.log_moneyness
    log_std = np.log(targets.std)
    line = log_std[left] + (log_std[right] - log_std[left]) * (k[i] - k[left]) / (k[right] - k[left])
    far = np.abs(log_std[i] - line) > _MIN_VOL_GAP
    if far.any():
        suspect[i[far]] = _is_far_outside(targets, i[far], low=line[far], high=line[far])
        suspects_in_expiry = np.bincount(first, suspect)[first]
        suspect &= suspects_in_expiry <= np.maximum(_MANY_SUSPECTS, (last - first) / _QUOTES_PER_SUSPECT)
    return suspect


def _is_outlier(targets: Targets, i: int, first: int, last: int, suspect: Bools) -> bool:
    """The full test of suspect ``i``, whose expiry runs from ``first`` to ``last``."""
    start = max(first, min(i - _NEIGHBOURS // 2, last - _NEIGHBOURS))
    window = np.arange(start, min(start + _NEIGHBOURS, last) + 1)
    neighbours = window[window != i]
    if _is_dearer_than_nearer_strikes(targets, i, neighbours):
        return True
    if len(neighbours) < _MIN_FOR_PARABOLA:
        low, high = _sparse_range(targets, i, neighbours)
        return bool(_is_far_outside(targets, i, low, high))
    groups = [neighbours]
    if len(neighbours) == _NEIGHBOURS:
        # A second outlier nearby would hide this one, so each other suspect is left out in turn.
        groups += [neighbours[neighbours != other] for other in neighbours[suspect[neighbours]]]
    for group in groups:
        low, high = _allowed_range(targets, i, group)
        if _is_far_outside(targets, i, low, high):
            return True
    return False


def _is_dearer_than_nearer_strikes(targets: Targets, i: int, neighbours: Ints) -> bool:
    """However sparse the strikes, an option is worth less than the next two towards the money."""
    k = targets.log_moneyness
    nearer = neighbours[neighbours < i][-2:] if k[i] > 0 else neighbours[neighbours > i][:2]
    in_same_wing = k[nearer] * k[i] >= 0
    if len(nearer) < 2 or not in_same_wing.all():
        return False
    asks = targets.upper[nearer]
    return bool(targets.lower[i] > max(asks.max(), _GROSS_FACTOR * asks.min()))


def _is_far_outside(targets: Targets, i: Ints | int, low: Floats | float, high: Floats | float) -> Bools:
    """Whether quotes miss a range of log standard deviations by the gross factor, in price or in vol."""
    k = targets.log_moneyness[i]
    bid = targets.lower[i]
    ask = targets.upper[i]
    log_std = np.log(targets.std[i])
    cheapest = _unit_price(k, low)
    dearest = _unit_price(k, high)
    price_too_high = (bid > _GROSS_FACTOR * dearest) & (log_std > high + _MIN_VOL_GAP)
    price_too_low = (ask < cheapest / _GROSS_FACTOR) & (log_std < low - _MIN_VOL_GAP)
    vol_too_high = (bid > dearest) & (log_std > high + np.log(_GROSS_FACTOR))
    vol_too_low = (ask < cheapest) & (log_std < low - np.log(_GROSS_FACTOR))
    return price_too_high | price_too_low | vol_too_high | vol_too_low


def _sparse_range(targets: Targets, i: int, neighbours: Ints) -> tuple[float, float]:
    """The log standard deviations that are plausible beside too few neighbours for a parabola."""
    log_std = np.log(targets.std[neighbours])
    margin = np.ptp(log_std) + _SPARSE_MARGIN + _bend(targets, i, neighbours)
    return log_std.min() - margin, log_std.max() + margin


def _allowed_range(targets: Targets, i: int, neighbours: Ints) -> tuple[float, float]:
    """The log standard deviations that a line and a parabola through the neighbours leave plausible."""
    x = targets.log_moneyness[neighbours] - targets.log_moneyness[i]
    log_std = np.log(targets.std[neighbours])
    line = _line_at_zero(x, log_std)
    least_error = _ERROR_PER_HALF_SPREAD * _half_spread_in_log_vol(targets, neighbours)
    parabola, error = _parabola_at_zero(x, log_std, least_error)
    margin = abs(parabola - line) / 2 + _MARGIN_IN_ERRORS * error
    bend = _bend(targets, i, neighbours)
    turned_up = log_std[np.abs(x).argmin()] - _TURN_UP_MARGIN
    low = min(line, parabola) - margin - _DOWNWARD_BEND * bend
    high = max(line + margin, parabola + margin, turned_up) + bend
    return low, high


def _half_spread_in_log_vol(targets: Targets, quotes: Ints) -> float:
    """The median over ``quotes`` of half-spread / (vega * vol)."""
    std = targets.std[quotes]
    half_spread = (targets.upper[quotes] - targets.lower[quotes]) / 2
    vega_in_log_vol = black.unit_vega(targets.log_moneyness[quotes], std) * std
    return float(np.median(half_spread / np.maximum(vega_in_log_vol, 1e-300)))


def _bend(targets: Targets, i: int, neighbours: Ints) -> float:
    """How far, in log vol, a smile may turn unseen in the gap to the nearest neighbour."""
    gaps = np.abs(targets.log_moneyness[neighbours] - targets.log_moneyness[i])
    nearest = neighbours[gaps.argmin()]
    gap_in_stds = float(gaps.min() / targets.std[nearest])
    bend = _BEND_PER_STD * gap_in_stds + _BEND_PER_SQUARED_STD * gap_in_stds**2
    is_interior = neighbours[0] < i < neighbours[-1]
    return _INTERIOR_BEND * bend if is_interior else bend


def _culprit(targets: Targets, cluster: Ints, first: int, last: int) -> int:
    """The quote without which the smile around the cluster is closest to a parabola."""
    start = max(first, cluster[0] - _CULPRIT_REACH)
    end = min(last, cluster[-1] + _CULPRIT_REACH)
    window = np.arange(start, end + 1)

    def roughness_without(i: int) -> float:
        others = window[window != i]
        x = targets.log_moneyness[others] - targets.log_moneyness[i]
        log_std = np.log(targets.std[others])
        degree = 2 if len(others) >= _MIN_FOR_PARABOLA else 0
        design = np.vander(x / np.abs(x).max(), degree + 1)
        coefficients = np.linalg.lstsq(design, log_std)[0]
        return float(np.sum((log_std - design @ coefficients) ** 2))

    return min(cluster.tolist(), key=roughness_without)


def _unit_price(k: Floats, log_std: Floats | float) -> Floats:
    return black.unit_price(k, np.exp(np.clip(log_std, _MIN_LOG_STD, _MAX_LOG_STD)))


def _line_at_zero(x: Floats, y: Floats) -> float:
    """The value at 0 of the line through the points on either side of 0, or else the two nearest."""
    right = int(np.clip(np.searchsorted(x, 0.0), 1, len(x) - 1))
    left = right - 1
    left_share = x[right] / (x[right] - x[left])
    return left_share * y[left] + (1 - left_share) * y[right]


def _parabola_at_zero(x: Floats, y: Floats, least_error: float) -> tuple[float, float]:
    """The least-squares parabola at 0, and its error: that of one point, or more if it extrapolates."""
    design = np.vander(x / np.abs(x).max(), 3)
    pseudo_inverse = np.linalg.pinv(design)
    intercept_weights = pseudo_inverse[-1]
    residual = y - design @ (pseudo_inverse @ y)
    scatter = np.sqrt(np.sum(residual**2) / (len(x) - 3))
    amplification = max(1.0, float(np.linalg.norm(intercept_weights)))
    return intercept_weights @ y, max(scatter, least_error) * amplification


def _theil_sen_intercepts(x: Floats, y: Floats) -> Floats:
    """For each row of points, the value at 0 of the line with the median of their pairwise slopes."""
    i, j = np.triu_indices(x.shape[1], 1)
    slope = np.median((y[:, i] - y[:, j]) / (x[:, i] - x[:, j]), axis=1, keepdims=True)
    return np.median(y - slope * x, axis=1)
