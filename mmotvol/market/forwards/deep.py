"""The carry of calls alone or puts alone. Deep in the money, a price is discount * |forward - strike|."""

import math

import numpy as np

from mmotvol._base.arrays import median
from mmotvol._base.typing import Ints
from mmotvol.market.black import unit_price
from mmotvol.market.forwards.parity import Pairs
from mmotvol.market.quotes.rows import Rows

_WING_VOL_FACTOR = 2.5
"""The unquoted twin is taken as worthless, with an error of its price at this multiple of the at-the-money
vol. An index's far puts have about twice that vol."""
_DEAREST_TWIN = 2e-3
"""A strike is deep if its twin costs under this share of the forward. Others show the smile, not the
carry."""
_FEWEST_STRIKES = 3
"""Two strikes give a line, and a third checks it."""
_HIGHEST_RATE = 0.15
"""The slope of deep prices in the strike is a discount, at an interest rate of up to this."""
_SLOPE_ERROR = 0.1
"""Ticks can move that slope by this much more. With another slope the strikes are not deep, and a wild quote
made them look so."""


def deep_pairs(rows: Rows) -> dict[int, Pairs]:
    """By expiry, the European quotes that are so deep in the money that they can do without their twins."""
    is_priced = rows.alive & (rows.price > 0) & ~rows.american
    found = {}
    for expiry in np.unique(rows.expiry[is_priced]).tolist():
        for side in (1, -1):
            i = np.flatnonzero(is_priced & (rows.expiry == expiry) & (rows.side == side))
            _, firsts = np.unique(rows.strike[i], return_index=True)
            if len(firsts) > _FEWEST_STRIKES and (pairs := _pairs_of_side(rows, i[firsts], side)):
                found[expiry] = pairs
    return found


def _pairs_of_side(rows: Rows, i: Ints, side: int) -> Pairs | None:
    """The deep quotes among the rows ``i`` of one expiry and side, by rising strike; None if too few."""
    strike = rows.strike[i]
    price = rows.price[i]
    deepest_first = (strike + side * price)[::side]
    rough_forward = median(deepest_first[:_FEWEST_STRIKES])
    if not strike[0] < rough_forward < strike[-1]:
        return None
    money_price = float(np.interp(rough_forward, strike, price))
    money_std = math.sqrt(2 * math.pi) * money_price / rough_forward
    k = np.log(strike / rough_forward)
    twin = unit_price(k, _WING_VOL_FACTOR * money_std)
    is_deep = (side * k < -money_std) & (twin < _DEAREST_TWIN)
    if is_deep.sum() < _FEWEST_STRIKES:
        return None
    slope = median(-side * np.diff(price[is_deep]) / np.diff(strike[is_deep]))
    if abs(slope - 1) > _SLOPE_ERROR - math.expm1(-_HIGHEST_RATE * rows.maturity[i[0]]):
        return None
    half_spreads = rows.spread[i[is_deep]] / 2, rough_forward * twin[is_deep]
    of_calls, of_puts = half_spreads[::side]
    return Pairs(strike[is_deep], side * price[is_deep], of_calls, of_puts, money_price)
