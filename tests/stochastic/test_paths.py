"""Paths of the diffusion."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmotvol.products import Cliquet

EXPIRY = 182 / 365
ON_CHAIN_AND_OFF = [None, [EXPIRY], [0.0, 0.3, 0.11, 0.3]]


@pytest.mark.parametrize("times", [[EXPIRY], [0.13, EXPIRY]], ids=["one date", "two dates"])
def test_paths_reprice_the_smile_and_have_the_factors_variance(model, factor, times):
    spots, variances = model.sample_paths(400_000, times, random_state=0, return_variance=True)
    options = pd.DataFrame({"maturity": EXPIRY, "strike": [70, 85, 100, 110, 120], "option_type": "put"})
    payoffs = np.maximum(options.strike.to_numpy() - spots[:, -1:], 0) * model.curves_.discount(EXPIRY)
    assert np.abs((payoffs.mean(0) - model.predict(options)) / payoffs.std(0) * len(spots) ** 0.5).max() < 4

    decay = np.exp(-factor.kappa * EXPIRY)
    spread = (
        factor.sigma**2 / factor.kappa * (1 - decay) * (factor.v0 * decay + factor.theta * (1 - decay) / 2)
    )
    assert variances[:, -1].mean() == pytest.approx(
        factor.theta + (factor.v0 - factor.theta) * decay, rel=0.01
    )
    assert variances[:, -1].var() == pytest.approx(spread, rel=0.03)
    assert np.corrcoef(spots[:, -1], variances[:, -1])[0, 1] < -0.55


def test_no_rule_on_the_spot_or_the_variance_makes_money(model):
    spots, variances = model.sample_paths(400_000, [0.3, 0.7], random_state=1, return_variance=True)
    levels = spots / model.curves_.forward([0.3, 0.7])
    for position in levels[:, 0] > 1, variances[:, 0] > 0.05, variances[:, 0] < 0.005:
        gains = position * (levels[:, 1] - levels[:, 0])
        assert abs(gains.mean()) < 4 * gains.std() / len(gains) ** 0.5


def test_the_spots_vol_is_the_leverage_times_the_factors(small):
    spots, variances = small.sample_paths(200_000, [0.15, 0.1502], random_state=2, return_variance=True)
    vols = small.leverage_(0.1501, spots[:, 0]) * np.sqrt(variances[:, 0])
    standardised = np.log(spots[:, 1] / spots[:, 0]) / vols / np.sqrt(0.0002)
    for part in spots[:, 0] < 95, spots[:, 0] > 105, variances[:, 0] > 0.06:
        assert standardised[part].std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("sobol", [False, True])
@pytest.mark.parametrize("times", ON_CHAIN_AND_OFF)
def test_a_path_is_the_same_in_any_batch_and_with_its_variance(model, times, sobol):
    options = {"random_state": 3, "sobol": sobol, "antithetic": True}
    spots, variances = model.sample_paths(5000, times, return_variance=True, **options)
    assert_array_equal(np.vstack(list(model.iter_paths(5000, times, batch_size=1234, **options))), spots)
    assert variances.shape == spots.shape
    assert variances.min() >= 0
    assert np.corrcoef(spots[0::2, -1], spots[1::2, -1])[0, 1] < -0.3


def test_times_may_come_in_any_order_and_include_today(model, factor):
    spots, variances = model.sample_paths(10, [0.3, 0.0, 0.11, 0.3], random_state=0, return_variance=True)
    assert_array_equal(spots[:, 0], spots[:, 3])
    assert_array_equal(spots[:, 1], 100)
    assert_allclose(variances[:, 1], factor.v0)


def test_the_default_paths_price_a_capped_cliquet_as_price_does(model):
    columns = np.arange(0, len(model.times_), 3)
    dates = model.times_[columns[1:]]
    spots = model.sample_paths(2**16, random_state=0, sobol=True)[:, columns]
    payoffs = (spots[:, 1:] / spots[:, :-1] - 1).clip(-0.01, 0.01).sum(1) * model.curves_.discount(dates[-1])
    cliquet = Cliquet(dates[-1], fixings=list(dates), local_floor=-0.01, local_cap=0.01)
    assert payoffs.mean() == pytest.approx(model.price(cliquet).value, abs=4e-4)


def test_too_many_dates_are_refused(model):
    with pytest.raises(ValueError, match="limit of 20,000"):
        model.sample_paths(1, np.linspace(0.001, 1, 20_001))
