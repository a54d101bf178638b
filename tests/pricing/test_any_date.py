"""Prices and Greeks before, between and far past the expiries."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from mmotvol import MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator
from mmotvol import products as p
from mmotvol.factors import Heston
from mmotvol.market.synthetic import heston_quotes


def fit(rows, **market):
    quotes = pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])
    return MartingaleSinkhornCalibrator(spot=100, **market).fit(quotes)


def vols(model, maturity, strike):
    maturity, strike = np.broadcast_arrays(np.atleast_1d(maturity), strike)
    return model.predict_implied_vol(pd.DataFrame({"maturity": maturity, "strike": strike}))


def random_model(rng, is_stochastic):
    """SSVI smiles at one to four expiries, the last of which is from an hour to three years away."""
    last = np.exp(rng.uniform(np.log(1 / 8760), np.log(3)))
    expiries = last * np.cumprod([1, *rng.uniform(0.25, 0.9, rng.integers(4))])
    vol, rho, curvature, rate, payout = rng.uniform([0.08, -0.7, 0.2, 0, 0], [0.7, 0.3, 0.7, 0.06, 0.04])
    power = rng.uniform(0.85, 1.15)
    rows = []
    for t, z in itertools.product(expiries, np.linspace(-2.5, 2, 10)):
        variance = vol**2 * last * (t / last) ** power
        y = curvature * z
        total = variance / 2 * (1 + rho * y + np.sqrt((y + rho) ** 2 + 1 - rho**2))
        rows.append((t, 100 * np.exp((rate - payout) * t + z * variance**0.5), np.sqrt(total / t)))
    model = MartingaleSinkhornCalibrator(spot=100, rate=rate, dividend_yield=payout)
    if is_stochastic:
        model = StochasticLocalVolCalibrator(Heston(vol**2, 2.0, vol**2, vol, rho / 2), calibrator=model)
    return model.fit(pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])), expiries


@pytest.mark.parametrize("seed", range(15))
def test_a_long_vanilla_has_sound_greeks_and_one_value(seed):
    rng = np.random.default_rng(seed)
    model, expiries = random_model(rng, is_stochastic=seed % 5 == 0)
    first, last = expiries.min(), expiries.max()
    before, between, after = rng.uniform([0.05 * first, first, last], [first, last * 1.01, 3 * last])
    for maturity in before, between, after, 3 * last + rng.uniform(0.1, 15):
        forward, discount = model.curves_.forward(maturity), model.curves_.discount(maturity)
        std = vols(model, maturity, forward)[0] * maturity**0.5
        side = rng.choice([1, -1])
        option = p.European(
            forward * np.exp(rng.uniform(-1.5, 1.2) * std), maturity, "call" if side > 0 else "put"
        )
        risk = model.risk(option).iloc[0]
        assert 0 < side * risk.delta < discount * forward / 100
        assert risk.gamma > 0
        assert risk.vega > 0
        tolerance = 0.002 * discount * forward * std  # At the money, half a percent of the vol.
        assert model.price(option, method="induction").value == pytest.approx(risk.value, abs=tolerance)
        drawn = model.price(option, method="monte_carlo", n_paths=4096)
        assert drawn.value == pytest.approx(risk.value, abs=tolerance + 4 * drawn.std_error)


@pytest.mark.parametrize("maturity", [2.3, 6.0, 25.0])
def test_past_the_last_expiry_a_call_has_blacks_greeks_at_its_own_vol(heston, black, maturity):
    strike = 1.05 * heston.curves_.forward(maturity)
    (vol,) = vols(heston, maturity, strike)

    def value(spot=100.0, vol=vol, left=maturity):
        return black(spot * np.exp(0.03 * left), strike, vol, left, np.exp(-0.04 * left), True)

    risk = heston.risk(p.European(strike, maturity)).iloc[0]
    assert risk.delta == pytest.approx((value(100.1) - value(99.9)) / 0.2, abs=0.003)
    assert risk.gamma == pytest.approx((value(100.1) - 2 * value() + value(99.9)) / 0.01, rel=0.02)
    assert risk.vega == pytest.approx((value(vol=vol + 1e-4) - value()) / 1e-4, rel=0.01)
    assert risk.theta == pytest.approx(value(left=maturity - 1 / 365) - value(), rel=0.03)


def test_a_shift_moves_later_vols_as_it_does_the_quoted_ones(heston):
    maturity, strike = np.repeat([3.0, 8.0, 30.0], 3), np.tile([80, 110, 150], 3)
    shifted = heston.shifted(spot=-0.1, vol=0.03)
    assert_allclose(vols(shifted, maturity, strike), vols(heston, maturity, strike) + 0.03, atol=0.002)


@pytest.mark.parametrize(("last_vol", "lowest", "highest"), [(0.31, 0.31, 0.33), (0.291, 0.27, 0.291)])
def test_one_point_on_a_close_last_expiry_hardly_moves_the_long_vol(last_vol, lowest, highest):
    levels = {0.25: 0.3, 0.8: 0.3, 1.32: 0.3, 1.42: last_vol}
    model = fit([(t, 100 * np.exp(0.3 * z * t**0.5), vol) for t, vol in levels.items() for z in range(-2, 3)])
    assert lowest < vols(model, 5.0, 100.0)[0] < highest


def test_a_years_quotes_foretell_hestons_later_smile():
    model = MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes(expiries=[0.25, 0.5, 1.0]))
    unseen = heston_quotes(expiries=[2.0, 3.0], strikes=[80, 95, 110, 125])
    assert_allclose(model.predict_implied_vol(unseen), unseen.implied_vol, atol=0.012)


def test_the_skew_falls_as_the_root_of_time(heston):
    maturity = np.array([4.0, 16.0])
    forwards = heston.curves_.forward(maturity)
    early, late = vols(heston, maturity, 0.95 * forwards) - vols(heston, maturity, 1.05 * forwards)
    assert late / early == pytest.approx(0.5, abs=0.05)


def test_the_extended_chain_starts_from_the_last_expirys_prices_and_adds_no_arbitrage(heston):
    moneyness = np.linspace(0.1, 3, 146)
    calls = []
    for t in 2 + np.array([0, 1.5e-10, 1e-9, 1e-6, 1e-3, 0.1, 2.5]):
        forward = heston.curves_.forward(t)
        options = pd.DataFrame({"maturity": t, "strike": forward * moneyness, "option_type": "call"})
        calls.append(heston.predict(options) / forward / heston.curves_.discount(t))
    assert_allclose(calls[2], calls[0], atol=1e-9)
    assert np.diff(calls[2:], axis=0).min() > -1e-12
    assert np.diff(calls, 2).min() > -1e-12


def test_a_wild_smile_flattens_before_the_drift_carries_paths_into_its_wing():
    smile = {z: 0.75 * (1 + 0.04 * z**2) for z in range(-3, 4)}
    model = fit([(t, 100 * np.exp(0.75 * z * t**0.5), vol) for t in (0.3, 0.8) for z, vol in smile.items()])
    swap = p.VarianceSwap(20, fixings=80)
    value = model.price(swap, method="induction").value
    assert value == pytest.approx(model.price(swap, n_paths=4096).value, rel=0.02)
    assert value < model.price(p.VarianceSwap(0.8), method="induction").value * 1.1


@pytest.fixture(scope="module")
def rounded():
    """A vol matrix to a tenth of a point, on which the local vol wiggles."""
    points = itertools.product((0.25, 0.5, 1.0), np.arange(80, 121, 2.5))
    return fit([(t, k, round(0.2 - 0.05 * np.log(k / 100) / t**0.5, 3)) for t, k in points])


@pytest.mark.parametrize(("strike", "maturity"), [(100.4, 0.002), (101.3, 0.02), (96.1, 0.5), (112.3, 0.6)])
def test_every_product_that_writes_a_digital_gives_it_one_value(rounded, strike, maturity):
    value = rounded.price(p.Digital(strike, maturity)).value
    twins = [
        p.European(maturity=maturity, payoff=lambda spot: spot > strike),
        p.OneTouch(strike, maturity, monitoring=1, paid_at="maturity", direction="up"),
        p.DoubleNoTouch(strike, 1000, maturity, monitoring=1),
        p.Barrier(1000, maturity, barrier=strike, barrier_type="down-and-in", rebate=1, monitoring=1),
    ]
    assert_allclose([rounded.price(twin).value for twin in twins], value, atol=1e-4)
    drawn = rounded.price(p.PathPayoff(lambda paths: paths[:, 0] > strike, [maturity]), sobol=True)
    assert drawn.value == pytest.approx(value, abs=0.0015 + 3 * drawn.std_error)


def test_a_continuous_payoff_stays_with_the_vanillas(rounded):
    spread = p.European(maturity=0.6, payoff=lambda spot: np.clip(spot - 99, 0, 0.5))
    low, high = (rounded.price(p.European(strike, 0.6)).value for strike in (99, 99.5))
    assert rounded.price(spread).value == pytest.approx(low - high, abs=1e-6)


def test_a_jump_is_valued_where_the_spot_can_fall_to_the_dividends_cash():
    model = fit([(1.0, strike, 3.0) for strike in (20, 100, 500)], dividends=[(1.9, 1.0)])
    jump = p.European(maturity=1.8, payoff=lambda spot: spot > 50)
    assert model.price(jump).value == pytest.approx(model.price(p.Digital(50, 1.8)).value, abs=1e-6)


def test_a_one_day_digital_before_a_far_first_expiry_is_blacks():
    model = fit([(t, 100 * np.exp(0.2 * z * t**0.5), 0.2) for t in (1.0, 2.0) for z in range(-2, 3)])
    std = 0.2 / 365**0.5
    for z in np.linspace(-2, 2, 9):
        value = model.price(p.Digital(100 * np.exp(z * std), 1 / 365)).value
        assert value == pytest.approx(norm.cdf(-z - std / 2), abs=1e-4)


@pytest.mark.parametrize("dynamics", ["sticky_strike", "local_vol", 1.5])
@pytest.mark.parametrize(
    "product",
    [
        p.European(100, 3.0),
        p.Barrier(100, 0.5, barrier=99.9, barrier_type="down-and-out"),
        p.Cliquet(0.5, fixings=3, global_cap=0.1),
    ],
    ids=lambda product: type(product).__name__,
)
def test_a_valuations_greeks_are_those_of_risk(heston, product, dynamics):
    valuation = heston.price(product, dynamics=dynamics, n_paths=4096)
    risk = heston.risk(product, dynamics=dynamics, n_paths=4096).iloc[0]
    assert_allclose([valuation.delta, valuation.gamma], [risk.delta, risk.gamma], rtol=1e-9)
