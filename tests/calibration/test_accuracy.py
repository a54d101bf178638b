"""Fits against answers that the calibrator has no part in."""

import math

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, StrikeKFold
from mmotvol.market.synthetic import heston_quotes, ssvi_quotes, ssvi_vol

BP = 1e-4


def fit(quotes, **parameters):
    return MartingaleSinkhornCalibrator(**parameters).fit(quotes)


def error(model, quotes):
    return np.abs(model.predict_implied_vol(quotes) - quotes.implied_vol.to_numpy()).max()


def smile(maturity, stds, vol, skew=0.1):
    """Quotes at so many standard deviations from a forward of 100."""
    stds = np.asarray(stds, float)
    strikes = 100 * np.exp(stds * vol * math.sqrt(maturity))
    vols = vol * (1 - skew * np.tanh(stds / 2))
    return pd.DataFrame({"maturity": maturity, "strike": strikes, "implied_vol": vols, "forward": 100.0})


def as_prices(quotes):
    columns = quotes[["option_type", "strike", "forward", "implied_vol", "maturity", "discount"]]
    prices = [
        ql.blackFormula(ql.Option.Call if side == "call" else ql.Option.Put, k, f, vol * t**0.5, d)
        for side, k, f, vol, t, d in columns.itertuples(index=False)
    ]
    return quotes.drop(columns="implied_vol").assign(price=prices)


def test_ssvi_is_met_at_the_quotes_and_between_them():
    quotes = ssvi_quotes()
    model = fit(quotes)
    between = quotes[quotes.strike.between(85, 115)].assign(strike=lambda q: q.strike + 2)
    between["implied_vol"] = ssvi_vol(np.log(between.strike / 100), between.maturity)
    assert error(model, quotes) < 0.1 * BP and error(model, between) < 1.5 * BP
    assert model.chain_.martingale_error < 1e-10 and model.local_vol_.max_error < 1.5 * BP


def test_the_time_before_the_first_expiry_follows_the_surface():
    early = pd.DataFrame({"maturity": 0.1, "strike": np.linspace(88, 112, 13)})
    early["implied_vol"] = ssvi_vol(np.log(early.strike / 100), 0.1)
    assert error(fit(ssvi_quotes()), early) < 30 * BP


def test_heston_is_met_at_strikes_that_it_was_not_given():
    strikes = np.linspace(80, 120, 21)
    quotes, unseen = (
        heston_quotes(expiries=[0.25, 0.5, 1], strikes=k) for k in (strikes[::2], strikes[1::2])
    )
    model = fit(quotes)
    assert error(model, quotes) < 0.1 * BP and error(model, unseen) < 1.5 * BP


@pytest.mark.parametrize("vol", [0.02, 0.25, 3.0])
def test_flat_vol_returns_flat_vol(vol):
    model = fit(pd.concat([smile(t, np.linspace(-2, 2, 7), vol, skew=0) for t in (0.25, 1.0)]))
    elsewhere = pd.concat([smile(t, [-1.7, 0.1, 1.3], vol, skew=0) for t in (0.05, 0.25, 0.6, 1.0, 1.5)])
    assert error(model, elsewhere) < 2e-3 * vol
    spots = 100 * np.exp(vol * np.linspace(-3, 3, 25))
    np.testing.assert_allclose(model.local_vol_(np.array([0, 0.1, 0.7, 5])[:, None], spots), vol, rtol=2e-3)


@pytest.mark.filterwarnings("ignore:Too few strikes")
def test_a_known_local_vol_is_recovered():
    """Bachelier's model has the local vol 20 / spot."""
    rows = [
        (t, k, "call", ql.bachelierBlackFormula(ql.Option.Call, k, 100.0, 20 * t**0.5))
        for t in (0.25, 0.5, 1.0)
        for k in 100 + 20 * t**0.5 * np.linspace(-2.5, 2.5, 15)
    ]
    model = fit(pd.DataFrame(rows, columns=["maturity", "strike", "option_type", "price"]), spot=100)
    spots = np.linspace(88, 112, 9)
    for t in (0.1, 0.3, 0.8):
        np.testing.assert_allclose(model.local_vol_(t, spots), 20 / spots, atol=10 * BP)


@pytest.mark.parametrize("units", [1.0, 1e-4, 3e5])
def test_row_order_and_units_change_nothing(units):
    quotes = as_prices(heston_quotes(expiries=[0.2, 1.0]))
    other = quotes.sample(frac=1, random_state=0)
    other[["strike", "forward", "price"]] *= units
    probe = pd.DataFrame({"maturity": [0.1, 0.2, 0.7], "strike": [93.0, 104.0, 70.0]})
    expected = fit(quotes).predict(probe)
    np.testing.assert_allclose(
        fit(other).predict(probe.assign(strike=probe.strike * units)) / units, expected, rtol=1e-7
    )


@pytest.mark.parametrize(
    "quotes",
    [
        smile(0.5, [0.3], 0.2),
        smile(0.5, np.linspace(-3, 2, 9), 0.2),
        pd.concat(
            [smile(0.1, [-1, 0, 1], 0.2), smile(0.5, np.linspace(-2.5, 2, 11), 0.2), smile(2, [0], 0.2)]
        ),
        pd.concat([smile(t, np.linspace(-2, 2, 7), 0.2) for t in (2 / 8760, 10.0)]),
        pd.concat([smile(t, np.linspace(-2, 2, 7), 0.2) for t in (1.0, 1.0 + 1e-5)]),
        pd.concat([smile(0.1, [-1, 0, 1], 0.02), smile(1, [-1, 0, 1], 3.0, skew=0.02)]),
    ],
    ids=["one quote", "one expiry", "3, 11 and 1", "hours and years", "minutes apart", "2% and 300%"],
)
def test_odd_markets_are_met(quotes):
    model = fit(quotes)
    assert model.converged_ and error(model, quotes) < 0.1 * BP and model.chain_.martingale_error < 1e-10
    assert model.local_vol_.max_error < 0.002 * quotes.implied_vol.max()


def test_negative_rates_give_quantlibs_prices():
    quotes = heston_quotes(rate=-0.02, dividend_yield=0.01, expiries=[0.5, 2.0])
    prices = as_prices(quotes).drop(columns=["forward", "discount"])
    model = fit(prices, spot=100, rate=-0.02, dividend_yield=0.01)
    assert model.curves_.discount(2.0) == pytest.approx(math.exp(0.04))
    np.testing.assert_allclose(model.predict(prices), prices.price, atol=1e-4)


@pytest.mark.parametrize(
    "parameters",
    [
        {"reference_vol": 0.3},
        {"reference_vol": 0.02},
        {"reference_vol": 2.0},
        {"reference_vol": lambda t, spot: 0.15 + 0.1 * math.tanh(100 / spot)},
        {"n_steps": 25},
        {"smoothing": 0.0},
        {"martingale_penalty": 1e4},
        {"grid": "uniform"},
        pytest.param(
            {"solver": "sinkhorn", "reference_vol": 0.2, "martingale_penalty": 1e4, "n_steps": 80},
            marks=pytest.mark.slow,
        ),
    ],
    ids=lambda parameters: "-".join(parameters),
)
def test_other_settings_meet_the_papers_quotes(parameters):
    model = fit(ssvi_quotes(), **parameters)
    assert model.converged_ and error(model, ssvi_quotes()) < 0.1 * BP
    assert model.local_vol_.max_error < 1.5 * BP
    assert np.isin(ssvi_quotes().maturity, model.times_).all()
    if "n_steps" in parameters:
        np.testing.assert_allclose(model.times_, np.linspace(0, 1, parameters["n_steps"] + 1))
    assert model.history_.level.max() == (3 if "reference_vol" in parameters else 0)


def test_a_heavier_quote_wins_a_contradiction():
    quotes = pd.concat([smile(0.5, [0], 0.30), smile(0.6, [0], 0.27)])
    for weights, winner in (([100, 0.01], 0), ([0.01, 100], 1)):
        with pytest.warns(MissedQuotesWarning):
            report = fit(quotes.assign(weight=weights)).report_
        assert (report.model_vol - report.market_vol).abs().argmin() == winner


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mmotvol.MissedQuotesWarning", "ignore:The fit of local_vol_ stopped")
@pytest.mark.parametrize("seed", range(8))
def test_sparse_quotes_with_outliers_still_give_a_martingale_and_a_bounded_vol(seed):
    rng = np.random.default_rng(seed)
    quotes = pd.concat([smile(t, np.linspace(-3, 2, 5), 0.18) for t in (0.15, 0.23, 2.8, 4.0)])
    quotes["implied_vol"] *= np.where(rng.random(20) < 0.15, rng.choice([0.55, 1.9], 20), 1.0)
    model = fit(quotes)
    assert model.converged_ and model.chain_.martingale_error < 1e-10
    vols = model.local_vol_(model.times_[:, None], np.geomspace(1, 1e4, 200))
    assert vols.max() < 20 * quotes.implied_vol.max()


def test_one_wild_quote_does_not_move_its_neighbours():
    quotes = as_prices(ssvi_quotes())
    quotes.loc[40, "price"] *= 25
    report = fit(quotes).report_
    assert report.status[40] != "used"
    assert (report.model_vol - report.market_vol).drop(40).abs().max() < 0.1 * BP


def test_held_out_strikes_of_the_papers_quotes():
    """QuantLib's Andreasen-Huge misses these by 0.19 bp on average, and by up to 0.88."""
    quotes = ssvi_quotes()
    train, test = next(StrikeKFold(5).split(quotes))
    vols = MartingaleSinkhornCalibrator().fit(quotes.iloc[train]).predict_implied_vol(quotes.iloc[test])
    errors = 1e4 * np.abs(vols - quotes.implied_vol.iloc[test])
    assert errors.mean() < 0.15 and errors.max() < 0.8
