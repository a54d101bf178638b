"""Choose one quote per strike and expiry, and express it as a unit price."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmotvol._base.arrays import sorted_rows
from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market import black
from mmotvol.market.curves import Curves, risky_share
from mmotvol.market.quotes.rows import IDLE_IF_CONTRADICTED, IDLE_IF_IN_THE_MONEY, Rows
from mmotvol.market.units import (
    forward_moneyness,
    level_moneyness,
    to_black_stds,
    to_level_stds,
    unit_options,
)

_ROUNDING = 1e-10
"""A time value below this share of the intrinsic value is taken for rounding in the price or the forward."""
_SMALLEST_PRICE = 1e-200
"""A unit price below this is too near underflow to give back a vol."""
_SPREAD_DECIMALS = 12
"""Spreads that agree to this many decimals tie, so that rounding does not choose among duplicates."""
_STUB_ASK_OVER_BID = 4.0
"""A stub's ask is over this many times its bid. Among sound quotes, only the cheapest are so wide."""
_STUB_MID_OVER_BID_VOL = 1.3
"""A stub's mid vol is also over this many times its bid vol, which a sound cheap quote's is not."""


@dataclass(frozen=True, eq=False)
class Targets:
    """What is fitted, in unit prices, sorted by and unique on (maturity, log_moneyness).

    ``lower`` and ``upper`` equal ``price`` where there is no spread, and ``std`` is the total standard
    deviation of a lognormal level that gives ``price``.
    """

    maturity: Floats
    log_moneyness: Floats
    price: Floats
    lower: Floats
    upper: Floats
    std: Floats
    weight: Floats

    def __len__(self) -> int:
        return len(self.price)

    @cached_property
    def has_mid(self) -> Bools:
        """Which targets have a mid that locates the smile. One without a bid, or a stub, only bounds it."""
        has_mid = self.lower > 0
        wide = np.flatnonzero(has_mid & (self.upper > _STUB_ASK_OVER_BID * self.lower))
        at_lower_vol = black.unit_price(self.log_moneyness[wide], self.std[wide] / _STUB_MID_OVER_BID_VOL)
        has_mid[wide] = self.lower[wide] > at_lower_vol
        return has_mid

    def take(self, which: Bools | Ints | slice) -> "Targets":
        """The targets picked by a mask, positions or a slice."""
        return Targets(*(getattr(self, field.name)[which] for field in fields(self)))


def as_black(targets: Targets, curves: Curves) -> Targets:
    """From options on the level to the same options on spot / forward."""
    k = forward_moneyness(curves, targets.maturity, targets.log_moneyness)
    stds = to_black_stds(curves, targets.maturity, targets.log_moneyness, targets.std)
    return _rescaled(targets, k, stds, risky_share(curves, targets.maturity))


def as_level(targets: Targets, curves: Curves) -> Targets:
    """The inverse of ``as_black``."""
    k = level_moneyness(curves, targets.maturity, targets.log_moneyness)
    stds = to_level_stds(curves, targets.maturity, k, targets.std)
    return _rescaled(targets, k, stds, 1 / risky_share(curves, targets.maturity))


def _rescaled(targets: Targets, log_moneyness: Floats, stds: Floats, factors: Floats) -> Targets:
    prices = {name: factors * getattr(targets, name) for name in ("price", "lower", "upper")}
    return replace(targets, log_moneyness=log_moneyness, std=stds, **prices)


class _UnitQuotes(NamedTuple):
    """Every row as an out-of-the-money unit price. ``std`` is NaN until it is known.

    ``from_vol`` marks the rows quoted as vols, and a time value below ``rounding`` counts as none.
    ``by_parity`` marks the rows that are in the money against the forward. ``in_the_money`` marks those that
    give way to their twin: an American price is judged against the spot, so that the twin with the smaller
    exercise premium is fitted.
    """

    log_moneyness: Floats
    price: Floats
    lower: Floats
    upper: Floats
    std: Floats
    rounding: Floats
    from_vol: Bools
    by_parity: Bools
    in_the_money: Bools


def select_targets(rows: Rows, curves: Curves) -> tuple[Targets, Ints]:
    """The targets and the row behind each. Fills in the side and the prices of vol quotes."""
    quotes = _in_unit_prices(rows, curves)
    rows.drop(rows.strike <= curves.escrow(rows.times)[rows.expiry], "no time value")
    _drop_outside_bounds(rows, quotes)
    bid_at_intrinsic = quotes.by_parity & (quotes.lower <= quotes.rounding)
    rows.drop(bid_at_intrinsic & ~quotes.in_the_money, "no time value")  # Its twin serves instead.
    chosen = _keep_one_per_strike(rows, quotes)
    rows.drop(quotes.in_the_money & (rows.idle_days > IDLE_IF_IN_THE_MONEY), "stale")
    rows.drop(bid_at_intrinsic | rows.uninformative, "no time value")
    chosen = chosen[rows.alive[chosen]]

    from_price = chosen[np.isnan(quotes.std[chosen])]
    if len(from_price):
        quotes.std[from_price] = black.implied_std(quotes.log_moneyness[from_price], quotes.price[from_price])
    rows.drop(chosen[~(quotes.std[chosen] > 0)], "outside bounds")
    rows.require_some()
    chosen = chosen[rows.alive[chosen]]

    targets = Targets(
        maturity=rows.maturity[chosen],
        log_moneyness=quotes.log_moneyness[chosen],
        price=quotes.price[chosen],
        lower=quotes.lower[chosen],
        upper=quotes.upper[chosen],
        std=quotes.std[chosen],
        weight=rows.weight[chosen],
    )
    return targets, chosen


def _in_unit_prices(rows: Rows, curves: Curves) -> _UnitQuotes:
    """Convert by parity, and write the side and the prices of vol quotes into ``rows``."""
    maturity = rows.times[rows.expiry]
    strike = np.where(rows.expiry >= 0, rows.strike, np.nan)
    out_of_the_money_side = np.where(strike >= curves.forward(maturity), 1.0, -1.0)
    rows.side = np.where(rows.side == 0, out_of_the_money_side, rows.side)
    share = risky_share(curves, maturity)
    with np.errstate(all="ignore"):  # Rows that were set aside can hold anything.
        options = unit_options(curves, maturity, strike, rows.side > 0)
        k = options.log_moneyness
        forward_k = forward_moneyness(curves, maturity, k)

        def from_vols(vols: Floats, which: Bools) -> Floats:
            return black.unit_price(forward_k[which], vols[which] * np.sqrt(maturity[which])) / share[which]

        std = rows.vol * np.sqrt(maturity)
        price = options.unit_prices(rows.price)
        bid = options.unit_prices(rows.bid)
        ask = options.unit_prices(rows.ask)
        from_vol = np.isfinite(std + k)
        price[from_vol] = from_vols(rows.vol, from_vol)
        # A spread in vol becomes the spread of its two prices, and like any other has its mid in price.
        has_spread = from_vol & (rows.bid_vol < rows.ask_vol)
        bid[has_spread] = from_vols(rows.bid_vol, has_spread)
        ask[has_spread] = from_vols(rows.ask_vol, has_spread)
        bid[has_spread & (rows.bid_vol == 0)] = 0.0
        price[has_spread] = (bid[has_spread] + ask[has_spread]) / 2
        std[has_spread | (share < 1)] = np.nan
        rows.bid = np.where(has_spread, options.prices(bid), rows.bid)
        rows.ask = np.where(has_spread, options.prices(ask), rows.ask)
        rows.price = np.where(from_vol, options.prices(price), rows.price)
    by_parity = rows.side != out_of_the_money_side
    is_exercised_at_spot = rows.american & ~from_vol & (not curves.is_future)
    return _UnitQuotes(
        log_moneyness=k,
        price=price,
        lower=np.where(np.isnan(bid), price, bid),
        upper=np.where(np.isnan(ask), price, ask),
        std=std,
        rounding=np.where(from_vol, 0.0, _ROUNDING * options.intrinsic),
        from_vol=from_vol,
        by_parity=by_parity,
        in_the_money=np.where(is_exercised_at_spot, (rows.side > 0) != (strike >= curves.spot), by_parity),
    )


def _drop_outside_bounds(rows: Rows, quotes: _UnitQuotes) -> None:
    """An option is worth more than its intrinsic value, and less than the forward (call) or strike (put)."""
    with np.errstate(all="ignore"):
        upper_bound = np.exp(np.minimum(quotes.log_moneyness, 0))
    outside = (quotes.upper < -quotes.rounding) | (quotes.price >= upper_bound)
    rows.drop(outside & (rows.idle_days > IDLE_IF_CONTRADICTED), "stale")
    rows.drop(outside, "outside bounds")
    not_by_parity = quotes.from_vol | ~quotes.by_parity
    rows.drop(not_by_parity & (quotes.price < _SMALLEST_PRICE), "no time value")


def _keep_one_per_strike(rows: Rows, quotes: _UnitQuotes) -> Ints:
    """At each strike keep the out-of-the-money quote; of duplicates the tightest, cheapest, heaviest.

    Returns the rows that were in use before, in order of expiry and strike.
    """
    k = quotes.log_moneyness
    in_the_money = quotes.in_the_money
    with np.errstate(all="ignore"):  # Rows that were set aside can hold anything.
        spread = np.round(quotes.upper - quotes.lower, _SPREAD_DECIMALS)
    keys = (rows.expiry, k, in_the_money.astype(int))
    i = sorted_rows(np.flatnonzero(rows.alive), keys, tie_breakers=(spread, quotes.price, -rows.weight))
    earlier = i[:-1]
    later = i[1:]
    same_strike = (np.diff(rows.expiry[i]) == 0) & (np.diff(k[i]) == 0)
    same_side = in_the_money[later] == in_the_money[earlier]
    rows.drop(later[same_strike & same_side], "duplicate")
    rows.drop(later[same_strike], "in the money")
    return i
