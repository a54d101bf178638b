"""Conventions that a file does not state but its prices show."""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats


def strike_slopes(maturity: Floats, side: Floats, strike: Floats, price: Floats) -> Floats:
    """The change in price per unit of strike between neighbours of one expiry and type."""
    i = np.flatnonzero((price > 0) & (strike > 0) & np.isfinite(maturity))
    i = i[np.lexsort((strike[i], side[i], maturity[i]))]
    step = np.diff(strike[i])
    neighbours = (np.diff(maturity[i]) == 0) & (np.diff(side[i]) == 0) & (step > 0)
    return np.diff(price[i])[neighbours] / step[neighbours]


def side_by_slope(maturity: Floats, strike: Floats, price: Floats) -> float:
    """1 if prices fall with the strike as calls do, -1 if they rise as puts do, and 0 if unclear."""
    slopes = strike_slopes(maturity, np.zeros(len(strike)), strike, price)
    falling = (slopes < 0).sum()
    rising = (slopes > 0).sum()
    if max(falling, rising) < 3 or min(falling, rising) > 0.05 * max(falling, rising):
        return 0.0
    return 1.0 if falling > rising else -1.0


def shows_early_exercise(quotes: pd.DataFrame, spot: float) -> bool:
    """Whether deep puts stand at their exercise value, above what parity at the low strikes allows."""
    live = quotes[(quotes["bid"] > 0) & (quotes["ask"] >= quotes["bid"]) & (quotes["maturity"] > 0.1)]
    live = live.drop_duplicates(["maturity", "strike", "option_type"])
    calls, puts = (live[live["option_type"] == side] for side in ("call", "put"))
    pairs = calls.merge(puts, on=["maturity", "strike"], suffixes=("_call", "_put")).sort_values("strike")
    pinned = below = 0
    for _, pair in pairs.groupby("maturity"):
        strike, bid, ask = (pair[name].to_numpy() for name in ("strike", "bid_put", "ask_put"))
        gap = (pair["bid_call"] + pair["ask_call"]).to_numpy() / 2 - (bid + ask) / 2
        low = (strike > 0.5 * spot) & (strike < spot)
        deep = strike > 1.1 * spot
        below += int((deep & (ask < strike - 1.01 * spot)).sum())
        if low.sum() >= 4:
            european = pair["ask_call"].to_numpy() - np.polyval(np.polyfit(strike[low], gap[low], 1), strike)
            at_exercise_value = (bid < strike - 0.998 * spot) & (ask > strike - 1.002 * spot)
            pinned += int((deep & at_exercise_value & (bid > european + 0.002 * spot)).sum())
    return pinned >= 5 and below <= 0.02 * pinned
