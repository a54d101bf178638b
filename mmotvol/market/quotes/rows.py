"""The working copy of the quotes: plain arrays, and the reason why each row was set aside."""

import copy
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market.dates.years import SECOND
from mmotvol.market.errors import QuoteError
from mmotvol.market.limits import MAX_EXPIRIES

USED = "used"

# Days without a trade after which a quote is stale. They are judgements: the more reason there is to
# doubt a quote, the fewer days it takes.
IDLE_IF_CONTRADICTED = 5
"""For a quote that others contradict. It exceeds a long weekend, so the last session is never stale."""
IDLE_IF_IN_THE_MONEY = 30
"""For a quote in the money, which moves with the spot, so that a lag soon swamps its small time value."""
IDLE_ALWAYS = 365
"""For any quote. Far strikes can be quoted well for months without a trade, so age alone must be extreme."""

_SAME_EXPIRY = 1.5 * SECOND
"""Joins maturities that were stamped a second apart, with half a second to spare for rounding."""


def starts_an_expiry(maturities: Floats) -> Bools:
    """Which of some rising, distinct maturities are more than about a second after the one before."""
    return np.append(True, np.diff(maturities) > _SAME_EXPIRY)


@dataclass
class Rows:
    """One entry per input row. A row has a spread, or else a price, or else a vol; the rest is NaN.

    ``side`` is 1 for a call, -1 for a put and 0 where it is not stated. In a row with a spread, ``price`` or
    ``vol`` is its mid. ``expiry`` indexes ``times``, and is -1 where a row has no future maturity.
    ``idle_days`` is the time since a row last traded, and ``uninformative`` marks American quotes at their
    exercise value. ``alive`` marks the rows that are still in use, and ``status`` says why the others are
    not.
    """

    index: pd.Index
    maturity: Floats
    strike: Floats
    side: Floats
    bid: Floats
    ask: Floats
    price: Floats
    vol: Floats
    forward: Floats
    discount: Floats
    weight: Floats
    american: Bools
    bid_vol: Floats
    ask_vol: Floats
    idle_days: Floats = field(init=False)
    uninformative: Bools = field(init=False)
    alive: Bools = field(init=False)
    status: NDArray[np.object_] = field(init=False)
    times: Floats = field(init=False)
    expiry: Ints = field(init=False)

    def __post_init__(self) -> None:
        self.idle_days = np.zeros(len(self.index))
        self.uninformative = np.zeros(len(self.index), bool)
        self.alive = np.ones(len(self.index), bool)
        self.status = np.empty(len(self.index), object)
        self.status[:] = USED

    @property
    def spread(self) -> Floats:
        """Ask less bid; 0 for a row without a spread."""
        return np.nan_to_num(self.ask - self.bid)

    @property
    def expiries_in_use(self) -> Ints:
        """The positions in ``times`` of the expiries that still have a quote."""
        return np.unique(self.expiry[self.alive])

    def copy(self) -> "Rows":
        """Rows that can be set aside, or given new arrays, without changing these."""
        other = copy.copy(self)
        other.alive = self.alive.copy()
        other.status = self.status.copy()
        return other

    def drop(self, rows: Bools | Ints, reason: str) -> None:
        """Set rows aside, by mask or by position. A row keeps the first reason it was given."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if len(rows):
            self.status[rows[self.alive[rows]]] = reason
            self.alive[rows] = False

    def require_some(self) -> None:
        """Raise, with a count of the reasons, if every row has been set aside."""
        if not self.alive.any():
            reasons, counts = np.unique(self.status, return_counts=True)
            summary = ", ".join(f"{n:,} {reason!r}" for reason, n in zip(reasons, counts, strict=True))
            raise QuoteError(
                f"None of the quotes can be used: {summary}. Check the valuation date, and that "
                "strikes, prices and forwards are in the same units."
            )

    def group_expiries(self) -> None:
        """Make maturities within about a second of each other one expiry, at the earliest of them."""
        distinct = np.unique(self.maturity[self.alive])
        first = starts_an_expiry(distinct)
        self.times = distinct[first]
        if len(self.times) > MAX_EXPIRIES:
            raise QuoteError(
                f"Column 'maturity' has {len(self.times):,} distinct expiries; the limit is "
                f"{MAX_EXPIRIES:,}. Keep one snapshot, and give the rows of an expiry one maturity."
            )
        latest = distinct[np.append(first[1:], True)]
        expiry = np.searchsorted(self.times, self.maturity, side="right") - 1
        known = (expiry >= 0) & (self.maturity <= latest[expiry])
        self.expiry = np.where(known, expiry, -1)
        self.maturity = np.where(known, self.times[expiry], self.maturity)
