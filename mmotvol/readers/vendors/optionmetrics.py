"""OptionMetrics writes strikes in thousandths, but a user may have divided them since."""

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.readers.inference import strike_slopes

_THOUSANDTHS_PER_CENT = 10
_STEEP_QUANTILE = 0.9
"""High enough to be the slope of an option near or in the money; below 1, so a stray price cannot decide."""
_MAX_SLOPE_IN_THOUSANDTHS = 0.002
"""A price moves by at most the change in strike, which is 0.001 a thousandth; doubled for ragged quotes."""


def strikes_in_thousandths(*, maturity: Floats, side: Floats, strike: Floats, price: Floats | None) -> bool:
    """True unless the strikes would be fractions of a cent, or the prices move too fast with them."""
    if (strike % _THOUSANDTHS_PER_CENT > 0).any():
        return False
    if price is None:
        return True
    slopes = np.abs(strike_slopes(maturity=maturity, side=side, strike=strike, price=price))
    too_steep = len(slopes) > 0 and np.quantile(slopes, _STEEP_QUANTILE) > _MAX_SLOPE_IN_THOUSANDTHS
    return not too_steep
