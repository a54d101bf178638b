import functools

import numpy as np
import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.market.synthetic import heston_quotes


@functools.cache
def _flat(vol, rate=0.05, dividend_yield=0.0, spot=100.0, **market):
    rows = [
        (t, spot * np.exp((rate - dividend_yield) * t + z * vol * t**0.5), vol)
        for t in (0.25, 1, 3)
        for z in range(-3, 4)
    ]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])
    return MartingaleSinkhornCalibrator(spot=spot, rate=rate, dividend_yield=dividend_yield, **market).fit(
        quotes
    )


@pytest.fixture(scope="session")
def flat():
    """Makes a model with a flat vol."""
    return _flat


@pytest.fixture(scope="session")
def skewed():
    return MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes())


@pytest.fixture(scope="session")
def share():
    """With cash dividends, an exchange's clock and an announcement."""
    market = {"spot": 50.0, "rate": 0.03, "dividends": [(0.3, 1.0), (0.8, 1.0)], "clock": "XNYS"}
    quotes = pd.DataFrame(
        [(t, 50 * np.exp(z * t**0.5 / 4), 0.3 - 0.015 * z) for t in (0.1, 0.5, 1.0) for z in range(-3, 3)],
        columns=["maturity", "strike", "implied_vol"],
    )
    model = MartingaleSinkhornCalibrator(
        **market, valuation_date="2026-03-02 16:00", events=[("2026-03-18", 0.05)]
    )
    return model.fit(quotes)
