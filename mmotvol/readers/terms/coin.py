"""Prices in the coin, as those of inverse options are, and their value in the strike's currency.

In coin, a price is the cash price over the future. A call is then worth at most 1, prices move by at most
1 / future per unit of strike, and call - put = 1 - strike / future. The thresholds are judgements.
"""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.dates.calendars import CRYPTO
from mmotvol.market.errors import QuoteError, warn
from mmotvol.market.forwards.parity import Pairs, fit_forward
from mmotvol.market.forwards.term_structure import smooth_term_structure
from mmotvol.readers.listing import Listing
from mmotvol.readers.terms.prices import Prices, Twins, parity_line, twins

_COINS = {"BTC", "XBT", "ETH"}
"""The coins with inverse options. They cost so much that cash prices could not all be small."""
_DEAR_QUANTILE = 0.95
"""The dear options tell coins from dollars, since cheap ones are small in both; the dearest may be stray."""
_MAX_PUT_IN_COIN = 5.0
"""A put reaches five coins only at a strike of about six futures."""
_MAX_SLOPE_IN_COIN = 2.5
"""The cap on strike * d(price) / d(strike): in coin at most strike / future, in cash about strike / 2."""
_MIN_STRIKE = 10.0
"""The least median strike at which prices alone can show coin. Nearer to 1, coin and cash look alike."""
_PARITY_TOLERANCE = 0.25
"""How far parity's intercept may be from 1: ample for stale quotes, as in cash it is the forward."""
_LAG_OF_FUTURE = 0.01
"""The relative error expected of the file's own future: about twice the 0.6% lag that a real file shows."""
_DRIFT_OF_LAG = 0.004
"""How far that error wanders over a year of expiries. With more, neighbours help less."""
_MAX_CALL_LESS_PUT = 0.95
"""Parity divides by 1 - (call - put), so a pair nearer to 1 would magnify its errors too much."""


def is_in_coin(listing: Listing, prices: Prices) -> bool:
    """Whether prices are in coin: by the symbols if the prices allow it, or by the prices with a warning."""
    if listing.exchange not in (CRYPTO, None):
        return False
    prices = prices.take((prices.mid > 0) & (prices.strike > 0) & (prices.side != 0))
    if not len(prices.side) or _is_named_cash(listing):
        return False
    ceiling = np.where(prices.side > 0, 1.0, _MAX_PUT_IN_COIN)
    if not np.quantile(prices.mid / ceiling, _DEAR_QUANTILE) <= 1 or _is_steep_as_cash(prices):
        return False
    if listing.exchange == CRYPTO:
        return True
    has_parity_in_coin = abs(parity_line(prices)[1] - 1) < _PARITY_TOLERANCE
    has_a_sign = _COINS & set(listing.roots) or "index_price" in listing or has_parity_in_coin
    if np.median(prices.strike) < _MIN_STRIKE or not has_a_sign:
        return False
    warn(
        "The prices are far too small for their strikes, so they are read as in coin, as Deribit's are: "
        "times each expiry's future, undiscounted, with plain expiry dates at 08:00 UTC. To say so, pass "
        "exchange='Deribit'. Otherwise give them in the strike's currency."
    )
    return True


def _is_named_cash(listing: Listing) -> bool:
    """Bybit names its cash options as Deribit names its inverse ones, but has its own header for the bid."""
    paid_in = set(listing.symbols["paid_in"])
    if {"cash", "coin"} <= paid_in:
        raise QuoteError("The file has options priced in coin and others priced in cash. Keep one kind.")
    return "cash" in paid_in or listing.key("bid") == "bid1price"


def _is_steep_as_cash(prices: Prices) -> bool:
    """Whether prices move too much with the strike to be in coin, measured across each whole series."""
    groups = pd.DataFrame({"strike": prices.strike, "mid": prices.mid}).groupby(
        [prices.maturity, prices.side]
    )
    spans = groups.max() - groups.min()
    slopes = spans["mid"] / spans["strike"].where(spans["strike"] > 0) * groups.median()["strike"]
    return bool(slopes.notna().any() and slopes.median() > _MAX_SLOPE_IN_COIN)


def in_cash(quotes: pd.DataFrame, *, in_coin: bool, index_price: Floats) -> pd.DataFrame:
    """A crypto exchange's quotes by Deribit's convention: a price in coin times the future, undiscounted."""
    if "spot" in quotes and "forward" not in quotes:  # The "underlying price" is the future's.
        quotes = quotes.rename(columns={"spot": "forward"})
    if in_coin:
        future = _futures(quotes, index_price)
        converted = {name: quotes[name] * future for name in ("bid", "ask", "price") if name in quotes}
        quotes = quotes.assign(**converted, forward=future)
    elif "forward" in quotes:
        quotes = quotes.assign(forward=quotes.groupby("maturity")["forward"].transform("median"))
    return quotes.assign(discount=1.0)


def _futures(quotes: pd.DataFrame, index_price: Floats) -> Floats:
    """Each row's future. The file's own can lag the order book, so parity corrects it where it can."""
    live = quotes[quotes["maturity"] > 0]
    times = np.unique(live["maturity"])
    found = {expiry.calls.maturity[0]: _future_by_parity(expiry) for expiry in twins(Prices.of(live))}
    implied, errors = np.reshape([found.get(t, (np.nan, np.inf)) for t in times], (-1, 2)).T
    stated = live.groupby("maturity")["forward"].median().dropna() if "forward" in live else pd.Series()
    if len(stated):
        prior = np.interp(times, stated.index.to_numpy(), stated.to_numpy())
    elif np.isfinite(errors).any():
        prior = np.full(len(times), implied[np.isfinite(errors)][0])
    elif len(times) and (index_price > 0).any():
        prior = np.full(len(times), np.median(index_price[index_price > 0]))
        warn(
            "The prices are in coin, and neither a column nor parity gives the futures, so the index price "
            "stands for them. Pass columns={'forward': HEADER}, or keep both calls and puts."
        )
    else:
        raise QuoteError(
            "The prices are in coin, but no unexpired option has an underlying price to convert them with, "
            "or both a call and a put. Check valuation_date, or pass spot or columns={'forward': HEADER}."
        )
    log_correction = smooth_term_structure(
        times, np.log(implied / prior), errors, start_error=_LAG_OF_FUTURE, jitter=_DRIFT_OF_LAG
    ).values
    return np.interp(quotes["maturity"], times, prior * np.exp(log_correction))


def _future_by_parity(expiry: Twins) -> tuple[float, float]:
    """The future and its relative error."""
    usable = expiry.call_less_put < _MAX_CALL_LESS_PUT
    if not usable.any():
        return np.nan, np.inf
    strike = expiry.strike[usable]
    future = strike / (1 - expiry.call_less_put[usable])
    call_half_spread, put_half_spread = (
        future**2 / strike * (side.ask - side.bid)[usable] / 2 for side in expiry
    )
    found = fit_forward(Pairs(strike, future - strike, call_half_spread, put_half_spread), discount=1.0)
    return found.value, found.error
