"""Deribit quotes its inverse options in the coin, against each expiry's future."""

import numpy as np
import pandas as pd

from mmotvol.market.errors import QuoteError


def in_dollars(quotes: pd.DataFrame) -> pd.DataFrame:
    """Prices in the strike's currency by Deribit's own convention: times the future, undiscounted."""
    if "spot" in quotes and "forward" not in quotes:  # the "underlying price" is the future's
        quotes = quotes.rename(columns={"spot": "forward"})
    prices = [name for name in ("bid", "ask", "price") if name in quotes]
    if prices and quotes[prices[-1]].quantile(0.95) < min(5.0, 0.002 * quotes["strike"].median()):
        if "forward" not in quotes:
            quotes = quotes.assign(forward=_future_by_parity(quotes, prices))
        future = quotes.groupby("maturity")["forward"].transform("median")
        quotes = quotes.assign(**{name: quotes[name] * future for name in prices}, forward=future)
    return quotes.assign(discount=1.0)


def _future_by_parity(quotes: pd.DataFrame, prices: list[str]) -> pd.Series:
    """In coin, call - put = 1 - strike / future."""
    mids = quotes.assign(mid=quotes[prices].mean(axis=1, skipna=False))
    pairs = mids.pivot_table("mid", ["maturity", "strike"], "option_type").reindex(columns=["call", "put"])
    gap = (pairs["call"] - pairs["put"]).dropna()
    if gap.empty:
        raise QuoteError(
            "The prices are in coin, but there is no underlying price to convert them with and no strike "
            "has both a call and a put. Pass columns={'forward': HEADER}."
        )
    futures = (gap.index.get_level_values("strike").to_numpy() / (1 - gap)).groupby("maturity").median()
    values = np.interp(quotes["maturity"], futures.index.to_numpy(), futures.to_numpy())
    return pd.Series(values, index=quotes.index)
