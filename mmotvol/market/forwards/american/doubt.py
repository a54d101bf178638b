"""When an early-exercise premium is less certain than the spread of the quote that it is taken off."""

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats
from mmotvol.market.black import BASIS_POINTS
from mmotvol.market.forwards.american.skew import smile_skews
from mmotvol.market.forwards.build import CurveFit
from mmotvol.market.quotes.targets import Targets

_ERROR_PER_SKEW = 0.5
"""A premium's relative error over the smile's skew per standard deviation. European prices do not say how
the skew moves until expiry; against a known local vol, this share covers nearly all that it changes."""
_MOST_ERROR = 0.3
"""Of a premium. No more of a miss in parity is put down to it; the rest is the quotes' own noise."""
_LEAST_VOL_ERROR = 5e-4
"""Prices without a spread are seldom nearer than this to the market, so a smaller error is no news."""
_MONEY_PER_STD = 0.4
"""An option at the money is worth about this times its standard deviation, as a share of the forward."""


def premium_doubt(targets: Targets, premiums: Floats, times: Floats, found: CurveFit) -> str | None:
    """A warning if the vol beside the money is in doubt. The ``premiums`` came off the ``targets``.

    The error is judged from the skew, and from how far the converted pairs at ``times`` miss parity.
    """
    if not premiums.any():
        return None
    skews = smile_skews(targets.maturity, targets.log_moneyness, targets.std)
    errors = np.zeros(len(targets))
    for span in by_expiry(targets.maturity):
        k = targets.log_moneyness[span]
        above = np.searchsorted(k, 0.0)
        beside = span.start + np.clip([above - 1, above], 0, len(k) - 1)
        skew = np.abs(skews[beside]) * targets.std[beside]
        expiry = int(np.searchsorted(times, targets.maturity[span.start]))
        seen = np.minimum(found.near_miss(expiry), _MOST_ERROR * premiums[beside])
        errors[beside] = np.maximum(_ERROR_PER_SKEW * skew * premiums[beside], seen)
        errors[beside] /= found.forward.values[expiry] * found.discount.values[expiry]
    vol_errors = errors / (_MONEY_PER_STD * np.sqrt(targets.maturity))
    vol_errors[errors <= (targets.upper - targets.lower) / 2] = 0
    worst = np.argmax(vol_errors)
    if vol_errors[worst] < _LEAST_VOL_ERROR:
        return None
    return (
        f"Early exercise leaves the vol at {targets.maturity[worst] * 365:.0f} days in doubt by about "
        f"{vol_errors[worst] * BASIS_POINTS:.0f} bp, which is beyond its spread: the premium depends on how "
        "the skew moves. If you have European vols for these options, give them as 'bid_vol' and 'ask_vol'."
    )
