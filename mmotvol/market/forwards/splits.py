"""Rows left over from before a split. They keep parity among themselves, at the share's old price."""

import numpy as np

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market.errors import warn
from mmotvol.market.forwards.parity import rows_of_pairs
from mmotvol.market.quotes.rows import Rows

_LEAST_RATIO = 1.4
"""The least ratio of the share's two prices: just under a three-for-two split, and far above any lag."""
_MIN_PAIRS = 2
"""The pairs of one expiry needed at each price. A single pair that is far off is left to the outlier test."""
_AGREEMENT = 0.1
"""Pairs at one price agree on its log to within this, which leaves room for discounting and stale quotes."""
_HIGHEST_RATE = 0.1
"""Pairs far apart in strike imply prices that differ by the interest on that distance, at up to this rate."""


def set_aside_presplit(rows: Rows, spot: float | None) -> None:
    """Where the pairs point to two prices of the share, set aside the rows at the old one."""
    paired = rows_of_pairs(rows)
    spreads = rows.spread
    tight = [_tight_pairs(rows, spreads, *legs) for legs in paired.values()]
    prices = next(filter(None, (_two_prices(rows, *legs) for legs in tight)), None)
    if prices is None:
        return
    low, high = prices
    legs = np.hstack(list(paired.values()))
    at_high = _implied_forwards(rows, *legs) > np.sqrt(low * high)
    if spot is None:
        high_is_old = _guess_high_is_old(rows.idle_days[legs].min(axis=0), at_high)
        warn(
            f"The quotes are at two prices of the underlying, about {low:.5g} and {high:.5g}, as after a "
            f"split. Those at {high if high_is_old else low:.5g} are set aside. Pass spot to choose."
        )
    else:
        high_is_old = spot < np.sqrt(low * high)

    is_old = at_high == high_is_old
    # A row without a twin goes with the nearer price, in strike. A pair speaks for itself.
    leftover = (rows.strike > np.sqrt(low * high)) == high_is_old
    strikes_in_use = rows.strike[legs[0, ~is_old]]
    leftover &= (rows.strike > strikes_in_use.max()) | (rows.strike < strikes_in_use.min())
    leftover[legs[:, is_old].ravel()] = True
    rows.drop(leftover, "before a split")
    rows.group_expiries()


def _implied_forwards(rows: Rows, calls: Ints, puts: Ints) -> Floats:
    return rows.strike[calls] + rows.price[calls] - rows.price[puts]


def _tight_pairs(rows: Rows, spreads: Floats, calls: Ints, puts: Ints) -> tuple[Ints, Ints]:
    """The pairs with spreads tight enough to imply a price. A very wide quote's mid can imply any."""
    is_tight = spreads[calls] + spreads[puts] < _AGREEMENT * _implied_forwards(rows, calls, puts)
    return calls[is_tight], puts[is_tight]


def _two_prices(rows: Rows, calls: Ints, puts: Ints) -> tuple[float, float] | None:
    """The two prices of the share that one expiry's pairs cluster at; None unless they are well apart."""
    forwards = _implied_forwards(rows, calls, puts)
    if len(forwards) < 2 * _MIN_PAIRS or forwards.max() < _LEAST_RATIO * forwards.min():
        return None
    logs = np.log(forwards)
    neighbours = np.abs(logs - logs[:, None]) < _AGREEMENT
    counts = neighbours.sum(axis=1)
    first = np.median(logs[neighbours[np.argmax(counts)]])
    counts[np.abs(logs - first) < np.log(_LEAST_RATIO)] = 0
    if counts.max() < _MIN_PAIRS:
        return None
    second = np.median(logs[neighbours[np.argmax(counts)]])
    between = (logs > min(first, second) + _AGREEMENT) & (logs < max(first, second) - _AGREEMENT)
    if between.sum() >= counts.max():  # Stale quotes, or a long discount, make a smear and not a gap.
        return None
    low, high = np.exp(sorted([first, second])).tolist()
    low_strike, high_strike = rows.strike[calls[[np.abs(forwards - price).argmin() for price in (low, high)]]]
    most_discounting = -np.expm1(-_HIGHEST_RATE * rows.maturity[calls[0]]) * (high_strike - low_strike)
    return (low, high) if high - low > most_discounting else None


def _guess_high_is_old(idle_days: Floats, at_high: Bools) -> bool:
    """Whether the higher price was traded less recently. It loses a tie, as most splits lower the price."""
    return bool(idle_days[at_high].min() >= idle_days[~at_high].min())
