"""Shares whose true prices come from QuantLib's finite differences: lognormal between cash dividends."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from mmotvol import MartingaleSinkhornCalibrator

TODAY = ql.Date(4, 3, 2024)
SIDES = {"call": ql.Option.Call, "put": ql.Option.Put}


@dataclass(frozen=True)
class Share:
    """At a spot of 100. ``dividends`` are (days, cash)."""

    vol: float
    rate: float
    dividends: tuple = ()

    @property
    def carry(self):
        dividends = [(day / 365, cash) for day, cash in self.dividends]
        return {"spot": 100, "rate": self.rate, "dividend_yield": 0.0, "dividends": dividends}

    def forward(self, t):
        paid = sum(cash * np.exp(-self.rate * day / 365) for day, cash in self.dividends if day / 365 <= t)
        return (100 - paid) * np.exp(self.rate * t)

    def vanilla(self, strike, days, option_type, is_american=False, steps=200):
        end = TODAY + days
        exercise = ql.AmericanExercise(TODAY, end) if is_american else ql.EuropeanExercise(end)
        option = ql.VanillaOption(ql.PlainVanillaPayoff(SIDES[option_type], strike), exercise)
        return self._value(option, ql.FdBlackScholesVanillaEngine, days, steps)

    def down_and_out(self, strike, days, option_type, barrier):
        payoff = ql.PlainVanillaPayoff(SIDES[option_type], strike)
        option = ql.BarrierOption(ql.Barrier.DownOut, barrier, 0.0, payoff, ql.EuropeanExercise(TODAY + days))
        return self._value(option, ql.FdBlackScholesBarrierEngine, days, steps=600)

    def europeans(self, expiry_days, stds, steps=200):
        """Out of the money, at so many standard deviations from the forward."""
        rows = []
        for days in expiry_days:
            t = days / 365
            for std in stds:
                strike = self.forward(t) * np.exp(std * self.vol * np.sqrt(t))
                option_type = "put" if std < 0 else "call"
                rows.append((t, strike, option_type, self.vanilla(strike, days, option_type, steps=steps)))
        return pd.DataFrame(rows, columns=["maturity", "strike", "option_type", "price"])

    def americans(self, expiry_days, strikes, half_spread=0.02):
        rows = [
            (days / 365, strike, option_type, self.vanilla(strike, days, option_type, is_american=True))
            for days in expiry_days
            for strike in strikes
            for option_type in SIDES
        ]
        quotes = pd.DataFrame(rows, columns=["maturity", "strike", "option_type", "mid"])
        mid = quotes.pop("mid")
        return quotes.assign(
            bid=(mid - half_spread).clip(lower=0), ask=mid + half_spread, exercise="american"
        )

    def _value(self, option, engine, days, steps):
        count = ql.Actual365Fixed()
        process = ql.BlackScholesProcess(
            ql.QuoteHandle(ql.SimpleQuote(100.0)),
            ql.YieldTermStructureHandle(ql.FlatForward(TODAY, self.rate, count)),
            ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), self.vol, count)),
        )
        cash = [ql.FixedDividend(amount, TODAY + day) for day, amount in self.dividends if day <= days]
        with ql.SavedSettings():
            ql.Settings.instance().evaluationDate = TODAY
            option.setPricingEngine(engine(process, cash, steps, 2 * steps, 2))
            return option.NPV()


@pytest.fixture(scope="package")
def make_share():
    return Share


@pytest.fixture(scope="package")
def share():
    return Share(vol=0.28, rate=0.05, dividends=tuple((day, 1.25) for day in range(40, 500, 91)))


@pytest.fixture(scope="package")
def europeans(share):
    return share.europeans([73, 146, 292, 438], np.arange(-3, 2.6, 0.5))


@pytest.fixture(scope="package")
def model(share, europeans):
    return MartingaleSinkhornCalibrator(**share.carry).fit(europeans)


@pytest.fixture(scope="package")
def americans(share):
    return share.americans([30, 58, 121, 149, 240, 365], range(75, 130, 5))
