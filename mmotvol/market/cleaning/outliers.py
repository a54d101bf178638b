"""Quotes that lie far off the smile through their neighbours."""

import numpy as np

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market import black
from mmotvol.market.quotes.targets import Targets

_FACTOR = 3.0  # in price or in vol, beyond the spread and beyond all that the neighbours allow
_MIN_VOL_GAP = 0.05  # in the far wings a large factor in price is a trifle in vol
_NEIGHBOURS = 6
_PASSES = 12
_CROWD = 25  # with more suspects than this, and more than a third of its quotes, an expiry is just noisy


def find_outliers(targets: Targets) -> Bools:
    """Mark the gross errors. A sparse or rough smile allows much, so little is marked in one."""
    outlier = np.zeros(len(targets), bool)
    for _ in range(_PASSES):
        # Without a bid, the mid is no evidence of where the smile lies.
        live = np.flatnonzero((targets.lower > 0) & ~outlier)
        rest = targets.take(live)
        first, last = _expiry_edges(rest.maturity)
        suspect = _suspects(rest, first, last)
        found = [
            i for i in np.flatnonzero(suspect).tolist() if _is_outlier(rest, i, first[i], last[i], suspect)
        ]
        if not found:
            break
        # An outlier makes its neighbours look wrong too, so each cluster loses one quote at a time.
        breaks = (np.diff(found) > _NEIGHBOURS) | (np.diff(first[found]) > 0)
        for cluster in np.split(np.array(found), np.flatnonzero(breaks) + 1):
            outlier[live[_culprit(rest, cluster, first[cluster[0]], last[cluster[0]])]] = True
    return outlier


def smile_prices(targets: Targets) -> Floats:
    """Each target's price on a robust line through its neighbours' vols; its own if it has too few."""
    prices = targets.price.copy()
    live = np.flatnonzero(targets.lower > 0)
    first, last = _expiry_edges(targets.maturity[live])
    for width in range(3, 10):
        at = np.flatnonzero(np.minimum(last - first, 9) == width)
        start = np.clip(at - (width + 1) // 2, first[at], last[at] - width)
        around = start[:, None] + np.arange(width)
        around = live[around + (around >= at[:, None])]
        k = targets.log_moneyness[around] - targets.log_moneyness[live[at], None]
        vol = np.log(targets.std[around])
        a, b = np.triu_indices(width, 1)
        slope = np.median((vol[:, a] - vol[:, b]) / (k[:, a] - k[:, b]), axis=1, keepdims=True)
        level = np.clip(np.median(vol - slope * k, axis=1), -20, 3)
        prices[live[at]] = black.unit_price(targets.log_moneyness[live[at]], np.exp(level))
    return prices


def _expiry_edges(maturity: Floats) -> tuple[Ints, Ints]:
    return np.searchsorted(maturity, maturity), np.searchsorted(maturity, maturity, side="right") - 1


def _suspects(targets: Targets, first: Ints, last: Ints) -> Bools:
    """A quick screen against the line through the two nearest neighbours."""
    suspect = np.zeros(len(targets), bool)
    i = np.flatnonzero(last - first >= 2)
    a = np.where(i == first[i], i + 2, i - 1)
    b = np.where(i == last[i], i - 2, i + 1)
    k = targets.log_moneyness
    vol = np.log(targets.std)
    line = vol[a] + (vol[b] - vol[a]) * (k[i] - k[a]) / (k[b] - k[a])
    far = np.abs(vol[i] - line) > _MIN_VOL_GAP
    if far.any():
        suspect[i[far]] = _is_beyond(targets, i[far], line[far], line[far])
        count = np.bincount(first, suspect)[first]
        suspect &= count <= np.maximum(_CROWD, (last - first) / 3)
    return suspect


def _is_beyond(targets: Targets, i: Ints | int, low: Floats | float, high: Floats | float) -> Bools:
    """Whether quotes miss a range of log standard deviations by the factor, in price or in vol."""
    k = targets.log_moneyness[i]
    vol = np.log(targets.std[i])
    cheapest, dearest = (black.unit_price(k, np.exp(np.clip(edge, -20, 3))) for edge in (low, high))
    above = (targets.lower[i] > _FACTOR * dearest) & (vol > high + _MIN_VOL_GAP)
    below = (targets.upper[i] < cheapest / _FACTOR) & (vol < low - _MIN_VOL_GAP)
    above |= (targets.lower[i] > dearest) & (vol > high + np.log(_FACTOR))
    return above | below | ((targets.upper[i] < cheapest) & (vol < low - np.log(_FACTOR)))


def _is_outlier(targets: Targets, i: int, first: int, last: int, suspect: Bools) -> bool:
    start = max(first, min(i - _NEIGHBOURS // 2, last - _NEIGHBOURS))
    around = np.arange(start, min(start + _NEIGHBOURS, last) + 1)
    around = around[around != i]
    # However sparse the strikes, an option is worth less than those nearer the money.
    nearer = around[around < i][-2:] if targets.log_moneyness[i] > 0 else around[around > i][:2]
    wing = len(nearer) == 2 and (targets.log_moneyness[nearer] * targets.log_moneyness[i] >= 0).all()
    if wing and targets.lower[i] > max(targets.upper[nearer].max(), _FACTOR * targets.upper[nearer].min()):
        return True
    if len(around) < 4:
        vols = np.log(targets.std[around])
        margin = np.ptp(vols) + 0.3 + _bend(targets, i, around)
        return bool(_is_beyond(targets, i, vols.min() - margin, vols.max() + margin))
    # A second outlier nearby would hide this one, so each other suspect is left out in turn.
    groups = [around, *(around[around != other] for other in around[suspect[around]] if len(around) >= 6)]
    return any(_is_beyond(targets, i, *_allowed(targets, i, group)) for group in groups)


def _culprit(targets: Targets, cluster: Ints, first: int, last: int) -> int:
    """The quote without which the smile around the cluster is closest to a parabola."""
    window = np.arange(max(first, cluster[0] - 4), min(last, cluster[-1] + 4) + 1)

    def roughness(i: int) -> float:
        others = window[window != i]
        x = targets.log_moneyness[others] - targets.log_moneyness[i]
        vol = np.log(targets.std[others])
        design = np.vander(x / np.abs(x).max(), 3 if len(others) > 3 else 1)
        return float(np.sum((vol - design @ np.linalg.lstsq(design, vol)[0]) ** 2))

    return min(cluster.tolist(), key=roughness)


def _allowed(targets: Targets, i: int, around: Ints) -> tuple[float, float]:
    """The log standard deviations that a line and a parabola through the neighbours leave plausible."""
    k = targets.log_moneyness[around]
    std = targets.std[around]
    x = k - targets.log_moneyness[i]
    vol = np.log(std)
    right = int(np.clip(np.searchsorted(x, 0.0), 1, len(x) - 1))
    share = x[right] / (x[right] - x[right - 1])
    line = share * vol[right - 1] + (1 - share) * vol[right]
    design = np.vander(x / np.abs(x).max(), 3)
    fit = np.linalg.pinv(design)
    parabola = fit[-1] @ vol
    scatter = np.sqrt(np.sum((vol - design @ (fit @ vol)) ** 2) / (len(x) - 3))
    spread = (targets.upper - targets.lower)[around] / 2 / np.maximum(black.unit_vega(k, std) * std, 1e-300)
    noise = max(scatter, 0.3 * float(np.median(spread))) * max(1.0, float(np.linalg.norm(fit[-1])))
    margin = abs(parabola - line) / 2 + 1.5 * noise
    bend = _bend(targets, i, around)
    turned_up = vol[np.abs(x).argmin()] - 0.2  # past the bottom of the smile, the slope changes sign
    return min(line, parabola) - margin - bend / 2, max(line + margin, parabola + margin, turned_up) + bend


def _bend(targets: Targets, i: int, around: Ints) -> float:
    """How far, in log vol, a smile may turn unseen in the gap to the nearest neighbour."""
    gaps = np.abs(targets.log_moneyness[around] - targets.log_moneyness[i])
    gap = float(gaps.min() / targets.std[around[gaps.argmin()]])
    return (0.1 * gap + 0.06 * gap**2) * (0.5 if around[0] < i < around[-1] else 1.0)
