"""Conventions that a file does not state but its prices show.

The thresholds are judgements, and lean to no conclusion: a keyword of ``read_quotes`` can always give one.
"""

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats

_MIN_AGREEING_SLOPES = 3
"""One or two steps in one direction can be chance, or a mix of calls and puts."""
_MAX_CONTRARY_SLOPES = 0.05
"""Per agreeing slope: room for stale quotes, but not for the puts of one wing and the calls of the other."""

_MIN_MATURITY = 0.1
"""In years. Any sooner, the interest on the strike is too little to set an American put apart."""
_LOWEST_PARITY_STRIKE = 0.5
"""In spots. From here to the spot, puts gain little by early exercise; lower, the calls are quoted wide."""
_MIN_PARITY_STRIKES = 4
"""Twice what a line needs, because the line of parity is carried far beyond these strikes."""
_LOWEST_DEEP_STRIKE = 1.1
"""In spots. A put nearer the money has too much time value to stand at its exercise value."""
_SPOT_ERROR = 0.002
"""In spots: the slack in each comparison, since the spot and the options are not quoted at one instant."""
_CLEAR_SHORTFALL = 0.01
"""In spots: an ask this far under the exercise value, five times the slack, is not an American put's."""
_MIN_PINNED_PUTS = 5
"""Fewer puts at their exercise value could be stale quotes."""
_MIN_CHEAP_PUTS = 3
"""One or two puts under their exercise value could be stale quotes."""
_MAX_CHEAP_PUTS = 0.02
"""Per pinned put: an American chain has none under its exercise value, but for the odd bad quote."""


def strike_slopes(*, maturity: Floats, side: Floats, strike: Floats, price: Floats) -> Floats:
    """The change in price per unit of strike between neighbours of one expiry and type."""
    rows = np.flatnonzero((price > 0) & (strike > 0) & np.isfinite(maturity))
    rows = rows[np.lexsort((strike[rows], side[rows], maturity[rows]))]
    strike_step = np.diff(strike[rows])
    neighbours = (np.diff(maturity[rows]) == 0) & (np.diff(side[rows]) == 0) & (strike_step > 0)
    return np.diff(price[rows])[neighbours] / strike_step[neighbours]


def side_by_slope(maturity: Floats, strike: Floats, price: Floats) -> float:
    """1 if prices fall with the strike as calls do, -1 if they rise as puts do, and 0 if unclear."""
    slopes = strike_slopes(maturity=maturity, side=np.zeros(len(strike)), strike=strike, price=price)
    falling = (slopes < 0).sum()
    rising = (slopes > 0).sum()
    agreeing = max(falling, rising)
    contrary = min(falling, rising)
    if agreeing < _MIN_AGREEING_SLOPES or contrary > _MAX_CONTRARY_SLOPES * agreeing:
        return 0.0
    return 1.0 if falling > rising else -1.0


def shows_early_exercise(quotes: pd.DataFrame, spot: float) -> bool:
    """Whether deep puts stand at their exercise value, above what parity at the low strikes allows."""
    pinned = 0
    cheap = 0
    for _, pairs in _calls_beside_puts(quotes).groupby("maturity"):
        pinned += _count_pinned_puts(pairs, spot)
        cheap += _count_cheap_puts(pairs, spot)
    return pinned >= _MIN_PINNED_PUTS and cheap <= _MAX_CHEAP_PUTS * pinned


def rules_out_early_exercise(quotes: pd.DataFrame, spot: float) -> bool:
    """Whether several deep puts are offered under their exercise value, as only European ones can be."""
    return _count_cheap_puts(_calls_beside_puts(quotes), spot) >= _MIN_CHEAP_PUTS


def _calls_beside_puts(quotes: pd.DataFrame) -> pd.DataFrame:
    two_sided = (quotes["bid"] > 0) & (quotes["ask"] >= quotes["bid"])
    is_usable = two_sided & (quotes["maturity"] > _MIN_MATURITY)
    terms = ["maturity", "strike"]
    calls, puts = (
        quotes.loc[is_usable & (quotes["option_type"] == side), [*terms, "bid", "ask"]].drop_duplicates(terms)
        for side in ("call", "put")
    )
    return calls.merge(puts, on=terms, suffixes=("_call", "_put")).sort_values("strike")


def _count_pinned_puts(pairs: pd.DataFrame, spot: float) -> int:
    """One expiry's deep puts that are quoted around their exercise value, and above any European put."""
    strike = pairs["strike"].to_numpy()
    is_low = (strike > _LOWEST_PARITY_STRIKE * spot) & (strike < spot)
    if is_low.sum() < _MIN_PARITY_STRIKES:
        return 0
    call_bid = pairs["bid_call"].to_numpy()
    call_ask = pairs["ask_call"].to_numpy()
    put_bid = pairs["bid_put"].to_numpy()
    put_ask = pairs["ask_put"].to_numpy()

    call_less_put = (call_bid + call_ask) / 2 - (put_bid + put_ask) / 2
    parity_line = np.polyfit(strike[is_low], call_less_put[is_low], deg=1)
    dearest_european = call_ask - np.polyval(parity_line, strike)
    above_european = put_bid > dearest_european + _SPOT_ERROR * spot

    highest_exercise_value = strike - (1 - _SPOT_ERROR) * spot
    lowest_exercise_value = strike - (1 + _SPOT_ERROR) * spot
    at_exercise_value = (put_bid < highest_exercise_value) & (put_ask > lowest_exercise_value)
    is_deep = strike > _LOWEST_DEEP_STRIKE * spot
    return int((is_deep & at_exercise_value & above_european).sum())


def _count_cheap_puts(pairs: pd.DataFrame, spot: float) -> int:
    """The deep puts that are offered clearly under their exercise value."""
    strike = pairs["strike"].to_numpy()
    is_deep = strike > _LOWEST_DEEP_STRIKE * spot
    is_cheap = pairs["ask_put"].to_numpy() < strike - (1 + _CLEAR_SHORTFALL) * spot
    return int((is_deep & is_cheap).sum())
