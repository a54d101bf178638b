"""Forwards and discounts from put-call parity: call - put = discount * (forward - strike)."""

from dataclasses import dataclass

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.quotes.rows import Rows

_EXACT = 1e-11  # the error, relative to the strike, of a price without a spread
_VOTERS = 40


@dataclass(frozen=True)
class Pairs:
    """An expiry's strikes with both a call and a put: call - put, and its half-spread."""

    strike: Floats
    gap: Floats
    width: Floats


def find_pairs(rows: Rows) -> dict[int, Pairs]:
    """The pairs of each expiry that has some. Of duplicates, the tightest quote counts."""
    width = np.nan_to_num(rows.ask - rows.bid) / 2
    i = np.flatnonzero(rows.alive & (rows.price > 0))
    i = i[np.lexsort((rows.price[i], width[i], rows.side[i], rows.strike[i], rows.expiry[i]))]
    keys = np.array([rows.expiry[i], rows.strike[i], rows.side[i]])
    i = i[np.diff(keys, prepend=-2).any(axis=0)]
    same = (np.diff(rows.expiry[i]) == 0) & (np.diff(rows.strike[i]) == 0)
    put = i[:-1][same]
    call = i[1:][same]
    pairs = {}
    expiries, starts = np.unique(rows.expiry[put], return_index=True)
    for expiry, p, c in zip(expiries, np.split(put, starts[1:]), np.split(call, starts[1:]), strict=False):
        bid = (rows.bid[p] != 0) & (rows.bid[c] != 0)
        if bid.sum() >= 3:
            p = p[bid]
            c = c[bid]
        half = np.maximum(np.hypot(width[p], width[c]), _EXACT * rows.strike[p])
        pairs[int(expiry)] = Pairs(rows.strike[p], rows.price[c] - rows.price[p], half)
    return pairs


def fit_discount(pairs: Pairs) -> tuple[float, float]:
    """The discount and its relative standard error, which is infinite if the pairs do not tell."""
    if len(pairs.strike) < 2:
        return 1.0, np.inf
    strike = pairs.strike
    gap = pairs.gap
    level, discount = _consensus_line(pairs)
    for _ in range(3):
        keep, scale = _inliers(gap - level + discount * strike, pairs.width)
        if keep.sum() < 2:
            return 1.0, np.inf
        weight = keep / scale**2
        centre = weight @ strike / weight.sum()
        leverage = weight @ (strike - centre) ** 2
        discount = -(weight * (strike - centre)) @ (gap - weight @ gap / weight.sum()) / leverage
        level = weight @ (gap + discount * strike) / weight.sum()
    if not 0.01 < discount < 3:
        return 1.0, np.inf
    return float(discount), _noise(gap - level + discount * strike, scale, keep, 2) / leverage**0.5 / discount


def fit_forward(pairs: Pairs, discount: float) -> tuple[float, float]:
    """The forward at a known discount, and its relative standard error."""
    implied = pairs.strike + pairs.gap / discount
    width = pairs.width / discount
    near = _nearest(pairs)
    forward = float(np.median(implied[near]))
    for _ in range(3):
        keep, scale = _inliers(implied - forward, width, near)
        # Far strikes would pass any error in the discount on to the forward.
        weight = keep / (scale**2 + (np.min(scale) * (pairs.strike / forward - 1) / 0.1) ** 2)
        forward = float(weight @ implied / weight.sum())
    if not forward > 0:
        return np.nan, np.inf
    return forward, _noise(implied - forward, scale, keep, 1) / weight.sum() ** 0.5 / forward


def _nearest(pairs: Pairs) -> Bools:
    """The pairs nearest the money, which trade most and so are least often stale."""
    count = max(7, len(pairs.gap) // 4)
    distance = np.abs(pairs.strike - np.median(pairs.strike + pairs.gap))
    return distance <= np.sort(distance)[:count][-1]


def _consensus_line(pairs: Pairs) -> tuple[float, float]:
    """A start that stale pairs cannot pull: the repeated-median line through the central pairs."""
    distance = np.abs(pairs.strike - np.median(pairs.strike + pairs.gap))
    central = np.sort(np.argsort(distance, kind="stable")[: max(_VOTERS, len(distance) // 2)])
    voters = central[:: -(-len(central) // _VOTERS)]
    strike = pairs.strike[voters]
    gap = pairs.gap[voters]
    n = len(voters)
    others = ~np.eye(n, dtype=bool)
    slopes = (gap - gap[:, None])[others] / (strike - strike[:, None])[others]
    discount = -float(np.median(np.median(slopes.reshape(n, n - 1), axis=1)))
    return float(np.median(gap + discount * strike)), discount


def _inliers(residual: Floats, width: Floats, core: Bools | None = None) -> tuple[Bools, Floats]:
    """The pairs that agree with a line to within their spread or the usual scatter, and that scale."""
    scatter = 1.5 * np.median(np.abs(residual if core is None else residual[core]))
    scale = np.maximum(width, scatter)
    return np.abs(residual) <= np.maximum(1.5 * width, 3 * scatter), scale


def _noise(residual: Floats, scale: Floats, keep: Bools, fitted: int) -> float:
    """Scatter in units of ``scale``. Neighbours share their errors, so many pairs count as a few."""
    count = int(keep.sum())
    variance = (np.sum((residual / scale)[keep] ** 2) + 0.5) / max(count - fitted + 1, 1)
    return float(np.sqrt(variance * max(1.0, count / 10)))
