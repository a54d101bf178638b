"""Daily fixings, for a year and for many."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol import products as p
from mmotvol.pricing.risk import greeks

RATE = 0.05
VOL = 0.25


def test_a_daily_lookback_meets_spitzers_identity():
    """It gives the mean maximum of a random walk from those of the positive parts of its sums."""
    quotes = pd.DataFrame({"maturity": 1.0, "strike": [40, 100, 250], "implied_vol": 0.6})
    model = MartingaleSinkhornCalibrator(spot=100, rate=0, dividend_yield=0).fit(quotes)
    floored_means = 2 * ndtr(0.3 * np.sqrt(np.arange(1, 253) / 252))
    maxima = [1.0]
    for n in range(1, 253):
        maxima.append(floored_means[:n][::-1] @ maxima / n)
    value = model.price(p.Lookback(100, 1.0, fixings=252), method="induction").value
    assert value == pytest.approx(100 * (maxima[-1] - 1), abs=0.005)


@pytest.mark.parametrize("sobol", [False, True])
def test_ten_years_of_daily_fixings_are_priced(flat, sobol):
    value = flat.price(p.VarianceSwap(10), n_paths=1024, sobol=sobol).value
    assert value == pytest.approx(np.exp(-10 * RATE) * VOL**2, rel=0.005)


def test_paths_on_many_dates_agree_with_the_induction_under_a_smile(heston):
    option = p.Barrier(100, 1.2, barrier=125, barrier_type="up-and-out", monitoring=300)
    drawn = heston.price(option, method="monte_carlo", n_paths=2**15)
    assert drawn.value == pytest.approx(heston.price(option).value, abs=0.005 + 4 * drawn.std_error)


def test_daily_fixings_past_the_limit_are_refused(flat):
    for method in flat.price, flat.risk:
        with pytest.raises(ValueError, match="limit of 20,000 dates"):
            method(p.VarianceSwap(100))


def test_risk_refuses_what_price_does_before_any_shift(flat, monkeypatch):
    monkeypatch.delattr(greeks, "Revaluation")
    option = p.Barrier(100, 1.0, barrier=125, barrier_type="up-and-out", monitoring=20_000)
    with pytest.raises(ValueError, match="past the limit"):
        flat.risk(option, resolution=2)
