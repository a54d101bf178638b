"""Choose one quote per strike and expiry, and express it as a unit price."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from mmotvol._base.arrays import sorted_rows
from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market import black
from mmotvol.market.curves import Curves
from mmotvol.market.quotes.rows import IDLE_IF_CONTRADICTED, IDLE_IF_IN_THE_MONEY, Rows

_ROUNDING = 1e-10
"""A time value below this share of the intrinsic value is taken for rounding in the price or the forward."""
_SMALLEST_PRICE = 1e-200
"""A unit price below this is too near underflow to give back a vol."""
_SPREAD_DECIMALS = 12
"""Spreads that agree to this many decimals tie, so that rounding does not choose among duplicates."""


@dataclass(frozen=True, eq=False)
class Targets:
    """What is fitted, in unit prices, sorted by and unique on (maturity, log_moneyness).

    ``lower`` and ``upper`` equal ``price`` where there is no spread, and ``std`` is the Black total
    standard deviation of ``price``.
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

    def take(self, which: Bools | Ints | slice) -> "Targets":
        """The targets picked by a mask, positions or a slice."""
        return Targets(*(getattr(self, field.name)[which] for field in fields(self)))


class _UnitQuotes(NamedTuple):
    """Every row as an out-of-the-money unit price. ``std`` is NaN until it is known.

    ``from_vol`` marks the rows quoted as vols, and a time value below ``rounding`` counts as none.
    """

    log_moneyness: Floats
    price: Floats
    lower: Floats
    upper: Floats
    std: Floats
    rounding: Floats
    from_vol: Bools
    in_the_money: Bools


def select_targets(rows: Rows, curves: Curves) -> tuple[Targets, Ints]:
    """The targets and the row behind each. Fills in the side and the prices of vol quotes."""
    quotes = _in_unit_prices(rows, curves)
    _drop_outside_bounds(rows, quotes)
    chosen = _keep_one_per_strike(rows, quotes)
    rows.drop(quotes.in_the_money & (rows.idle_days > IDLE_IF_IN_THE_MONEY), "stale")
    bid_at_intrinsic = quotes.in_the_money & (quotes.lower <= quotes.rounding)
    rows.drop(bid_at_intrinsic | rows.uninformative, "no time value")
    chosen = chosen[rows.alive[chosen]]

    from_price = chosen[np.isnan(quotes.std[chosen])]
    if len(from_price):
        quotes.std[from_price] = black.quick_std(quotes.log_moneyness[from_price], quotes.price[from_price])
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
    forward = np.where(rows.expiry >= 0, curves.forward(rows.times)[rows.expiry], np.nan)
    discounted_forward = forward * curves.discount(rows.times)[rows.expiry]
    with np.errstate(all="ignore"):  # Rows that were set aside can hold anything.
        k = np.log(rows.strike / forward)
        std = rows.vol * np.sqrt(rows.maturity)
        out_of_the_money_side = np.where(k >= 0, 1.0, -1.0)
        rows.side = np.where(rows.side == 0, out_of_the_money_side, rows.side)
        intrinsic = black.intrinsic(k, rows.side > 0)
        price = rows.price / discounted_forward - intrinsic
        bid = rows.bid / discounted_forward - intrinsic
        ask = rows.ask / discounted_forward - intrinsic
        from_vol = np.isfinite(std + k)
        price[from_vol] = black.unit_price(k[from_vol], std[from_vol])
        # A spread in vol becomes the spread of its two prices, and like any other has its mid in price.
        has_spread = from_vol & (rows.bid_vol < rows.ask_vol)
        for unit, vol in ((bid, rows.bid_vol), (ask, rows.ask_vol)):
            unit[has_spread] = black.unit_price(
                k[has_spread], vol[has_spread] * np.sqrt(rows.maturity[has_spread])
            )
        bid[has_spread & (rows.bid_vol == 0)] = 0.0
        price[has_spread] = (bid[has_spread] + ask[has_spread]) / 2
        std[has_spread] = np.nan
        rows.bid = np.where(has_spread, (bid + intrinsic) * discounted_forward, rows.bid)
        rows.ask = np.where(has_spread, (ask + intrinsic) * discounted_forward, rows.ask)
        rows.price = np.where(from_vol, (price + intrinsic) * discounted_forward, rows.price)
    return _UnitQuotes(
        log_moneyness=k,
        price=price,
        lower=np.where(np.isnan(bid), price, bid),
        upper=np.where(np.isnan(ask), price, ask),
        std=std,
        rounding=np.where(from_vol, 0.0, _ROUNDING * intrinsic),
        from_vol=from_vol,
        in_the_money=rows.side != out_of_the_money_side,
    )


def _drop_outside_bounds(rows: Rows, quotes: _UnitQuotes) -> None:
    """An option is worth more than its intrinsic value, and less than the forward (call) or strike (put)."""
    with np.errstate(all="ignore"):
        upper_bound = np.exp(np.minimum(quotes.log_moneyness, 0))
    outside = (quotes.upper < -quotes.rounding) | (quotes.price >= upper_bound)
    rows.drop(outside & (rows.idle_days > IDLE_IF_CONTRADICTED), "stale")
    rows.drop(outside, "outside bounds")
    not_by_parity = quotes.from_vol | ~quotes.in_the_money
    rows.drop(not_by_parity & (quotes.price < _SMALLEST_PRICE), "no time value")


def _keep_one_per_strike(rows: Rows, quotes: _UnitQuotes) -> Ints:
    """Keep the out-of-the-money quote, then the tightest, the cheapest and the heaviest.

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
