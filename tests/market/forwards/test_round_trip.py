"""American quotes come back from the model that was fitted to them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from mmotvol import MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator
from mmotvol.factors import Heston
from mmotvol.market.synthetic import heston_quotes
from mmotvol.products import American

CARRY = {"spot": 100, "rate": 0.06, "dividends": [(0.3, 1.0), (0.8, 1.0)]}


def are_inside(prices, quotes):
    return (quotes.bid <= prices) & (prices <= quotes.ask)


@pytest.fixture(scope="module")
def fitted(share, americans):
    return MartingaleSinkhornCalibrator(**share.carry).fit(americans)


def own_americans(truth):
    """Quotes a cent either side of a model's own prices, on a skew so steep that a tree's premiums miss."""
    vols = heston_quotes(rho=-0.85, expiries=[0.25, 0.5, 1.0], strikes=np.arange(70, 121, 2.5))
    options = vols[["maturity", "strike", "option_type"]].assign(exercise="american")
    mid = truth.fit(vols[["maturity", "strike", "implied_vol"]]).predict(options)
    return options.assign(bid=np.maximum(mid - 0.01, 0), ask=mid + 0.01)


@pytest.fixture(scope="module")
def skewed():
    return own_americans(MartingaleSinkhornCalibrator(**CARRY))


def test_quantlibs_americans_come_back_inside_their_spreads(fitted, americans):
    assert are_inside(fitted.predict(americans), americans).all()
    assert_allclose(fitted.local_vol_([0.2, 0.5, 0.9], [95, 100, 110]), 0.28, atol=0.005)


def test_predict_price_and_the_report_agree(fitted, americans):
    predicted = fitted.predict(americans)
    some = americans.iloc[::7]
    priced = [
        fitted.price(American(row.strike, row.maturity, row.option_type)).value for row in some.itertuples()
    ]
    assert_allclose(predicted[::7], priced, rtol=1e-10)
    report = fitted.report_
    is_used = report.status == "used"
    assert_allclose((report.model_price + report.exercise_premium)[is_used], predicted[is_used], atol=0.002)


def test_each_row_is_priced_by_its_own_style(fitted, share):
    rows = pd.DataFrame({"maturity": [1.0, 1.0, 0.0], "strike": 125.0, "option_type": "put"})
    prices = fitted.predict(rows.assign(exercise=["european", "american", "american"]))
    expected = [share.vanilla(125, 365, "put"), share.vanilla(125, 365, "put", is_american=True), 25]
    assert_allclose(prices, expected, atol=0.02)


def test_the_score_takes_the_models_premiums_off(fitted, americans):
    near = americans[americans.strike.between(90, 110)]
    assert fitted.score(near) > -10


def test_americans_on_a_steep_skew_come_back(skewed):
    model = MartingaleSinkhornCalibrator(**CARRY).fit(skewed)
    assert are_inside(model.predict(skewed), skewed).all()


def test_a_warm_refit_comes_back_too(skewed):
    model = MartingaleSinkhornCalibrator(**CARRY, warm_start=True).fit(skewed)
    dearer = skewed.assign(bid=skewed.bid * 1.005, ask=skewed.ask * 1.005)
    assert are_inside(model.fit(dearer).predict(dearer), dearer).all()


@pytest.mark.slow
def test_a_stochastic_local_vol_takes_its_own_premiums_off():
    factor = Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7)
    model = StochasticLocalVolCalibrator(factor, calibrator=MartingaleSinkhornCalibrator(**CARRY))
    quotes = own_americans(clone(model))
    assert are_inside(model.fit(quotes).predict(quotes), quotes).all()
    assert (model.report_.exercise_premium - model.calibrator_.report_.exercise_premium).abs().max() > 0.05


@pytest.mark.filterwarnings("ignore:The quotes do not pin")
def test_an_inferred_dividend_goes_on_past_the_last_expiry(make_share, share, americans):
    curves = MartingaleSinkhornCalibrator(spot=100, rate=0.05).fit(americans).curves_
    for_ever = make_share(share.vol, share.rate, tuple((day, 1.25) for day in range(40, 5000, 91)))
    for t in (1.0, 3.0, 5.0, 12.0):
        assert curves.forward(t) == pytest.approx(for_ever.forward(t), rel=0.003 * t)
    assert_allclose(np.diff(curves.dividend_times[4:]), 91 / 365)


def test_given_dividends_are_complete(fitted, share):
    assert fitted.curves_.forward(5.0) == pytest.approx(share.forward(5.0))
