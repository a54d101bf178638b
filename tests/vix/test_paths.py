"""Paths of spot and VIX, on the chain's times and between them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

WINDOW = 30 / 365


def z_scores(samples, expected=0.0):
    return np.abs(samples.mean(0) - expected) / samples.std(0) * len(samples) ** 0.5


@pytest.mark.parametrize("days", [30, 41.3])
def test_whatever_is_known_vix_is_the_variance_that_paths_go_on_to_have(joint, days):
    times = days / 365 + np.array([0, WINDOW])
    spots, levels = joint.sample_paths(200_000, times, random_state=0, return_vix=True)
    spots /= joint.curves_.forward(times)
    growth = spots[:, 1] / spots[:, 0] - 1
    basis = np.interp(times[0], *joint.vix_futures_[["maturity", "basis"]].to_numpy().T)
    shortfall = basis * 2e4 / WINDOW * (growth - np.log1p(growth)) / levels[:, 0] ** 2 - 1
    for state in levels[:, 0], spots[:, 0]:
        for part in np.array_split(np.argsort(state), 4):
            assert z_scores(np.c_[shortfall[part], growth[part]]).max() < 4


@pytest.mark.parametrize("days", [1, 17.2, 30, 77.7])
def test_paths_price_options_as_predict_does(joint, days):
    t = days / 365
    forward = joint.curves_.forward(t)
    strikes = forward * np.exp(0.2 * t**0.5 * np.array([-2.5, -1, 0, 1]))
    spots = joint.sample_paths(300_000, [t / 2, t], random_state=1)[:, 1:]
    puts = joint.predict(pd.DataFrame({"maturity": t, "strike": strikes, "option_type": "put"}))
    assert z_scores(joint.curves_.discount(t) * np.maximum(strikes - spots, 0), puts).max() < 4


def test_daily_returns_within_a_step_are_a_martingales(joint):
    times = np.arange(61, 70) / 365
    levels = joint.sample_paths(200_000, times, random_state=2) / joint.curves_.forward(times)
    returns = levels[:, 1:] / levels[:, :-1] - 1
    assert z_scores(returns).max() < 4
    assert z_scores(returns[:, 1:] * np.sign(returns[:, :-1])).max() < 4
    assert_allclose(returns.std(0) * 365**0.5, 0.2, rtol=0.06)


def test_prices_rise_with_maturity_between_the_chains_times(joint):
    times = np.linspace(0.09, 0.13, 25)
    options = pd.DataFrame({"maturity": times.repeat(3), "moneyness": np.tile([0.85, 1, 1.05], 25)})
    forwards = joint.curves_.forward(options.maturity)
    prices = joint.predict(options.assign(strike=options.moneyness * forwards)[["maturity", "strike"]])
    unit_prices = prices / forwards / joint.curves_.discount(options.maturity)
    assert (np.diff(unit_prices.reshape(25, 3), axis=0) > 0).all()


@pytest.mark.parametrize("options", [{}, {"antithetic": True}, {"sobol": True}])
def test_the_spots_are_the_same_with_vix_and_in_batches(joint, options):
    times = ["2024-03-01", "2024-01-15", "2024-04-10"]
    spots, levels = joint.sample_paths(4096, times, random_state=3, return_vix=True, **options)
    assert_array_equal(
        spots, np.vstack(list(joint.iter_paths(4096, times, batch_size=1000, random_state=3, **options)))
    )
    assert_allclose(levels[:, 1], 20, rtol=0.01)  # The unquoted wings hold some percent of the variance.
    assert_allclose(spots[:, 1], 100)
    assert np.corrcoef(spots[:, 0], levels[:, 0])[0, 1] < -0.5
    assert np.isnan(levels[:, 2]).all()


def test_by_default_the_times_are_the_chains(joint):
    spots, levels = joint.sample_paths(10, return_vix=True)
    assert spots.shape == levels.shape == (10, len(joint.times_))
    assert_array_equal(np.isfinite(levels[0]), joint.times_ < 60.001 / 365)


def test_paths_end_with_the_quotes_but_prices_go_on(joint):
    with pytest.raises(ValueError, match=r"ends with the quotes at 0\.246575 years"):
        joint.sample_paths(10, [0.5])
    later = {"maturity": [0.5], "strike": [100.0]}
    assert joint.predict(later) == pytest.approx(joint.calibrator_.predict(later), rel=2e-3)
