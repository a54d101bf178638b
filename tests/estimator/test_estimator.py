"""The estimator as scikit-learn and its users see it."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.utils import estimator_checks

import mmotvol
from mmotvol import MartingaleSinkhornCalibrator, QuoteError, StrikeKFold
from mmotvol.market.synthetic import heston_quotes, ssvi_quotes


@pytest.fixture(scope="module")
def fitted():
    return MartingaleSinkhornCalibrator().fit(ssvi_quotes())


@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_do_not_raise_errors_in_init_or_set_params",
    ],
)
@pytest.mark.parametrize("kind", [MartingaleSinkhornCalibrator, mmotvol.StochasticLocalVolCalibrator])
def test_scikit_learns_own_checks(kind, check):
    getattr(estimator_checks, check)(kind.__name__, kind())


def test_a_clone_is_not_fitted(fitted):
    fresh = clone(fitted)
    assert not hasattr(fresh, "local_vol_")
    for call in (fresh.predict, fresh.predict_implied_vol, fresh.score):
        with pytest.raises(NotFittedError):
            call(ssvi_quotes())
    with pytest.raises(NotFittedError):
        fresh.sample_paths(1)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_gives_the_same_prices_and_paths(fitted, duplicate):
    twin = duplicate(fitted)
    assert np.array_equal(twin.predict(ssvi_quotes()), fitted.predict(ssvi_quotes()))
    assert np.array_equal(*(m.sample_paths(50, [0.33], random_state=1) for m in (twin, fitted)))
    assert not twin.chain_.marginals[1].flags.writeable


def test_fit_leaves_its_input_alone_and_reports_on_its_index():
    quotes = ssvi_quotes().set_axis(["same label"] * 96)
    before = quotes.copy()
    model = MartingaleSinkhornCalibrator().fit(quotes)
    pd.testing.assert_frame_equal(quotes, before)
    assert model.report_.index.equals(quotes.index)
    assert (model.report_.status == "used").all() and model.report_.inside_spread.all()
    np.testing.assert_allclose(model.report_.model_price, model.predict(quotes), rtol=1e-12)
    np.testing.assert_allclose(model.report_.market_vol, quotes.implied_vol, rtol=1e-9)
    assert len(model.history_) == model.n_iter_ > 0 and model.converged_


@pytest.mark.parametrize(
    ("quotes", "parameters", "error", "cause"),
    [
        (ssvi_quotes().iloc[:0], {}, QuoteError, "empty"),
        (ssvi_quotes().drop(columns="strike"), {}, QuoteError, "strike"),
        (ssvi_quotes().assign(implied_vol=lambda q: 100 * q.implied_vol), {}, QuoteError, "percent"),
        (ssvi_quotes(), {"price_penalty": -1.0}, ValueError, "price_penalty"),
        (ssvi_quotes(), {"martingale_penalty": 0}, ValueError, "martingale_penalty"),
        (ssvi_quotes(), {"reference_vol": 20}, ValueError, "reference_vol"),
        (ssvi_quotes(), {"reference_vol": lambda t, s: 0 * s}, ValueError, "reference_vol"),
        (ssvi_quotes(), {"n_steps": 2.5}, ValueError, "n_steps"),
        (ssvi_quotes(), {"n_steps": 10**9}, ValueError, "n_steps"),
        (ssvi_quotes(), {"solver": "simplex"}, ValueError, "solver"),
        (ssvi_quotes(), {"tol": float("nan")}, ValueError, "tol"),
        (ssvi_quotes(), {"grid": "uniform", "grid_density": 1e6}, ValueError, "limit"),
    ],
)
def test_bad_input_names_its_cause_and_keeps_the_last_fit(fitted, quotes, parameters, error, cause):
    model = copy.copy(fitted).set_params(**parameters)
    with pytest.raises(error, match=cause):
        model.fit(quotes)
    assert model.chain_ is fitted.chain_


def test_the_table_of_expiries_has_the_true_forwards_and_rates(make_chain):
    table = MartingaleSinkhornCalibrator().fit(make_chain()).expiries_
    assert table.maturity.tolist() == [0.25, 0.5, 1.0] and set(table.forward_source) == {"parity"}
    np.testing.assert_allclose(table.forward, 100 * np.exp(0.03 * table.maturity), rtol=1e-6)
    np.testing.assert_allclose(table.rate, 0.04, atol=1e-4)


def test_a_fit_that_is_cut_short_warns_and_is_still_a_martingale():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        model = MartingaleSinkhornCalibrator(max_iter=1, tol=1e-6).fit(ssvi_quotes())
    assert not model.converged_ and model.chain_.martingale_error < 1e-10


def test_progress_shows_only_when_asked(fitted, capsys):
    clone(fitted).fit(ssvi_quotes())
    assert capsys.readouterr().err == ""
    clone(fitted).set_params(verbose=True).fit(ssvi_quotes())
    assert "price error" in capsys.readouterr().err


def test_the_score_is_minus_the_vol_error_in_basis_points(fitted):
    shifted = ssvi_quotes().assign(implied_vol=lambda q: q.implied_vol + 0.001)
    assert fitted.score(shifted) == pytest.approx(-10, abs=0.02)
    assert fitted.score(shifted.drop(columns=["forward", "discount"])) == pytest.approx(-10, abs=0.02)


@pytest.mark.filterwarnings("ignore::mmotvol.MissedQuotesWarning")
def test_a_grid_search_picks_a_softer_penalty_for_noisy_quotes():
    clean = heston_quotes(expiries=[0.25, 1.0])
    noisy = clean.assign(
        implied_vol=clean.implied_vol + np.random.default_rng(0).normal(0, 0.003, len(clean))
    )
    grid = {"price_penalty": [1e-4, 1e-2, 1.0]}
    search = GridSearchCV(MartingaleSinkhornCalibrator(), grid, cv=StrikeKFold(3), error_score="raise")
    on_clean, on_noisy = (search.fit(quotes).best_params_["price_penalty"] for quotes in (clean, noisy))
    assert on_noisy < on_clean


def test_the_smoothing_that_was_used_is_the_share_of_variance_that_the_chain_lacks():
    quotes = pd.DataFrame({"maturity": 1.0, "strike": [80, 90, 100, 110, 120], "implied_vol": 0.2})
    model = MartingaleSinkhornCalibrator(spot=100, smoothing=0.1).fit(quotes)
    assert model.smoothing == 0.1
    assert model.smoothing_ == pytest.approx(0.04)
    assert model.chain_.smoothing_variance[-1] == pytest.approx(model.smoothing_ * 0.2**2, rel=1e-3)


@pytest.mark.slow
def test_the_public_modules_need_no_import_of_their_own():
    program = """
import mmotvol
print(mmotvol.products.European, mmotvol.reporting.plot_smiles, mmotvol.transport.Lattice)
print(len(mmotvol.market.synthetic.ssvi_quotes()))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert result.stdout.split()[-1] == "96"


def test_the_types_that_users_receive_are_exported(fitted):
    assert type(fitted.chain_) is mmotvol.Chain
    assert type(fitted.curves_) is mmotvol.Curves
    assert type(fitted.local_vol_) is mmotvol.LocalVol
    assert type(fitted.price(mmotvol.products.European(100, 1.0))) is mmotvol.Valuation
    assert type(fitted.to_quantlib()) is mmotvol.QuantLibBridge
    assert type(mmotvol.calibrate_many([pd.DataFrame()])[0]) is mmotvol.Outcome
