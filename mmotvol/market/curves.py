"""Forward and discount curves through the quoted expiries."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.typing import Floats
from mmotvol.market.errors import QuoteError


@dataclass(frozen=True, eq=False)
class Curves:
    """Forwards and discounts that pass exactly through their values at the pillars ``times``.

    The interest rate and the carry are constant between pillars. Beyond the last pillar they keep
    their average over the second half of the quoted range. The spot is ``forward(t)`` times a
    martingale, and the forward, which is right-continuous, drops by each cash dividend at its ex-time.
    """

    spot: float
    times: Floats
    forwards: Floats
    discounts: Floats
    dividend_times: Floats = field(default_factory=lambda: np.empty(0))
    dividend_amounts: Floats = field(default_factory=lambda: np.empty(0))

    def forward(self, t: ArrayLike) -> Any:
        """The forward for delivery in ``t`` years: a float for a scalar, else an array."""
        return _evaluate(self._forward_pieces, t)

    def discount(self, t: ArrayLike) -> Any:
        """Today's value of one unit paid in ``t`` years: a float for a scalar, else an array."""
        return _evaluate(self._discount_pieces, t)

    @cached_property
    def _discount_pieces(self) -> tuple[Floats, Floats, Floats]:
        starts = np.append(0.0, self.times)
        values = np.append(1.0, self.discounts)
        return starts, values, _with_tail(starts, np.diff(np.log(values)) / np.diff(starts))

    @cached_property
    def _forward_pieces(self) -> tuple[Floats, Floats, Floats]:
        starts = np.append(0.0, self.times)
        values = np.append(self.spot, self.forwards)
        carry = np.diff(np.log(values)) / np.diff(starts)
        if not len(self.dividend_times):
            return starts, values, _with_tail(starts, carry)
        period = np.searchsorted(starts, self.dividend_times) - 1
        for i in np.unique(period[period < len(carry)]):
            length = starts[i + 1] - starts[i]
            paid = period == i
            elapsed = (self.dividend_times[paid] - starts[i]) / length
            carry[i] = log_growth(values[i], values[i + 1], elapsed, self.dividend_amounts[paid]) / length
        carry = _with_tail(starts, carry)
        pieces = {t: (value, rate) for t, value, rate in zip(starts, values, carry, strict=True)}
        for t, cash in zip(self.dividend_times, self.dividend_amounts, strict=True):
            if t not in pieces:
                start = max(s for s in pieces if s < t)
                value, rate = pieces[start]
                pieces[t] = (value * math.exp(rate * (t - start)) - cash, rate)
                if pieces[t][0] <= 0:
                    raise QuoteError(
                        f"The dividend of {cash:g} at {t:g} years exceeds the forward. "
                        "Give dividends as cash amounts in the units of the spot."
                    )
        table = np.array([(t, *pieces[t]) for t in sorted(pieces)])
        return table[:, 0], table[:, 1], table[:, 2]


def _evaluate(pieces: tuple[Floats, Floats, Floats], t: ArrayLike) -> Any:
    starts, values, growth = pieces
    t = np.asarray(t, float)
    i = np.maximum(np.searchsorted(starts, t, side="right") - 1, 0)
    value = values[i] * np.exp(growth[i] * (t - starts[i]))
    return float(value) if t.ndim == 0 else value


def _with_tail(starts: Floats, growth: Floats) -> Floats:
    """Append the growth beyond the last pillar; the last period alone may be hours long and noisy."""
    lengths = np.diff(np.maximum(starts, starts[-1] / 2))
    return np.append(growth, growth @ lengths / lengths.sum())


def log_growth(start: float, end: float, elapsed: Floats, cash: Floats) -> float:
    """Solve start = end e^-g + sum(cash e^(-g elapsed)). It is convex, so Newton rises to the root."""
    growth = math.log(end / start)
    amounts = np.append(cash, end)
    when = np.append(elapsed, 1.0)
    for _ in range(100):
        present = amounts * np.exp(-growth * when)
        step = (present.sum() - start) / (present @ when)
        growth += step
        if abs(step) < 1e-15:
            break
    return growth
