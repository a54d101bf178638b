from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from mmotvol import MartingaleSinkhornCalibrator


@pytest.fixture(scope="session")
def flat():
    """25% vol, a rate of 5% and a yield of 2%."""
    rows = [(t, 100 * np.exp(0.25 * t**0.5 * z)) for t in (0.2, 0.6, 1.0) for z in np.linspace(-3, 3, 9)]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike"]).assign(implied_vol=0.25)
    return MartingaleSinkhornCalibrator(spot=100, rate=0.05, dividend_yield=0.02).fit(quotes)


@pytest.fixture
def quantlib():
    """QuantLib's own process for the market of ``flat``."""
    today = ql.Date(3, 6, 2024)
    count = ql.Actual365Fixed()
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(100.0)),
            ql.YieldTermStructureHandle(ql.FlatForward(today, 0.02, count)),
            ql.YieldTermStructureHandle(ql.FlatForward(today, 0.05, count)),
            ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.25, count)),
        )

        def value(instrument, engine, *args):
            instrument.setPricingEngine(engine(process, *args))
            return instrument.NPV()

        yield SimpleNamespace(today=today, year=ql.EuropeanExercise(today + 365), value=value)
