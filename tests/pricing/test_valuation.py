"""Identities and agreement between routes, under skew."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol import products as p
from mmotvol.market.synthetic import heston_quotes


def random_options(seed, count):
    rng = np.random.default_rng(seed)
    maturity = np.exp(rng.uniform(np.log(0.01), np.log(3.0), count))
    strike = 100 * np.exp(0.25 * np.sqrt(maturity) * rng.normal(size=count))
    return pd.DataFrame(
        {"strike": strike, "maturity": maturity, "option_type": rng.choice(["call", "put"], count)}
    )


@pytest.mark.parametrize("settings", [{}, {"smoothing": 0.0}, {"martingale_penalty": 1e4}])
def test_europeans_equal_predict(settings):
    model = MartingaleSinkhornCalibrator(spot=100, **settings).fit(heston_quotes())
    options = random_options(0, 12)
    values = [model.price(p.European(*row)).value for row in options.itertuples(index=False)]
    np.testing.assert_allclose(values, model.predict(options), rtol=1e-9, atol=1e-11)


def test_on_the_chain_a_digital_is_the_limit_of_a_call_spread(heston):
    low, high = (heston.price(p.European(strike, 0.7)).value for strike in (94.999, 95.001))
    digital = p.Digital(95, 0.7)
    assert heston.price(digital, method="chain").value == pytest.approx((low - high) / 0.002, abs=1e-6)
    assert heston.price(digital).value == pytest.approx((low - high) / 0.002, abs=5e-4)


@pytest.mark.parametrize("seed", range(6))
def test_more_dates_help_the_holder_of_a_right_and_hurt_that_of_a_knock_out(heston, paying, seed):
    model = (heston, paying)[seed % 2]
    strike, maturity, side = terms = tuple(random_options(seed, 1).iloc[0])
    bermudan = model.price(p.Bermudan(strike, maturity * np.array([0.3, 0.6, 1.0]), side)).value
    assert bermudan <= model.price(p.American(*terms)).value + 2e-4

    way, sign = ("down", -1) if seed % 3 else ("up", 1)
    level = 100 * np.exp(sign * np.random.default_rng(seed).uniform(0.02, 0.3) * maturity**0.5)
    knock_out = {"barrier": level, "barrier_type": f"{way}-and-out"}
    continuous = model.price(p.Barrier(*terms, **knock_out)).value
    assert continuous <= model.price(p.Barrier(*terms, **knock_out, monitoring=8)).value


@pytest.mark.parametrize(
    ("name", "strike", "days"),
    [
        ("heston", 105, 60),
        pytest.param("heston", 112, 500, marks=pytest.mark.slow),
        pytest.param("paying", 110, 200, marks=pytest.mark.slow),
    ],
)
def test_the_premium_of_early_exercise_is_quantlibs(request, name, strike, days):
    model = request.getfixturevalue(name)
    today = ql.Date(2, 1, 2020)
    bridge = model.to_quantlib(valuation_date=today)
    put = ql.PlainVanillaPayoff(ql.Option.Put, strike)
    expected = bridge.price(ql.VanillaOption(put, ql.AmericanExercise(today, today + days)))
    expected -= bridge.price(ql.VanillaOption(put, ql.EuropeanExercise(today + days)))
    premium = model.price(p.American(strike, days / 365, "put")).value
    premium -= model.price(p.European(strike, days / 365, "put")).value
    assert premium == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("name", "maturity", "side", "way", "level"),
    [
        ("heston", 0.1, "call", "down", 98),
        ("heston", 1.5, "put", "up", 106),
        ("paying", 0.6, "call", "up", 118),
        ("paying", 1.0, "put", "down", 80),
    ],
)
def test_knock_ins_and_knock_outs_pay_what_the_paths_do(request, name, maturity, side, way, level):
    model = request.getfixturevalue(name)
    paths = model.sample_paths(2**17, maturity * np.arange(1, 9) / 8, random_state=0)
    touched = (paths <= level if way == "down" else paths >= level).any(axis=1)
    gain = paths[:, -1] - 100 if side == "call" else 100 - paths[:, -1]
    payoff = np.exp(-0.04 * maturity) * np.maximum(gain, 0)
    for kind, paid in ("in", payoff * touched), ("out", payoff * ~touched):
        terms = {"barrier": level, "barrier_type": f"{way}-and-{kind}", "monitoring": 8}
        value = model.price(p.Barrier(100, maturity, side, **terms), method="induction").value
        assert value == pytest.approx(paid.mean(), abs=4 * paid.std() / len(paid) ** 0.5)


def test_deep_american_put_is_exercised_now(heston):
    result = heston.price(p.American(200, 0.7, "put"))
    assert (result.value, result.delta, result.gamma) == pytest.approx((100.0, -1.0, 0.0), abs=1e-7)


def test_american_call_is_exercised_just_before_a_dividend(paying):
    just_before = np.array([100 / 365 - 1e-6, 292 / 365 - 1e-6, 1.0])
    american, bermudan = (paying.price(x).value for x in (p.American(95, 1.0), p.Bermudan(95, just_before)))
    assert american == pytest.approx(bermudan, abs=1e-3)
    assert american > paying.price(p.European(95, 1.0)).value + 0.5


@pytest.mark.parametrize("monitoring", ["continuous", 12])
def test_price_is_smooth_in_the_barrier(heston, monitoring):
    """The levels cross several nodes, yet stay within 0.02 bp of spot of a parabola."""
    levels = np.linspace(119.5, 120.5, 15)
    values = [
        heston.price(
            p.Barrier(100, 1.0, barrier=level, barrier_type="up-and-out", monitoring=monitoring)
        ).value
        for level in levels
    ]
    assert np.all(np.diff(values) > 0)
    assert np.abs(np.polynomial.Polynomial.fit(levels, values, 2)(levels) - values).max() < 2e-4


@pytest.mark.parametrize(
    "product",
    [
        p.Barrier(100, 1.0, barrier=120, barrier_type="up-and-out", monitoring=12, rebate=1),
        p.DoubleBarrier(
            100, 1.0, lower_barrier=80, upper_barrier=115, barrier_type="knock-in", monitoring=12, rebate=2
        ),
        p.Asian(100, 1.0),
        p.Lookback(95, 1.0, "put", fixings=12),
        p.Lookback(None, 1.0, "call", fixings=12),
        p.VarianceSwap(1.0, fixings=12, notional=100),
        p.Autocallable(1.0, coupon=0.02, observations=12, coupon_barrier=0.85, monitoring=12, notional=100),
        p.Autocallable(1.0, coupon=0.02, observations=12, coupon_barrier=0.85, memory=False, notional=100),
    ],
)
def test_paths_of_the_chain_agree_with_the_induction(paying, product):
    """Within 1 bp of spot beyond the noise, dividends included."""
    simulated = paying.price(product, method="monte_carlo", n_paths=2**16)
    induced = paying.price(product, method="induction")
    assert simulated.value == pytest.approx(induced.value, abs=0.01 + 3 * simulated.std_error)


@pytest.mark.slow
@pytest.mark.parametrize(("vol", "rate", "maturity"), [(2.0, 0.0, 3.0), (0.02, 0.3, 1.0), (0.2, 0.05, 1e-4)])
def test_routes_agree_in_extreme_markets(vol, rate, maturity):
    quotes = pd.DataFrame({"maturity": [1.0], "strike": 100 * np.exp(rate), "implied_vol": vol})
    model = MartingaleSinkhornCalibrator(spot=100, rate=rate).fit(quotes)
    for product in (
        p.Asian(100 * np.exp(rate * maturity), maturity, "put", fixings=4),
        p.Lookback(None, maturity, fixings=4),
        p.Autocallable(maturity, coupon=0.02),
    ):
        simulated = model.price(product, method="monte_carlo", n_paths=8192)
        induced = model.price(product, method="induction")
        assert abs(simulated.value - induced.value) < 4 * simulated.std_error + 0.002 * induced.value


def test_mean_path_is_the_forward_across_dividends(paying):
    times = np.array([99, 100, 291, 292, 365]) / 365
    paths = paying.sample_paths(100_000, times, random_state=0, antithetic=True)
    np.testing.assert_allclose(paths.mean(0), paying.curves_.forward(times), rtol=1e-3)
    np.testing.assert_allclose(-np.diff(paths.mean(0))[[0, 2]], [2.0, 3.0], atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("sobol", [False, True])
def test_standard_error_is_honest(heston, sobol):
    digital = p.Digital(92, 30 / 365)
    runs = [
        heston.price(digital, method="monte_carlo", n_paths=2048, random_state=i, sobol=sobol)
        for i in range(100)
    ]
    exact = heston.price(digital).value
    scores = np.array([(run.value - exact) / run.std_error for run in runs])
    assert 0.75 < scores.std() < 1.3
    assert abs(scores.mean()) < 3 / 100**0.5


def test_controls_beat_plain_paths(heston):
    paths = heston.sample_paths(2**14, np.arange(1, 13) / 12, random_state=0)
    plain = heston.curves_.discount(1.0) * np.maximum(paths.mean(1) - 100, 0).std() / 2**7
    assert heston.price(p.Asian(100, 1.0), n_paths=2**14).std_error < plain / 4


def test_seed_is_fixed_by_default(heston):
    first, again, other = (
        heston.price(p.Asian(100, 1.0), n_paths=2000, **seed) for seed in ({}, {}, {"random_state": 1})
    )
    assert first == again != other
    assert first.n_paths == 2048


def test_greeks_from_paths_agree_with_the_induction(heston):
    own = p.PathPayoff(lambda s: np.maximum(s.mean(1) - 100, 0), np.arange(1, 13) / 12)
    by_paths = heston.price(own, n_paths=2**15)
    assert by_paths.value == pytest.approx(heston.price(p.Asian(100, 1.0), n_paths=2**15).value)
    induced = heston.price(p.Asian(100, 1.0), method="induction")
    assert by_paths.value == pytest.approx(induced.value, abs=4 * by_paths.std_error)
    assert by_paths.delta == pytest.approx(induced.delta, abs=0.005)
    assert by_paths.gamma == pytest.approx(induced.gamma, rel=0.05)


def test_valuation_is_frozen_and_pickles_without_its_function(heston):
    result = heston.price(p.European(maturity=1.0, payoff=lambda spot: spot))
    copy = pickle.loads(pickle.dumps(result))
    assert (copy, copy.delta, float(copy)) == (result, result.delta, result.value)
    assert result.delta == pytest.approx(np.exp(-0.01))
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 0.0
