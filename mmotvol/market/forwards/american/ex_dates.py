"""Convert between a dividend's ex-time and the close before it.

Pairs show when calls are exercised for a dividend, which is at that close. So the tree pays each dividend
there, while the curves pay it on the next trading day.
"""

from dataclasses import replace

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.dates.years import CLOSE, SECOND, YEAR
from mmotvol.market.forwards.american.carry_model import CarryModel
from mmotvol.market.forwards.carry import Carry
from mmotvol.market.schedules import closes_before, now_and_closes

_MOMENT = 60 * SECOND
"""The tree pays this long after a close, which puts it after an expiry at that close despite rounding."""


def paid_at_closes(carry: Carry, expiries: Floats) -> Carry:
    """The carry with each dividend moved back to the close before it, but never across an expiry."""
    is_quoted = carry.dividend_times <= expiries[-1]
    ex_times = carry.dividend_times[is_quoted]
    closes = closes_before(carry.valuation_date, carry.exchange, ex_times)
    expiries_before = np.append(0.0, expiries)[expiries.searchsorted(ex_times)]
    moved = np.minimum(np.maximum(closes, expiries_before) + _MOMENT, ex_times)
    return replace(carry, dividend_times=np.append(moved, carry.dividend_times[~is_quoted]))


def dated_dividends(carry: Carry, implied: CarryModel, expiries: Floats) -> tuple[Floats, Floats]:
    """The ex-times and amounts of the dividends that ``carry`` gives, and of those that were implied."""
    is_inferred = ~np.isin(implied.dividend_times, implied.given.dividend_times)
    times = np.append(carry.dividend_times, _ex_times(implied.dividend_times[is_inferred], carry, expiries))
    amounts = np.append(carry.dividend_amounts, implied.dividend_amounts[is_inferred])
    ex_times, which = np.unique(times, return_inverse=True)
    return ex_times, np.bincount(which, amounts).astype(float)


def _ex_times(exercise_times: Floats, carry: Carry, expiries: Floats) -> Floats:
    """For each exercise time, the start of the trading day after the nearest close in its interval."""
    if carry.valuation_date is None or not len(exercise_times):
        return exercise_times
    closes = now_and_closes(carry.valuation_date, carry.exchange, expiries[-1])
    next_days = closes[1:] - CLOSE / YEAR
    if not len(next_days):
        return exercise_times
    in_same_interval = expiries.searchsorted(exercise_times)[:, None] == expiries.searchsorted(next_days)
    distances = np.where(
        in_same_interval & (next_days > 0), np.abs(exercise_times[:, None] - closes[:-1]), np.inf
    )
    return np.where(np.isfinite(distances).any(axis=1), next_days[distances.argmin(axis=1)], exercise_times)
