"""What prices show of a file's conventions: their slope in the strike, and put-call parity.

A ``side`` is 1 for a call, -1 for a put and 0 where it is not known. The thresholds are judgements, and lean
to no conclusion: a keyword of ``read_quotes`` can always give one.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats
from mmotvol.market.forwards.parity import paired_rows

_MIN_AGREEING_SLOPES = 3
"""One or two steps in one direction can be chance, or a mix of calls and puts."""
_MAX_CONTRARY_SLOPES = 0.05
"""Per agreeing slope: room for stale quotes, but not for the puts of one wing and the calls of the other."""
_FEW_EXPIRIES = 5
"""The expiries sampled to show a unit: enough to outvote a stale one, in a tenth of the time of all."""
_MIN_TWINS = 3
"""One more than a line needs."""


class Prices(NamedTuple):
    """Each option's terms and quote. A lone price is both bid and ask; ``maturity`` may be any label."""

    maturity: Floats
    strike: Floats
    side: Floats
    bid: Floats
    ask: Floats

    @classmethod
    def of(cls, quotes: pd.DataFrame) -> "Prices":
        """The prices in a frame whose column ``side`` gives the type."""
        spread = ["bid", "ask"] if "ask" in quotes else ["price", "price"]
        none = np.full(len(quotes), np.nan)
        columns = np.array(
            [quotes.get(name, none) for name in ["maturity", "strike", "side", *spread]], float
        )
        return cls(*np.where(np.isinf(columns), np.nan, columns))

    @property
    def mid(self) -> Floats:
        return (np.nan_to_num(self.bid) + self.ask) / 2

    @property
    def of_few_expiries(self) -> Bools:
        """The rows that are enough to show a unit."""
        times = np.unique(self.maturity)
        return np.isin(self.maturity, times[:: max(1, len(times) // _FEW_EXPIRIES)])

    def take(self, rows: Any) -> "Prices":
        return Prices(*(column[rows] for column in self))


class Twins(NamedTuple):
    """One expiry's calls beside the puts of their strikes, which rise."""

    calls: Prices
    puts: Prices

    @property
    def strike(self) -> Floats:
        return self.calls.strike

    @property
    def call_less_put(self) -> Floats:
        return self.calls.mid - self.puts.mid


def twins(prices: Prices) -> list[Twins]:
    """Each expiry's pairs that have bids. Of an option that is listed twice, the tightest quote counts."""
    maturity, strike, side, bid, ask = prices
    rows = np.flatnonzero((bid > 0) & (ask >= bid) & np.isfinite(maturity + strike) & (side != 0))
    puts, calls = paired_rows(rows, maturity, strike, side, tie_breakers=(ask - bid, prices.mid))
    return [Twins(prices.take(calls[at]), prices.take(puts[at])) for at in by_expiry(maturity[calls])]


def parity_line(prices: Prices) -> tuple[float, float]:
    """The median discount and intercept of call - put = intercept - discount * strike, or NaN."""
    lines = []
    for expiry in twins(prices.take(prices.of_few_expiries)):
        strike = expiry.strike
        difference = expiry.call_less_put
        if len(strike) >= _MIN_TWINS:
            half = len(strike) // 2
            discount = np.median((difference[:-half] - difference[half:]) / (strike[half:] - strike[:-half]))
            local = np.median(-np.diff(difference) / np.diff(strike))
            if abs(local - discount) < abs(discount) / 2:  # Or they are stale, or of two underlyings.
                lines.append((discount, np.median(difference + discount * strike)))
    return tuple(np.median(lines, axis=0)) if lines else (np.nan, np.nan)


def strike_slopes(prices: Prices) -> Floats:
    """The change in price per unit of strike between neighbours of one expiry and type."""
    maturity, strike, side, _, _ = prices
    mid = prices.mid
    rows = np.flatnonzero((mid > 0) & np.isfinite(strike + maturity))
    rows = rows[np.lexsort((strike[rows], side[rows], maturity[rows]))]
    strike_step = np.diff(strike[rows])
    neighbours = (np.diff(maturity[rows]) == 0) & (np.diff(side[rows]) == 0) & (strike_step > 0)
    return np.diff(mid[rows])[neighbours] / strike_step[neighbours]


def side_by_slope(prices: Prices) -> float:
    """1 if prices fall with the strike as calls do, -1 if they rise as puts do, and 0 if unclear."""
    slopes = strike_slopes(prices)
    falling = (slopes < 0).sum()
    rising = (slopes > 0).sum()
    agreeing = max(falling, rising)
    if agreeing < _MIN_AGREEING_SLOPES or min(falling, rising) > _MAX_CONTRARY_SLOPES * agreeing:
        return 0.0
    return 1.0 if falling > rising else -1.0
