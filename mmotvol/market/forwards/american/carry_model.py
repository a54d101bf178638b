"""The unknowns behind American quotes: the spot, the rate, a yield and cash dividends.

An *interval* runs from one expiry to the next, and the first starts today.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import compiled
from mmotvol.market.forwards.carry import NO_RATE, Carry
from mmotvol.market.forwards.dividends import QUARTER

_KNOTS = np.array([0.0, 0.25, 0.75, 1.75, 4.0, 10.0])
"""Years between which the forward rate is linear: closer where expiries are, and where rate curves bend."""
_MAX_PAYMENTS = 12
"""The most dividends in one interval. Each lengthens the tree, and more are as good as a yield."""
_EDGE = 1e-3
"""The phase is kept this far from 0 and 1, so that each payment lies strictly inside its interval."""


class Kind(IntEnum):
    """What an unknown is. The last three come once for each expiry."""

    SPOT = 0
    """log(spot / rough spot)."""
    RATE = 1
    """Today's instantaneous rate, and then its change from each knot to the next."""
    YIELD = 2
    """Today's continuous yield, and then its change from each knot to the next."""
    DIVIDEND = 3
    """The cash paid in the interval, over the rough spot."""
    PHASE = 4
    """When that cash is paid: from 0 at the start of the interval to 1 at its end."""
    LAG = 5
    """The log of the spot that this expiry's quotes were made at, over the common one."""


class RegularDividend(NamedTuple):
    """A dividend that recurs every ``period`` years. The ``amount`` is a share of the spot."""

    ex_times: Floats
    period: float
    amount: float

    @classmethod
    def between(cls, first: float, end: float, period: float, amount: float = 0.0) -> "RegularDividend":
        return cls(np.arange(first, end, period), period, amount)


class Unknowns:
    """The layout of a vector of unknowns, which add to what ``given`` states.

    An interval's cash comes in equal ``payments``, which are ``spacing`` years apart and can be moved
    together over ``leeway`` years. With a ``regular`` dividend, an interval has as many as fall in it.
    """

    def __init__(
        self, given: Carry, rough_spot: float, expiries: Floats, regular: RegularDividend | None = None
    ) -> None:
        self.given = given
        self.rough_spot = rough_spot
        self.expiries = expiries
        self.regular = regular
        self.starts = np.append(0.0, expiries[:-1])
        self.knots = _KNOTS[: np.searchsorted(_KNOTS, expiries[-1]) + 1]
        lengths = expiries - self.starts
        if regular is None:
            self.payments = np.clip(np.round(lengths / QUARTER), 1, _MAX_PAYMENTS).astype(int)
            self.spacing = lengths / self.payments
        else:
            self.payments = np.maximum(np.diff(np.searchsorted(regular.ex_times, expiries), prepend=0), 1)
            self.spacing = np.full(len(lengths), regular.period)
        self.leeway = lengths - (self.payments - 1) * self.spacing
        counts = [1, len(self.knots), len(self.knots), len(expiries), len(expiries), len(expiries)]
        self.kind = np.repeat(list(Kind), counts)
        self._rows = list(map(slice, np.cumsum([0, *counts[:-1]]), np.cumsum(counts)))
        self.todays_yield = self._rows[Kind.YIELD].start
        # Each payment's interval, and its time after the first payment there.
        self._intervals = np.repeat(np.arange(len(lengths)), self.payments)
        self._delays = self.spacing[self._intervals] * np.concatenate(list(map(np.arange, self.payments)))

    def first_ex_times(self, values: Floats) -> Floats:
        """When each interval's first payment would be made."""
        return self.starts + self.leeway * np.clip(values[self._rows[Kind.PHASE]], _EDGE, 1 - _EDGE)

    def carry(self, values: Floats) -> "CarryModel":
        """The curves at these values. The lags are left to the caller."""
        amounts = values[self._rows[Kind.DIVIDEND]] * self.rough_spot / self.payments
        is_paid = amounts[self._intervals] > 0
        ex_times = self.first_ex_times(values)[self._intervals] + self._delays
        times = np.concatenate([self.given.dividend_times, ex_times[is_paid]])
        cash = np.concatenate([self.given.dividend_amounts, amounts[self._intervals][is_paid]])
        order = np.argsort(times)
        return CarryModel(
            given=self.given,
            spot=self.rough_spot * float(np.exp(values[self._rows[Kind.SPOT]][0])),
            knots=self.knots,
            rates=np.cumsum(values[self._rows[Kind.RATE]]),
            yields=np.cumsum(values[self._rows[Kind.YIELD]]),
            dividend_times=times[order],
            dividend_amounts=cash[order],
        )


@dataclass(frozen=True)
class CarryModel:
    """Curves whose instantaneous ``rates`` and ``yields`` at the ``knots`` add to the ``given`` ones."""

    given: Carry
    spot: float
    knots: Floats
    rates: Floats
    yields: Floats
    dividend_times: Floats
    dividend_amounts: Floats

    def discount(self, t: ArrayLike) -> Floats:
        t = np.asarray(t, float)
        return np.exp(-(self.given.rate or NO_RATE).accrued(t) - self._integral(self.rates, t))

    def forward(self, t: ArrayLike) -> Floats:
        t = np.asarray(t, float)
        growth = self._growth(np.concatenate([t.ravel(), self.dividend_times]))
        paid = np.concatenate([[0.0], (self.dividend_amounts / growth[t.size :]).cumsum()])
        left = self.spot - paid[self.dividend_times.searchsorted(t, side="right")]
        left = np.maximum(left, 1e-6 * self.spot)  # A trial step may pay out too much.
        return growth[: t.size].reshape(t.shape) * left

    def _growth(self, t: Floats) -> Floats:
        if self.given.on_future:
            return np.ones(len(t))
        given = (self.given.rate or NO_RATE).accrued(t) - self.given.dividend_yield.accrued(t)
        return np.exp(given + self._integral(self.rates - self.yields, t))

    def _integral(self, rates: Floats, t: Floats) -> Floats:
        """The integral from 0 to ``t`` of a rate that is linear between the knots and flat beyond them."""
        out = np.empty(t.shape)
        _integrate(self.knots, rates, t.ravel(), out.reshape(-1))
        return out


@compiled("vector vector vector vector!")
def _integrate(knots: Floats, rates: Floats, times: Floats, out: Floats) -> None:
    for i in range(len(times)):
        total = rates[-1] * max(times[i] - knots[-1], 0.0)
        for j in range(len(knots) - 1):
            length = knots[j + 1] - knots[j]
            covered = min(max(times[i] - knots[j], 0.0), length)
            total += covered * (rates[j] + (rates[j + 1] - rates[j]) * covered / length / 2)
        out[i] = total
