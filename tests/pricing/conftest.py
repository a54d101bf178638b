from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.market.synthetic import heston_quotes


@pytest.fixture(scope="session")
def heston():
    return MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes())


@pytest.fixture(scope="session")
def paying():
    """Heston's smiles on a share that pays two cash dividends."""
    dividends = [(100 / 365, 2.0), (292 / 365, 3.0)]
    return MartingaleSinkhornCalibrator(spot=100, dividends=dividends).fit(heston_quotes(dividend_yield=0.04))


@pytest.fixture(scope="session")
def flat():
    """25% vol, a rate of 5% and a yield of 2%."""
    rows = [(t, 100 * np.exp(0.25 * t**0.5 * z)) for t in (0.2, 0.6, 1.0) for z in np.linspace(-3, 3, 9)]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike"]).assign(implied_vol=0.25)
    return MartingaleSinkhornCalibrator(spot=100, rate=0.05, dividend_yield=0.02).fit(quotes)


@pytest.fixture(scope="session")
def spx_quotes(market_data):
    return pd.read_csv(market_data / "chains" / "spx_2022-06-10.csv")


@pytest.fixture(scope="session")
def spx(spx_quotes):
    return MartingaleSinkhornCalibrator().fit(spx_quotes)


@pytest.fixture
def black():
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
