"""The quotes as calls on the level, and what they let a hedger buy and sell at any date.

A call at one date is covered by a later one, if a forward is sold in between whenever the first ends in the
money. So a date's best asks are the convex envelope of its own and all later asks. Likewise a sale at an
earlier expiry is covered by a sale at the date, and by a spread with a nearby ask at other strikes too.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import SAME_TIME, by_expiry
from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol.market.cleaning.envelope import TOLERANCE, UNIT_FORWARD, Envelope, ask_envelopes
from mmotvol.pricing.bounds.polygons import HIGHEST, distinct

NO_QUOTE = -1
"""Stands for no quote, as at the corner of an ``Envelope`` at strike 0."""
NEAREST_PIVOT = 1e-6
"""Between closer strikes, the slope of a spread would be mostly rounding."""
ALWAYS = -np.inf
"""The strike of a roll that is made on every path."""


class Roll(NamedTuple):
    """Sell ``quantity`` forwards from ``start`` to ``end``, if the level is then above ``strike``."""

    quantity: float
    strike: float
    start: float
    end: float


def bought_forward(quantity: float, end: float) -> Roll:
    """The roll that buys forwards today and holds them to ``end``."""
    return Roll(-quantity, ALWAYS, 0.0, end)


@dataclass
class Portfolio:
    """``quantities`` of each call, with the cash and the forwards that carry them to the dates wanted."""

    quantities: Floats
    cash: float = 0.0
    rolls: list[Roll] = field(default_factory=list)


class Rays(NamedTuple):
    """Lines from the bid of a ``sold`` call, away from the ask of one that is ``bought`` at the ``pivot``.

    By convexity, no call beyond the bid can be worth less than the line, then or later.
    """

    sold: Ints
    bought: Ints
    pivot: Floats
    slope: Floats


class Offers(NamedTuple):
    """The bids and asks at a ``time`` of calls with rising ``strikes``, and the ray behind each bid."""

    time: float
    strikes: Floats
    bid: Floats
    ask: Floats
    ray: Ints

    def take(self, which: Bools | slice) -> "Offers":
        return Offers(self.time, self.strikes[which], self.bid[which], self.ask[which], self.ray[which])


@dataclass(frozen=True)
class Calls:
    """The quotes as calls on the level, sorted by maturity and strike."""

    maturity: Floats
    strike: Floats
    bid: Floats
    ask: Floats

    @cached_property
    def expiries(self) -> Floats:
        return np.unique(self.maturity)

    @property
    def allow_arbitrage(self) -> bool:
        return any(
            (envelope.excess(self.strike[rows], self.bid[rows]) > TOLERANCE).any()
            for rows, envelope in zip(by_expiry(self.maturity), self._envelopes, strict=False)
        )

    def offers(self, time: float, levels: Floats) -> Offers:
        """The offers at the strikes that matter, and at any ``levels`` where an earlier expiry bids best."""
        envelope = self._envelope_at(time)
        past = self.expiries[self.expiries <= time + SAME_TIME]
        last_strikes = self.strike[self.maturity == past.max(initial=0.0)]
        tried = np.r_[levels, envelope.moneyness]
        _, best = self._best_bids(time, tried)
        sold = self._rays.sold[best[best != NO_QUOTE]]
        is_carried = self.maturity[sold] < time - SAME_TIME
        carried = tried[best != NO_QUOTE][is_carried]
        strikes = distinct(envelope.moneyness, last_strikes, self.strike[sold], carried)[1:]
        strikes = strikes[strikes < HIGHEST]
        bid, ray = self._best_bids(time, strikes)
        ask = np.interp(strikes, envelope.moneyness, envelope.call)
        return Offers(time, strikes, np.minimum(bid, ask), ask, ray)

    def covering(self, offers: list[Offers], quantities: list[Floats]) -> Portfolio:
        """The quoted calls that pay at least as much as these quantities of the offered ones."""
        portfolio = Portfolio(np.zeros(len(self.strike)))
        for offered, wanted in zip(offers, quantities, strict=True):
            for i in np.flatnonzero(wanted > 0):
                self._buy(portfolio, wanted[i], offered.strikes[i], offered.time)
            for i in np.flatnonzero(wanted < 0):
                self._sell(portfolio, -wanted[i], offered.strikes[i], offered.time, offered.ray[i])
        return portfolio

    def _buy(self, portfolio: Portfolio, quantity: float, strike: float, time: float) -> None:
        """Buy a call at any strike, as the quoted calls at the envelope's corners on either side of it."""
        envelope = self._envelope_at(time)
        position = np.interp(strike, envelope.moneyness, np.arange(len(envelope.quote)))
        left = int(position)
        for corner, share in ((left, left + 1 - position), (left + 1, position - left)):
            if share > 0:
                self._hold(portfolio, share * quantity, envelope.quote[corner], time)

    def _sell(self, portfolio: Portfolio, quantity: float, strike: float, time: float, ray: int) -> None:
        if ray == NO_QUOTE:  # A call is worth at least its intrinsic value today.
            portfolio.cash -= quantity * max(1 - strike, 0.0)
            portfolio.rolls.append(Roll(quantity, strike, 0.0, time))
            return
        sold, bought, pivot, _ = (column[ray] for column in self._rays)
        expiry = self.maturity[sold]
        extra = 0.0 if np.isinf(pivot) else (strike - self.strike[sold]) / (self.strike[sold] - pivot)
        portfolio.quantities[sold] -= quantity * (1 + extra)
        portfolio.rolls.append(Roll(quantity, strike, expiry, time))
        if extra > 0:
            self._hold(portfolio, quantity * extra, bought, expiry)

    def _hold(self, portfolio: Portfolio, quantity: float, quote: int, time: float) -> None:
        """Buy a quoted call, and roll it to ``time``. ``NO_QUOTE`` is the call struck at 0, a forward."""
        if quote == NO_QUOTE:
            portfolio.cash += quantity
            portfolio.rolls.append(bought_forward(quantity, time))
        else:
            portfolio.quantities[quote] += quantity
            portfolio.rolls.append(Roll(quantity, self.strike[quote], time, self.maturity[quote]))

    def _best_bids(self, time: float, strikes: Floats) -> tuple[Floats, Ints]:
        """The best bid at each strike, and its ray; ``NO_QUOTE`` where the intrinsic value is as high."""
        count = np.searchsorted(self.maturity[self._rays.sold], time + SAME_TIME)
        sold = self._rays.sold[:count]
        bids = np.maximum(1 - strikes, 0.0)
        best = np.full(len(strikes), NO_QUOTE)
        sides = np.sign(self.strike[sold] - self._rays.pivot[:count])
        _raise_to_rays(
            self.strike[sold], self.bid[sold], self._rays.slope[:count], sides, strikes, bids, best
        )
        return bids, best

    def _envelope_at(self, time: float) -> Envelope:
        return self._envelopes[np.searchsorted(self.expiries, time - SAME_TIME)]

    @cached_property
    def _envelopes(self) -> list[Envelope]:
        """The envelope of the asks from each expiry on, and last the one for dates after all expiries."""
        return [*ask_envelopes(self.maturity, self.strike, self.ask), UNIT_FORWARD]

    @cached_property
    def _rays(self) -> Rays:
        """For each bid, the highest line to the right and to the left. They are in order of maturity."""
        parts = []
        for rows, envelope in zip(by_expiry(self.maturity), self._envelopes, strict=False):
            sold = np.arange(rows.start, rows.stop)
            pivots = np.r_[envelope.moneyness, np.inf]
            quotes = np.r_[envelope.quote, NO_QUOTE]
            distances = pivots - self.strike[sold, None]
            with np.errstate(divide="ignore", invalid="ignore"):
                slopes = (np.r_[envelope.call, 0.0] - self.bid[sold, None]) / distances
            from_left = np.where(distances < -NEAREST_PIVOT, slopes, -np.inf).argmax(1)
            from_right = np.where(distances > NEAREST_PIVOT, slopes, np.inf).argmin(1)
            for corner in (from_left, from_right):
                parts.append((sold, quotes[corner], pivots[corner], slopes[np.arange(len(sold)), corner]))
        return Rays(*(np.concatenate(column) for column in zip(*parts, strict=True)))


@compiled("vector vector vector vector vector vector! ints!")
def _raise_to_rays(
    origins: Floats, heights: Floats, slopes: Floats, sides: Floats, strikes: Floats, bids: Floats, best: Ints
) -> None:
    for ray in range(len(origins)):
        for i in range(len(strikes)):
            beyond = strikes[i] - origins[ray]
            bid = heights[ray] + slopes[ray] * beyond
            if beyond * sides[ray] >= 0 and bid > bids[i]:
                bids[i] = bid
                best[i] = ray
