"""Conventions that a file does not state but its prices show.

The thresholds are judgements, and lean to no conclusion: a keyword of ``read_quotes`` can always give one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mmotvol._base.times import by_expiry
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


class _Pairs(NamedTuple):
    """Calls beside the puts of their strikes, in order of maturity and strike."""

    maturity: Floats
    strike: Floats
    call_bid: Floats
    call_ask: Floats
    put_bid: Floats
    put_ask: Floats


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
    pairs = _calls_beside_puts(quotes)
    expiries = [_Pairs(*(column[rows] for column in pairs)) for rows in by_expiry(pairs.maturity)]
    pinned = sum(_count_pinned_puts(expiry, spot) for expiry in expiries)
    cheap = _count_cheap_puts(pairs, spot)
    return pinned >= _MIN_PINNED_PUTS and cheap <= _MAX_CHEAP_PUTS * pinned


def rules_out_early_exercise(quotes: pd.DataFrame, spot: float) -> bool:
    """Whether several deep puts are offered under their exercise value, as only European ones can be."""
    return _count_cheap_puts(_calls_beside_puts(quotes), spot) >= _MIN_CHEAP_PUTS


def _calls_beside_puts(quotes: pd.DataFrame) -> _Pairs:
    """Of an option that is listed twice, the first row counts."""
    maturity, strike, bid, ask = quotes[["maturity", "strike", "bid", "ask"]].to_numpy(float).T
    is_usable = (bid > 0) & (ask >= bid) & (maturity > _MIN_MATURITY) & np.isfinite(strike)
    calls = np.flatnonzero(is_usable & quotes["option_type"].isin(["call"]))
    puts = np.flatnonzero(is_usable & quotes["option_type"].isin(["put"]))
    # Complex numbers sort as pairs do.
    call_terms, put_terms = (maturity[rows] + 1j * strike[rows] for rows in (calls, puts))
    _, in_calls, in_puts = np.intersect1d(call_terms, put_terms, return_indices=True)
    calls = calls[in_calls]
    puts = puts[in_puts]
    return _Pairs(maturity[calls], strike[calls], bid[calls], ask[calls], bid[puts], ask[puts])


def _count_pinned_puts(pairs: _Pairs, spot: float) -> int:
    """One expiry's deep puts that are quoted around their exercise value, and above any European put."""
    _, strike, call_bid, call_ask, put_bid, put_ask = pairs
    is_low = (strike > _LOWEST_PARITY_STRIKE * spot) & (strike < spot)
    if is_low.sum() < _MIN_PARITY_STRIKES:
        return 0

    call_less_put = (call_bid + call_ask) / 2 - (put_bid + put_ask) / 2
    parity_line = np.polyfit(strike[is_low], call_less_put[is_low], deg=1)
    dearest_european = call_ask - np.polyval(parity_line, strike)
    above_european = put_bid > dearest_european + _SPOT_ERROR * spot

    highest_exercise_value = strike - (1 - _SPOT_ERROR) * spot
    lowest_exercise_value = strike - (1 + _SPOT_ERROR) * spot
    at_exercise_value = (put_bid < highest_exercise_value) & (put_ask > lowest_exercise_value)
    is_deep = strike > _LOWEST_DEEP_STRIKE * spot
    return int((is_deep & at_exercise_value & above_european).sum())


def _count_cheap_puts(pairs: _Pairs, spot: float) -> int:
    """The deep puts that are offered clearly under their exercise value."""
    is_deep = pairs.strike > _LOWEST_DEEP_STRIKE * spot
    is_cheap = pairs.put_ask < pairs.strike - (1 + _CLEAR_SHORTFALL) * spot
    return int((is_deep & is_cheap).sum())
