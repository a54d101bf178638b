"""The highest arbitrage-free call prices below a set of asks, and the bids that exceed them.

Prices are undiscounted calls on a unit forward, as functions of moneyness K / F. They are free of
static arbitrage when they start at 1, fall, are convex, and rise with maturity. So the spreads can all
be met exactly when no bid exceeds the convex envelope of the asks of its own and all later expiries.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from mmotvol._base.typing import Floats, Ints

TOLERANCE = 1e-10


class Envelope(NamedTuple):
    """The corners of a convex, falling curve, and the quote at each; -1 for the corner at strike 0."""

    moneyness: Floats
    call: Floats
    quote: Ints

    def lowered_by(self, moneyness: Floats, call: Floats, quote: Ints) -> "Envelope":
        """The envelope of this one and some more points."""
        x, y, ids = (np.concatenate(pair) for pair in zip(self, (moneyness, call, quote), strict=True))
        order = np.lexsort((y, x))
        order = order[np.append(True, y[order][1:] < np.minimum.accumulate(y[order])[:-1])]
        x = x[order]
        y = y[order]
        ids = ids[order]
        if len(x) <= 2:
            return Envelope(x, y, ids)
        # Pooling adjacent slopes until they rise is the same as taking the convex envelope.
        corners = isotonic_regression(np.diff(y) / np.diff(x), weights=np.diff(x)).blocks
        return Envelope(x[corners], y[corners], ids[corners])

    def excess(self, moneyness: Floats, call: Floats) -> Floats:
        """How far prices lie above the envelope."""
        return call - np.interp(moneyness, self.moneyness, self.call)

    def supports(self, moneyness: Floats) -> tuple[Ints, Ints]:
        """The quotes at the corners on either side; -1 where there is none or it does not matter."""
        left = np.searchsorted(self.moneyness, moneyness, side="right") - 1
        right = np.append(self.quote, -1)[left + 1]
        return self.quote[left], np.where(self.moneyness[left] == moneyness, -1, right)


UNIT_FORWARD = Envelope(np.zeros(1), np.ones(1), np.full(1, -1))


def as_calls(log_moneyness: Floats, *unit_prices: Floats) -> tuple[Floats, ...]:
    """The moneyness, then each array of out-of-the-money prices as call prices."""
    intrinsic = np.maximum(-np.expm1(log_moneyness), 0.0)
    return np.exp(log_moneyness), *(price + intrinsic for price in unit_prices)
