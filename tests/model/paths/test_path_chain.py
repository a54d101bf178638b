"""Paths and the induction are one model."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from mmotvol import MartingaleSinkhornCalibrator, read_quotes
from mmotvol.market.black import implied_std
from mmotvol.model.chain import mixture, prices_by_time
from mmotvol.products import Cliquet, Digital, Lookback

DAYS = np.arange(1, 64) / 252


@pytest.fixture(scope="module")
def flat():
    quotes = pd.DataFrame({"maturity": 0.25, "strike": [90.0, 100.0, 110.0], "implied_vol": 0.2})
    return MartingaleSinkhornCalibrator(spot=100).fit(quotes)


@pytest.fixture(scope="module")
def rough(market_data):
    quotes = pd.read_csv(market_data / "tables" / "andreasen_huge_sx5e_2010-03-01.csv")
    with pytest.warns(UserWarning, match="The fit misses"):
        return MartingaleSinkhornCalibrator().fit(quotes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heston", "rough", "spx"])
def test_monte_carlo_agrees_with_the_induction(request, name):
    model = request.getfixturevalue(name)
    spot = model.curves_.spot
    for product, limit in (
        (Cliquet(1.0), 2e-4),
        (Cliquet(1.0, local_floor=-0.01, local_cap=0.01), 0.5e-4),
        (Lookback(None, 1.0, "put"), 1e-4 * spot),
        (Digital(spot, 0.4), 5e-4),
    ):
        drawn = model.price(product, method="monte_carlo", n_paths=2**18)
        induced = model.price(product, method="induction").value
        assert drawn.value == pytest.approx(induced, abs=limit + 3 * drawn.std_error)


@pytest.mark.slow
def test_a_cliquet_agrees_where_paths_reach_far_down(market_data):
    """In March 2020, one path in 400 ends the year below e⁻⁶ of the spot."""
    model = MartingaleSinkhornCalibrator().fit(read_quotes(market_data / "vendor/cboe_spx_2020-03-22.dat"))
    drawn = model.price(Cliquet(1.0), n_paths=2**19)
    induced = model.price(Cliquet(1.0), method="induction").value
    assert drawn.value == pytest.approx(induced, abs=2e-4 + 3 * drawn.std_error)


def test_paths_follow_a_vol_that_wiggles_within_a_step(rough):
    """With plain Gaussian steps this digital is 22 bp off."""
    digital = Digital(0.95 * rough.curves_.spot, 0.6)
    drawn = rough.price(digital, method="monte_carlo", n_paths=2**20)
    assert drawn.value == pytest.approx(rough.price(digital, method="induction").value, abs=12e-4)


def test_a_rough_table_has_no_ripples_in_its_density(rough):
    strikes = rough.curves_.spot * np.linspace(0.6, 1.2, 601)
    for t in rough.expiries_.maturity[3:5]:
        density = np.diff(
            rough.predict(pd.DataFrame({"maturity": t, "strike": strikes, "option_type": "put"})), 2
        )
        averaged = np.convolve(density, np.ones(11) / 11, mode="valid")
        assert_allclose(density[5:-5], averaged, rtol=0.01)


def test_every_day_has_a_smooth_law(flat):
    chain = flat._fit.model.chain_through(DAYS)
    for t in DAYS:
        atoms, weights, variance = mixture(chain, t)
        std = 0.2 * np.sqrt(t)
        k = std * np.linspace(-2, 2, 101)
        digitals = norm.cdf((atoms - variance / 2 - k[:, None]) / np.sqrt(variance)) @ weights
        assert_allclose(digitals, norm.cdf(-k / std - std / 2), atol=2e-4)


def test_a_call_on_one_days_return_does_not_see_the_nodes(flat):
    """On two like grids it would be off by up to 6%."""
    paths = flat.sample_paths(200_000, DAYS, random_state=0, antithetic=True)
    calls = np.maximum(paths[:, 1:] / paths[:, :-1] - 1, 0).mean(0)
    assert_allclose(calls, 0.2 / np.sqrt(2 * np.pi * 252), rtol=0.015)


def test_a_chain_that_is_not_solved_still_meets_the_quotes(spx):
    model = spx._fit.model
    targets = spx._fit.market.targets
    targets = targets.take(targets.maturity <= 1)
    chain = model.chain_through(np.arange(1, 13) / 12)
    prices = prices_by_time(functools.partial(mixture, chain), targets.maturity, targets.log_moneyness)
    assert np.mean((targets.lower <= prices) & (prices <= targets.upper)) > 0.999
    assert chain.martingale_error < 1e-10


@pytest.mark.parametrize("dates", [DAYS, np.arange(1, 25) / 12], ids=["daily", "monthly"])
@pytest.mark.parametrize("name", ["heston", "rough"])
def test_quotes_without_a_spread_have_the_fits_prices(request, name, dates):
    """Without its solve, the chain is from half a basis point of vol to several off."""
    model = request.getfixturevalue(name)._fit.model
    quoted = model.constraints[model.constraints.maturity <= dates[-1]]
    chain = model.chain_through(dates)
    prices = prices_by_time(functools.partial(mixture, chain), quoted.maturity, quoted.log_moneyness)
    stds, fitted_stds = (implied_std(quoted.log_moneyness, each) for each in (prices, quoted.price))
    assert np.abs((stds - fitted_stds) / np.sqrt(quoted.maturity)).max() < 0.05e-4
    assert chain.martingale_error < 1e-10


def test_the_chains_own_times_give_its_own_paths(flat):
    assert_array_equal(flat._fit.model.walker(flat.times_).times, flat.times_)
    assert_array_equal(
        flat.sample_paths(8, flat.times_, random_state=0), flat.sample_paths(8, random_state=0)
    )
