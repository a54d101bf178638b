"""The highest arbitrage-free call prices below a set of asks, and the bids that exceed them.

Prices are undiscounted calls on a unit forward, as functions of moneyness K / F. They are free of
static arbitrage when they start at 1, fall, are convex, and rise with maturity. So the spreads can all
be met exactly when no bid exceeds the convex envelope of the asks of its own and all later expiries.
"""

from typing import NamedTuple

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol.market.black import intrinsic

TOLERANCE = 1e-10
"""The gain, as a share of the forward, that counts as arbitrage: above rounding, and far below a tick."""


class Envelope(NamedTuple):
    """The corners of a convex, falling curve, and the quote at each; -1 for the corner at strike 0."""

    moneyness: Floats
    call: Floats
    quote: Ints

    def lowered_by(self, moneyness: Floats, call: Floats, quote: Ints) -> "Envelope":
        """The envelope of this one and some more points."""
        x = np.concatenate([self.moneyness, moneyness])
        y = np.concatenate([self.call, call])
        corners = np.argsort(x, kind="stable")
        corners = corners[: _keep_corners(x, y, corners)]
        return Envelope(x[corners], y[corners], np.concatenate([self.quote, quote])[corners])

    def excess(self, moneyness: Floats, call: Floats) -> Floats:
        """How far prices lie above the envelope."""
        return call - np.interp(moneyness, self.moneyness, self.call)

    def supports(self, moneyness: Floats) -> tuple[Ints, Ints]:
        """The quotes at the corners on either side; -1 where there is none or it does not matter."""
        left = np.searchsorted(self.moneyness, moneyness, side="right") - 1
        right_quote = np.append(self.quote, -1)[left + 1]
        at_a_corner = self.moneyness[left] == moneyness
        return self.quote[left], np.where(at_a_corner, -1, right_quote)


@compiled("vector vector ints!")
def _keep_corners(x: Floats, y: Floats, points: Ints) -> int:
    """Move the envelope's corners to the front of ``points``, which are in order of x, and count them."""
    count = 1
    for new in points[1:]:
        if y[new] >= y[points[count - 1]]:
            continue
        if x[new] == x[points[count - 1]]:
            count -= 1
        while count >= 2:
            before = points[count - 2]
            last = points[count - 1]
            if (y[last] - y[before]) / (x[last] - x[before]) < (y[new] - y[last]) / (x[new] - x[last]):
                break
            count -= 1
        points[count] = new
        count += 1
    return count


UNIT_FORWARD = Envelope(moneyness=np.zeros(1), call=np.ones(1), quote=np.full(1, -1))
"""The envelope before any quote: a call struck at 0 is the forward itself."""


def ask_envelopes(maturity: Floats, moneyness: Floats, ask: Floats) -> list[Envelope]:
    """For each expiry, the envelope of its own and all later asks. The calls are in order of maturity."""
    envelopes = [UNIT_FORWARD]
    for span in reversed(by_expiry(maturity)):
        quotes = np.arange(span.start, span.stop)
        envelopes.append(envelopes[-1].lowered_by(moneyness[span], ask[span], quotes))
    return envelopes[:0:-1]


def as_calls(log_moneyness: Floats, bid: Floats, ask: Floats) -> tuple[Floats, Floats, Floats]:
    """The moneyness K / F, and the bid and ask of the call, from out-of-the-money unit prices."""
    by_parity = intrinsic(log_moneyness, is_call=True)
    return np.exp(log_moneyness), bid + by_parity, ask + by_parity
