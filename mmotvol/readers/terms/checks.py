"""Hold the prices against what a vendor has worked out from them. The thresholds are judgements."""

import numpy as np
import pandas as pd

from mmotvol._base.times import by_expiry
from mmotvol.market.black import unit_price
from mmotvol.market.errors import QuoteError
from mmotvol.readers.listing import Listing
from mmotvol.readers.terms.prices import Prices, twins
from mmotvol.readers.terms.quoted import own_vols

_SHORTEST_MATURITY = 2 / 365
"""Nearer to expiry, vendors count time in their own ways."""
_LOWEST_LIKELY_VOL = 0.04
"""A vendor's vol below this is more often a placeholder for a failed inversion."""
_HIGHEST_LIKELY_VOL = 3.0
"""A vendor's vol above this is also more often a placeholder than a real vol."""
_MIN_ROWS = 5
"""The fewest rows to check. Their median stands with two of them stale."""
_WRONG_PRICE = 3.0
"""A factor that no model or stale quote explains near the money, while another unit is 10 or more."""
_NEAREST_TWINS = 3
"""The pairs nearest a vendor's forward that test it: enough to outvote a stale one."""
_MAX_INTEREST = 0.1
"""The highest yearly rate by which call - put may differ from forward - strike."""


def check_own_vols(listing: Listing, prices: Prices, spot: float | None) -> None:
    """Refuse prices that are nowhere near those of the file's own vols, within a std of the money."""
    if "implied_vol" not in listing and "ask_vol" not in listing:
        return
    few = prices.of_few_expiries
    vol = own_vols(listing.take(few))
    prices = prices.take(few)
    usable = (prices.maturity > _SHORTEST_MATURITY) & (prices.bid > 0) & (prices.strike > 0)
    usable &= (vol > _LOWEST_LIKELY_VOL) & (vol < _HIGHEST_LIKELY_VOL) & (prices.ask > 0)
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(prices.maturity[rows], kind="stable")]
    prices = prices.take(rows)
    forward = np.full(len(rows), np.nan)
    for at in by_expiry(prices.maturity):
        forward[at] = _money(prices.take(at), spot)
    k = np.log(prices.strike / forward)
    std = vol[rows] * np.sqrt(prices.maturity)
    near = (prices.side * k >= 0) & (np.abs(k) < std)
    if near.sum() < _MIN_ROWS:
        return
    ratio = np.median(prices.mid[near] / forward[near] / unit_price(k[near], std[near]))
    if not 1 / _WRONG_PRICE < ratio < _WRONG_PRICE:
        raise QuoteError(
            f"The prices are about {ratio:.2g} times those of the file's own vols. Check valuation_date, "
            "expiry and maturity_unit, and for prices in coin pass exchange='Deribit'. To use only the "
            "prices, pass columns={'implied_vol': None, 'ask_vol': None}."
        )


def _money(expiry: Prices, spot: float | None) -> float:
    """Roughly the forward, which lies between strike - put and strike + call."""
    bound = expiry.strike + expiry.side * expiry.mid
    calls = bound[expiry.side > 0]
    puts = bound[expiry.side < 0]
    money = (calls.min() + puts.max()) / 2 if len(calls) and len(puts) else spot or np.nan
    return money if money > 0 else np.nan


def without_wrong_forward(listing: Listing, quotes: pd.DataFrame) -> pd.DataFrame:
    """A vendor's forward goes if the twins nearest to it break parity. A file in the schema keeps its own."""
    if "forward" not in quotes or all(map(listing.has_schema_header, ("forward", "maturity"))):
        return quotes
    prices = Prices.of(quotes)
    forward = quotes["forward"].to_numpy()
    for expiry in twins(prices):
        calls, puts = expiry
        stated = forward[(prices.maturity == calls.maturity[0]) & (forward > 0)]
        if len(stated) and calls.maturity[0] > 0:
            distance = np.median(stated) - expiry.strike
            room = (calls.ask - calls.bid + puts.ask - puts.bid) / 2
            room += _MAX_INTEREST * calls.maturity * np.abs(distance)
            is_missed = np.abs(expiry.call_less_put - distance) > room
            if is_missed[np.argsort(np.abs(distance))[:_NEAREST_TWINS]].mean() > 0.5:
                return quotes.drop(columns="forward")
    return quotes
