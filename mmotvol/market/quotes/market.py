"""Prepared quotes: what cleaning hands to the calibration."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market.black import implied_std
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves
from mmotvol.market.quotes.targets import Targets, as_black
from mmotvol.market.units import unit_options

CONTRADICTED = ("stale", "outlier", "arbitrage")
"""The statuses of quotes that may have been set aside for contradicting the others."""


@dataclass(frozen=True, eq=False)
class Market:
    """Prepared quotes. ``index`` and every array have one entry per input row.

    ``status`` is "used" or the reason why not. ``bid``, ``ask`` and ``price`` (the mid, if there is a spread)
    are discounted European prices, NaN where unknown; ``exercise_premium`` is what was taken off an American
    quote to get them. ``target`` indexes ``targets``, and is -1 for a row not used. ``expiries`` says how
    each forward and discount was found; it is None if a release did not record that. ``events`` is the table
    of the ``clock``'s events, or None if there are none. The ``underlying``'s name and the rows' ``symbols``
    are None unless the quotes gave them.
    """

    curves: Curves
    valuation_date: pd.Timestamp | None
    index: pd.Index
    status: NDArray[np.str_]
    maturity: Floats
    strike: Floats
    is_call: Bools
    bid: Floats
    ask: Floats
    price: Floats
    exercise_premium: Floats
    target: Ints
    targets: Targets
    expiries: pd.DataFrame | None = None
    clock: Clock = field(default_factory=Clock)
    events: pd.DataFrame | None = None
    underlying: str | None = None
    symbols: pd.Index | None = None

    @property
    def target_rows(self) -> Ints:
        """The input row behind each target."""
        rows = np.flatnonzero(self.target >= 0)
        return rows[np.argsort(self.target[rows])]

    @property
    def clocked_targets(self) -> Targets:
        """The targets with their maturities in variance time."""
        return replace(self.targets, maturity=self.clock.variance_time(self.targets.maturity))

    @property
    def black_targets(self) -> Targets:
        """The targets as options on spot / forward, whose stds are Black's."""
        return as_black(self.targets, self.curves)


def with_premium(market: Market, premium: Floats) -> Market:
    """The market with these exercise premiums in place of its own, on the same curves and with the same rows.

    A target that would be left without a vol keeps the premium that it had.
    """
    rows = market.target_rows
    old = market.targets
    options = unit_options(market.curves, old.maturity, market.strike[rows], market.is_call[rows])
    _, _, price = _moved_quotes(market, premium)
    is_stuck = ~(implied_std(old.log_moneyness, options.unit_prices(price[rows]), near=old.std) > 0)
    premium = premium.copy()
    premium[rows[is_stuck]] = market.exercise_premium[rows[is_stuck]]

    bid, ask, price = _moved_quotes(market, premium)
    mid = old.price + (price - market.price)[rows] / options.unit
    moved_bid, moved_ask = (bid - market.bid)[rows] / options.unit, (ask - market.ask)[rows] / options.unit
    targets = replace(
        old,
        price=mid,
        lower=np.where(np.isnan(moved_bid), mid, np.where(bid[rows] > 0, old.lower + moved_bid, 0.0)),
        upper=np.where(np.isnan(moved_ask), mid, old.upper + moved_ask),
        std=implied_std(old.log_moneyness, mid, near=old.std),
    )
    return replace(market, bid=bid, ask=ask, price=price, exercise_premium=premium, targets=targets)


def _moved_quotes(market: Market, premium: Floats) -> tuple[Floats, Floats, Floats]:
    """The European bids, asks and prices under other premiums. A bid of 0 stays."""
    rises = market.exercise_premium - premium
    bid = np.maximum(market.bid + (market.bid > 0) * rises, 0.0)
    ask = market.ask + rises
    return bid, ask, np.where(np.isnan(bid), market.price + rises, (bid + ask) / 2)
