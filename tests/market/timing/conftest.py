"""Markets whose variance accrues by a known rule, counted here minute by minute without the package."""

import functools

import numpy as np
import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator

NOW = pd.Timestamp("2024-10-18 15:45", tz="America/New_York")
HOLIDAYS = pd.to_datetime(["2024-11-28", "2024-12-25", "2025-01-01", "2025-01-09", "2025-01-20"])
HALF_DAYS = pd.to_datetime(["2024-11-29", "2024-12-24"])
MINUTES = pd.date_range(NOW, periods=110 * 1440, freq="min")
"""Over the end of daylight saving, on 3 November, and New York's holidays."""


@functools.cache
def variance_by_minute(night, weekend):
    wall = MINUTES.tz_localize(None)
    days = wall.normalize()
    hours = (wall - days) / pd.Timedelta(hours=1)
    is_trading_day = (days.day_of_week < 5) & ~days.isin(HOLIDAYS)
    is_open = is_trading_day & (hours >= 9.5) & (hours < np.where(days.isin(HALF_DAYS), 13, 16))
    weights = np.where(is_open, 1.0, np.where(is_trading_day, night, weekend))
    return np.r_[0.0, np.cumsum(weights)] * 0.01**2 / 390


class TrueMarket:
    """No smile, and a move of 1% in a full session. ``events`` are pairs of a moment and a move."""

    now = NOW.tz_localize(None)

    def __init__(self, night=0.15, weekend=0.04, events=()):
        self.by_minute = variance_by_minute(night, weekend)
        self.events = [(self.years(moment), move) for moment, move in events]

    @staticmethod
    def years(moment):
        return (pd.Timestamp(moment, tz=NOW.tz) - NOW) / pd.Timedelta(days=365)

    def variance(self, t):
        ordinary = np.interp(np.multiply(t, 365 * 1440), np.arange(len(self.by_minute)), self.by_minute)
        return ordinary + sum((np.asarray(t) >= time) * move**2 for time, move in self.events)

    def vol(self, t):
        return np.sqrt(self.variance(t) / t)

    def quotes(self, expiries):
        rows = [
            (t, 100 * np.exp(z * np.sqrt(self.variance(t))), self.vol(t))
            for t in map(self.years, expiries)
            for z in (-2, -1, 0, 1, 2)
        ]
        quotes = pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])
        return quotes.assign(forward=100.0, discount=1.0, valuation_date=self.now, exchange="XNYS")


@pytest.fixture(scope="session")
def true_market():
    return TrueMarket


@pytest.fixture(scope="session")
def fridays():
    return [f"{day:%Y-%m-%d} 16:00" for day in pd.date_range("2024-10-25", periods=5, freq="7D")]


@pytest.fixture(scope="session")
def earnings():
    """A move of 5% after the close of a Tuesday."""
    return TrueMarket(events=[("2024-11-05 16:05", 0.05)])


@pytest.fixture(scope="session")
def earnings_model(earnings, fridays):
    return MartingaleSinkhornCalibrator(events=["2024-11-05 16:05"]).fit(earnings.quotes(fridays))
