"""Deribit quotes its inverse options in the coin, against each expiry's future."""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.market.errors import QuoteError
from mmotvol.market.forwards.parity import Pairs, fit_forward
from mmotvol.market.forwards.term_structure import smooth_term_structure


def in_dollars(quotes: pd.DataFrame) -> pd.DataFrame:
    """Prices in the strike's currency by Deribit's own convention: times the future, undiscounted."""
    if "spot" in quotes and "forward" not in quotes:  # the "underlying price" is the future's
        quotes = quotes.rename(columns={"spot": "forward"})
    prices = [name for name in ("bid", "ask", "price") if name in quotes]
    if prices and quotes[prices[-1]].quantile(0.95) < min(5.0, 0.002 * quotes["strike"].median()):
        future = _futures(quotes, prices)
        quotes = quotes.assign(**{name: quotes[name] * future for name in prices}, forward=future)
    elif "forward" in quotes:
        quotes = quotes.assign(forward=quotes.groupby("maturity")["forward"].transform("median"))
    return quotes.assign(discount=1.0)


def _futures(quotes: pd.DataFrame, prices: list[str]) -> Floats:
    """Each row's future. The file's own can lag the order book, so parity corrects it where it can."""
    live = quotes[quotes["maturity"] > 0]
    times = np.unique(live["maturity"])
    fits = [_by_parity(live[live["maturity"] == t], prices) for t in times]
    implied, errors = np.array(fits).reshape(-1, 2).T
    own = live.groupby("maturity")["forward"].median().dropna() if "forward" in live else pd.Series()
    known = np.isfinite(errors)
    if len(own):
        prior = np.interp(times, own.index.to_numpy(), own.to_numpy())
    elif known.any():
        prior = np.full(len(times), implied[known][0])
    else:
        raise QuoteError(
            "The prices are in coin, but no unexpired option has an underlying price to convert them with, "
            "or both a call and a put. Check valuation_date, or pass columns={'forward': HEADER}."
        )
    shift = smooth_term_structure(times, np.log(implied / prior), errors, start_error=0.01, jitter=0.004)
    return np.interp(quotes["maturity"], times, prior * np.exp(shift))


def _by_parity(expiry: pd.DataFrame, prices: list[str]) -> tuple[float, float]:
    """The future and its relative error. In coin, call - put = 1 - strike / future."""
    low = expiry[prices[0]]
    high = expiry[prices[:2][-1]]
    quoted = expiry.assign(mid=(low + high) / 2, half=(high - low) / 2)[(low > 0) & (high >= low)]
    quoted = quoted.sort_values(["strike", "half", "mid"]).drop_duplicates(["strike", "option_type"])
    calls, puts = (quoted[quoted["option_type"] == side] for side in ("call", "put"))
    pairs = calls.merge(puts, on="strike").query("mid_x - mid_y < 0.95")
    if pairs.empty:
        return np.nan, np.inf
    strike = pairs["strike"].to_numpy()
    future = strike / (1 - pairs["mid_x"] + pairs["mid_y"]).to_numpy()
    half = np.maximum(np.hypot(pairs["half_x"].to_numpy(), pairs["half_y"].to_numpy()), 1e-11)
    return fit_forward(Pairs(strike, future - strike, half * future**2 / strike), 1.0)
