"""The strikes that deltas stand for, as log-moneyness k = log(strike / forward).

``std`` is vol * sqrt(maturity). A call's forward delta is N(d1). Where the premium is paid in the foreign
currency it is part of the hedge, and the premium-adjusted delta is exp(k) N(d2). A spot delta is either of
these times the foreign discount factor.
"""

import math
from typing import NamedTuple

from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_FAR = 40.0
"""The normal density underflows this many standard deviations out, so every root lies within."""
_ACCURACY = 1e-14
"""The tolerance on d2: near rounding, since the search for a smile differences these strikes."""


class DeltaRule(NamedTuple):
    """One expiry's convention. ``scale`` is the foreign discount factor for a spot delta, and otherwise 1."""

    scale: float
    premium_adjusted: bool

    def log_moneyness(self, delta: float, std: float) -> float:
        """The k of the option with this delta, which is negative for a put; NaN if there is none."""
        side = math.copysign(1.0, delta)
        size = abs(delta) / self.scale
        if not (std > 0 and size < 1):
            return math.nan
        if self.premium_adjusted:
            return _premium_adjusted(size, side, std)
        return float(std * (std / 2 - side * ndtri(size)))

    def delta_neutral(self, std: float) -> float:
        """The k of the straddle that has no delta."""
        return -(std**2) / 2 if self.premium_adjusted else std**2 / 2


def _premium_adjusted(size: float, side: float, std: float) -> float:
    """A call's delta rises and then falls with its strike. The market means the strike beyond the peak."""

    def excess(d2: float) -> float:
        return float(-std * (d2 + std / 2) + log_ndtr(side * d2) - math.log(size))

    def slope_for_a_call(d2: float) -> float:
        return math.exp(-(d2**2) / 2 - _LOG_ROOT_TWO_PI - log_ndtr(d2)) - std

    highest = brentq(slope_for_a_call, -_FAR - std, _FAR) if side > 0 else _FAR
    lowest = -_FAR - std
    if excess(lowest) * excess(highest) > 0:
        return math.nan
    d2 = brentq(excess, lowest, highest, xtol=_ACCURACY)
    return float(-std * (d2 + std / 2))
