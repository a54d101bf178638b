"""How much of the time from today the exchange is open, shut for the night, or shut for the day."""

from calendar import FRIDAY
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Bools, Floats
from mmotvol.market.dates.calendars import time_of_day
from mmotvol.market.dates.trading_days import trading_days
from mmotvol.market.dates.years import CLOSE, YEAR, is_plain

TRADING_DAYS_A_YEAR = 252
"""The convention. It only sets the unit of variance time, so it need not be the exchange's own count."""
USUAL_OPEN = time_of_day("09:30")
"""The open of an unknown exchange. Nearly all trade from then to ``CLOSE``, on their own clock."""


@dataclass(frozen=True)
class TradingHours:
    """How time divides into trading, nights and weekends.

    ``elapsed`` (3, times) holds the years of each up to the ``times``. ``shares`` holds their fractions of a
    usual year, which apply after the last time.
    """

    times: Floats
    elapsed: Floats
    shares: Floats

    def elapsed_at(self, t: Floats) -> Floats:
        """``elapsed`` at other times."""
        within = np.array([np.interp(t, self.times, row) for row in self.elapsed])
        return within + np.outer(self.shares, np.maximum(t - self.times[-1], 0.0))


ALWAYS_OPEN = TradingHours(times=np.zeros(1), elapsed=np.zeros((3, 1)), shares=np.array([1.0, 0.0, 0.0]))


def exchange_hours(exchange: str, valuation_date: pd.Timestamp, horizon: float) -> TradingHours:
    """An exchange's hours over at least ``horizon`` years. A night is the rest of a trading day."""
    days = trading_days(exchange, valuation_date, horizon)
    edges = np.concatenate([days.starts, days.opens, days.closes, days.ends])
    times = np.union1d(0.0, edges[edges > 0])
    middles = (times[1:] + times[:-1]) / 2
    is_open = _is_within(middles, days.opens, days.closes)
    on_trading_day = _is_within(middles, days.starts, days.ends)
    kinds = np.array([is_open, on_trading_day & ~is_open, ~on_trading_day])
    elapsed = np.c_[np.zeros(3), np.cumsum(kinds * np.diff(times), axis=1)]
    # The midnight between two trading days changes nothing.
    is_kept = np.r_[True, (kinds[:, 1:] != kinds[:, :-1]).any(0), True]

    trading_share = TRADING_DAYS_A_YEAR / 365
    open_share = TRADING_DAYS_A_YEAR * float(np.median(days.closes - days.opens))
    shares = np.array([open_share, trading_share - open_share, 1 - trading_share])
    return TradingHours(times[is_kept], elapsed[:, is_kept], shares)


def is_in_session(t: Floats, exchange: str | None, valuation_date: pd.Timestamp | None) -> Bools:
    """Whether each time is known to fall after an open and before that day's close."""
    if valuation_date is None or not len(t):
        return np.zeros(len(t), bool)
    if exchange is not None:
        days = trading_days(exchange, valuation_date, t.max())
        return _is_within(t, days.opens + SAME_TIME, days.closes - SAME_TIME)
    now = valuation_date + CLOSE if is_plain(valuation_date) else valuation_date
    moments = now + pd.to_timedelta(np.rint(t * YEAR.total_seconds()), unit="s")
    hours = moments - moments.normalize()
    return np.asarray((moments.day_of_week <= FRIDAY) & (hours > USUAL_OPEN) & (hours < CLOSE))


def _is_within(t: Floats, begins: Floats, ends: Floats) -> Bools:
    return np.searchsorted(begins, t) > np.searchsorted(ends, t)
