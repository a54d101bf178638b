"""The two steps that only a hard market calls for: tightening, and refitting the local vol to the chain."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.calibration import pipeline

DAYS = [2, 30, 31, 32, 300, 301, 302, 303]
"""Expiries a day apart leave little room in time for a fit that takes them one by one."""

pytestmark = pytest.mark.filterwarnings("ignore::mmotvol.MissedQuotesWarning")


@pytest.fixture(params=[1, 2])
def quotes(request, black):
    """Merton's prices, each at a random place inside its spread, so that one model meets them all."""
    rng = np.random.default_rng(request.param)
    jumps = np.arange(40)
    frames = []
    for t in np.array(DAYS) / 365:
        strike = 100 * np.exp(0.3 * t**0.5 * np.linspace(-5, 2, 12))
        is_call = strike >= 100
        chances = poisson.pmf(jumps, 2 * t)
        forwards = np.exp(-0.1 * jumps)
        forwards *= 100 / (chances @ forwards)
        vols = np.sqrt(0.25**2 + jumps * 0.08**2 / t)
        price = black(forwards, strike[:, None], vols, t, 1, is_call[:, None]) @ chances
        half_spread = 0.02 * np.sqrt(12 * price * t**0.5)
        mid = price + half_spread * rng.uniform(-0.9, 0.9, len(strike))
        columns = {
            "maturity": t,
            "strike": strike,
            "option_type": np.where(is_call, "call", "put"),
            "bid": np.maximum(mid - half_spread, 0),
            "ask": mid + half_spread,
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True).assign(forward=100.0, discount=1.0)


def count_outside(model, quotes):
    prices = model.predict(quotes)
    return np.count_nonzero((prices < quotes.bid) | (prices > quotes.ask))


def test_tightening_brings_the_last_quotes_inside_their_spreads(quotes, monkeypatch):
    tightened = MartingaleSinkhornCalibrator().fit(quotes)
    monkeypatch.setattr(pipeline, "TIGHTENINGS", 0)
    loose = MartingaleSinkhornCalibrator().fit(quotes)
    assert count_outside(loose, quotes) > 0
    assert count_outside(tightened, quotes) == 0
    assert tightened.converged_
    assert tightened.chain_.martingale_error < 1e-10


def test_a_local_vol_that_lags_the_chain_is_fitted_again(quotes, monkeypatch):
    refitted = MartingaleSinkhornCalibrator().fit(quotes)
    monkeypatch.setattr(pipeline.Calibration, "_lags", lambda *args, **options: False)
    lagging = MartingaleSinkhornCalibrator().fit(quotes)
    assert refitted.local_vol_.inside_spread > lagging.local_vol_.inside_spread
    assert refitted.local_vol_.inside_spread > 0.96
    np.testing.assert_array_equal(refitted.predict(quotes), lagging.predict(quotes))
