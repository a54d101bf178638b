"""What the curves imply that the underlying pays out. A spot that was given can lag the options.

That gap lies between the spot and the first forward, where it would pass for a yield.
"""

import math
from typing import Any

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market.curves import Curves

YIELD_SPAN = 0.25
"""The years after the first pillar over which the yield is read. Less, and the forwards' noise would show."""


def implied_spot(curves: Curves) -> float:
    """The spot at which the options were quoted: the first forward, less the carry up to it."""
    if curves.is_future:
        return curves.spot
    first = curves.times[0]
    return float(prepaid(curves, first) * math.exp(early_yield(curves) * first))


def early_yield(curves: Curves) -> float:
    """The continuous yield at the start, besides the dividends: from the pillars alone if there are two."""
    begin = curves.times[0] if len(curves.times) > 1 else 0.0
    later = curves.times[curves.times > begin]
    end = later[min(later.searchsorted(begin + YIELD_SPAN), len(later) - 1)]
    return math.log(prepaid(curves, begin) / prepaid(curves, end)) / (end - begin)


def prepaid(curves: Curves, t: Floats | float) -> Any:
    """Today's value of the share at ``t``, with its dividends reinvested."""
    drops = 1 + curves.dividend_amounts / curves.forward(curves.dividend_times)
    return curves.forward(t) * product_until(curves, drops, t) * curves.discount(t)


def product_until(curves: Curves, factors: Floats, t: Floats | float) -> Any:
    """Of the ``factors`` of the dividends that have been paid by ``t``."""
    return np.append(1.0, np.cumprod(factors))[curves.dividend_times.searchsorted(t, side="right")]


def dividends_until(curves: Curves, t: float) -> float:
    return float(curves.dividend_amounts[curves.dividend_times <= t + SAME_TIME].sum())


def paid_out(curves: Curves, t: float) -> float:
    """What the holder of a share receives by ``t``: its dividends and its yield. A future pays neither."""
    if curves.is_future:
        return 0.0
    return dividends_until(curves, t) + curves.spot * math.expm1(early_yield(curves) * t)
