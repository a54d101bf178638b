"""The estimator, its chain and its leverage."""

import dataclasses
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV

from mmotvol import (
    MartingaleSinkhornCalibrator,
    MissedQuotesWarning,
    QuoteError,
    QuoteWarning,
    StochasticLocalVolCalibrator,
    StrikeKFold,
    read_quotes,
)
from mmotvol.factors import Bergomi, Heston
from mmotvol.market.black import unit_price
from mmotvol.market.synthetic import heston_quotes, sample_chain_path, ssvi_quotes
from mmotvol.products import European
from mmotvol.stochastic.calibration.shortfalls import leverage_shortfalls

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def worst_arbitrage(model, times):
    moneyness = np.linspace(0.3, 2, 171)
    calls = []
    for t in times:
        forward = model.curves_.forward(t)
        options = pd.DataFrame({"maturity": t, "strike": moneyness * forward, "option_type": "call"})
        calls.append(model.predict(options) / forward / model.curves_.discount(t))
    return max(-np.diff(calls, 2).min(), np.diff(calls).max(), -np.diff(calls, axis=0).min())


def test_hestons_quotes_are_met_with_a_leverage_near_one(model, quotes):
    assert model.converged_
    assert_allclose(model.predict_implied_vol(quotes), quotes.implied_vol, atol=0.2e-4)
    assert -0.1 < model.score(quotes) <= 0
    assert model.leverage_.max_error < 1.5e-4
    middles = np.array([45, 76, 136, 228, 319])[:, None] / 365
    spots = 100 * np.exp(np.linspace(-1.5, 0.8, 12) * 0.2 * np.sqrt(middles))
    assert_allclose(model.leverage_(middles, spots), 1, atol=0.03)


def test_the_chain_is_a_martingale_whose_variance_is_the_factors(model, factor):
    chain = model.chain_
    assert chain.martingale_error < 1e-13
    for k, transition in enumerate(chain.transitions):
        assert transition.data.min() >= 0
        assert_allclose(transition.sum(1), 1, atol=1e-12)
        assert_allclose(transition @ np.exp(chain.nodes[k + 1]), np.exp(chain.nodes[k]), rtol=1e-12)
        assert_allclose(chain.marginals[k] @ transition, chain.marginals[k + 1], atol=1e-9)
    means = [mass @ variances for mass, variances in zip(chain.marginals, chain.variances, strict=True)]
    assert_allclose(
        means, factor.theta + (factor.v0 - factor.theta) * np.exp(-factor.kappa * chain.times), rtol=1e-4
    )
    with pytest.raises(ValueError, match="read-only"):
        chain.variances[1][0] = 0


def test_there_is_no_arbitrage_on_between_or_past_the_chains_times(model):
    some = model.times_[[1, 2, 12, 30, -1]]
    times = np.unique(np.r_[some, some * (1 - 1e-4), some * (1 + 1e-4), some * 1.03, 1e-5, 1.5, 4.0])
    assert worst_arbitrage(model, times) < 1e-9


def test_prices_between_expiries_are_hestons(model):
    unseen = heston_quotes(expiries=np.array([73, 146, 329]) / 365, strikes=[92, 100, 106])
    assert_allclose(model.predict_implied_vol(unseen), unseen.implied_vol, atol=5e-4)


def test_a_factor_that_the_quotes_do_not_bear_out_changes_no_vanilla():
    flat = heston_quotes().assign(implied_vol=0.2)
    model = StochasticLocalVolCalibrator(Heston(0.2, 3.0, 0.03, 0.5, -0.5)).fit(flat)
    options = pd.DataFrame({"maturity": np.repeat([0.05, 0.35, 0.75, 1.5], 2), "strike": [92, 106] * 4})
    assert_allclose(model.predict_implied_vol(options), 0.2, atol=1e-4)


@pytest.mark.parametrize("maturity", [0.06, 0.4, 1.0, 3.0])
def test_the_density_has_one_peak(model, maturity):
    strikes = 100 * np.exp(0.2 * maturity**0.5 * np.linspace(-4, 1.5, 300))
    puts = model.predict(pd.DataFrame({"maturity": maturity, "strike": strikes, "option_type": "put"}))
    density = np.diff(np.diff(puts) / np.diff(strikes))
    assert np.count_nonzero(np.diff(np.sign(np.diff(density)))) == 1


def test_prices_past_the_last_expiry_are_the_local_vols_too(model):
    options = pd.DataFrame({"maturity": np.repeat([1.5, 4.0], 3), "strike": [75, 100, 130] * 2})
    assert_allclose(
        model.predict_implied_vol(options), model.calibrator_.predict_implied_vol(options), atol=1e-3
    )
    call = European(110, 4.0)
    assert model.price(call, method="induction").value == pytest.approx(
        model.calibrator_.price(call, method="induction").value, abs=0.01
    )
    assert model.risk(call).vega.item() == pytest.approx(model.calibrator_.risk(call).vega.item(), rel=0.005)


@pytest.mark.parametrize("factor", [Bergomi(0.04, 2.0, 2.5, -0.6), Heston(0.01, 0.5, 0.09, 0.3, 0.3)])
def test_any_sound_factor_meets_the_papers_quotes(factor):
    model = StochasticLocalVolCalibrator(factor).fit(ssvi_quotes())
    assert model.report_.inside_spread.all()
    assert model.leverage_.mean_error < 2e-4
    assert model.factor_ == factor


def test_a_chain_with_spreads_gives_back_its_factor_and_no_warning():
    with warnings.catch_warnings(action="error"):
        model = StochasticLocalVolCalibrator().fit(read_quotes(sample_chain_path()))
    assert model.report_.query("status == 'used'").inside_spread.all()
    assert model.leverage_.inside_spread == 1
    assert dataclasses.astuple(model.factor_) == pytest.approx((0.025, 2.0, 0.045, 0.6, -0.7), rel=0.03)
    assert model.factor is None


@pytest.mark.slow
def test_a_full_chain_stays_inside_its_spreads(spx_quotes):
    model = StochasticLocalVolCalibrator(Heston(0.07, 2.0, 0.07, 0.8, -0.75)).fit(spx_quotes)
    prices = model.predict(spx_quotes)
    assert np.mean((spx_quotes.bid <= prices) & (prices <= spx_quotes.ask)) > 0.999
    assert model.leverage_.inside_spread > 0.995
    assert model.chain_.martingale_error < 1e-12


def test_one_smile_does_not_settle_a_factor():
    with pytest.warns(QuoteWarning, match="Pass factor=") as caught:
        model = StochasticLocalVolCalibrator().fit(heston_quotes(expiries=[0.25]))
    assert caught[0].filename == __file__
    assert model.factor_.theta == pytest.approx(model.factor_.v0, rel=0.2)


def test_expiries_minutes_apart_need_no_more_states(factor):
    close = heston_quotes(expiries=[0.25, 0.25 + 1e-5, 0.2505, 0.5])
    model = StochasticLocalVolCalibrator(factor).fit(close)
    assert model.report_.inside_spread.all()
    assert model.chain_.martingale_error < 1e-13
    assert max(map(len, model.chain_.nodes)) < 4000


def test_the_clock_events_and_dividends_are_followed(factor):
    def true_vol(days):
        return np.sqrt(0.25**2 + (days > 17.5) * 0.06**2 * 365 / days)

    rows = [
        (days / 365, strike, true_vol(days)) for days in (10, 38, 66) for strike in (92, 96, 100, 104, 108)
    ]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])
    calibrator = MartingaleSinkhornCalibrator(
        spot=100,
        valuation_date="2024-03-01 16:00",
        clock="XNYS",
        events=[(17.5 / 365, 0.06)],
        dividends=[(0.08, 2.0)],
    )
    model = StochasticLocalVolCalibrator(factor, mixing=0.5, calibrator=calibrator).fit(quotes)
    assert model.report_.inside_spread.all()
    days = np.array([7, 9, 17, 18, 29, 30])  # A weekend, the event and the dividend.
    paths, local_paths = (
        each.sample_paths(200_000, days / 365, random_state=0) for each in (model, model.calibrator_)
    )
    assert_allclose(paths.mean(0), model.curves_.forward(days / 365), rtol=6e-4)
    assert paths[:, 4].mean() - paths[:, 5].mean() == pytest.approx(2, abs=0.03)
    moves, local_moves = (np.diff(np.log(spots)).std(0) for spots in (paths, local_paths))
    assert_allclose(moves, local_moves, rtol=0.015)
    assert moves[2] > 0.06 > 5 * moves[0]
    step = {"step": 1 / 365}
    assert model.leverage_(17 / 365, 100, **step) > 10 * model.leverage_(8 / 365, 100, **step) / 2


def test_a_factor_that_cannot_meet_the_quotes_warns_and_is_still_a_martingale():
    wild = Heston(v0=0.04, kappa=0.2, theta=0.02, sigma=2.5, rho=-0.9)
    with pytest.warns(ConvergenceWarning) as caught:
        model = StochasticLocalVolCalibrator(wild, max_iter=5).fit(ssvi_quotes())
    said = [str(warning.message) for warning in caught]
    assert [message[:16] for message in said] == ["The solver did n", "The chain in spo", "No leverage_ was"]
    assert all("Lower mixing" in message for message in said[1:])
    assert {warning.filename for warning in caught} == {__file__}
    assert not model.converged_
    assert model.n_iter_ == 5
    assert model.chain_.martingale_error < 1e-11


def test_a_leverage_that_fails_at_one_expiry_is_not_hidden_by_the_others(model):
    local = model.calibrator_._fit
    targets = local.market.targets
    stds = targets.std * np.where(targets.maturity == 1, 1.008, 1.0)
    off = dataclasses.replace(model._fit, diffusion_prices=unit_price(targets.log_moneyness, stds))
    (warning,) = leverage_shortfalls(off, local)
    assert type(warning) is ConvergenceWarning
    assert re.search("3 bp of vol .* on average, and 1[67] bp at 1 years", str(warning))


def test_quotes_in_arbitrage_get_one_warning_that_spares_the_factor(factor):
    crossed = pd.DataFrame({"maturity": np.repeat([0.5, 0.6], 3), "strike": [90, 100, 110] * 2})
    estimator = StochasticLocalVolCalibrator(
        factor, mixing=0.3, calibrator=MartingaleSinkhornCalibrator(spot=100)
    )
    with pytest.warns(ConvergenceWarning) as caught:
        estimator.fit(crossed.assign(implied_vol=np.repeat([0.25, 0.2], 3)))
    (missed,) = (warning for warning in caught if warning.category is MissedQuotesWarning)
    assert f"misses {(~estimator.report_.inside_spread).sum()} of 6" in str(missed.message)
    assert "mixing" not in str(missed.message)


@pytest.mark.parametrize(
    ("parameters", "error", "cause"),
    [
        ({"factor": "heston"}, TypeError, "mmotvol.factors"),
        ({"factor": Heston(0.04, 1.5, 0.05, 0.6, -0.999)}, ValueError, "correlation"),
        ({"mixing": 50}, ValueError, "mixing must be"),
        ({"mixing": -0.1}, ValueError, "mixing must be"),
        ({"mixing": None}, ValueError, "mixing must be"),
        ({"max_iter": 0}, ValueError, "max_iter"),
        ({"calibrator": "newton"}, TypeError, "calibrator must be"),
        (
            {"calibrator": MartingaleSinkhornCalibrator(martingale_penalty=1e4)},
            ValueError,
            "exact martingale",
        ),
        ({"calibrator": MartingaleSinkhornCalibrator(n_steps=1500)}, ValueError, "limit of 1,200,000 states"),
    ],
)
def test_a_bad_parameter_names_its_cause_and_keeps_the_last_fit(small, few_quotes, parameters, error, cause):
    model = small.__copy__().set_params(**parameters)
    with pytest.raises(error, match=cause):
        model.fit(few_quotes)
    assert model.chain_ is small.chain_
    assert model.calibrator_ is small.calibrator_


def test_bad_quotes_name_their_column(factor, few_quotes):
    with pytest.raises(QuoteError, match="strike"):
        StochasticLocalVolCalibrator(factor).fit(few_quotes.drop(columns="strike"))


def test_neither_a_clone_nor_the_given_calibrator_is_fitted(small):
    for estimator, name in (
        (clone(small), "leverage_"),
        (clone(small), "calibrator_"),
        (small.calibrator, "chain_"),
    ):
        with pytest.raises(NotFittedError):
            getattr(estimator, name)
    assert small.calibrator_.get_params() == small.calibrator.get_params()


def test_a_grid_search_reaches_its_own_parameters_and_the_calibrators(factor):
    grid = {"mixing": [0.0, 1.0], "calibrator__price_penalty": [2.0]}
    estimator = StochasticLocalVolCalibrator(factor, calibrator=MartingaleSinkhornCalibrator())
    search = GridSearchCV(estimator, grid, cv=StrikeKFold(2)).fit(heston_quotes(expiries=[0.25]))
    assert search.cv_results_["mean_test_score"].min() > -5
    assert search.best_estimator_.calibrator_.price_penalty == 2


def test_progress_shows_only_when_asked(factor, few_quotes, capsys):
    StochasticLocalVolCalibrator(factor).fit(few_quotes)
    assert "calibrating" not in capsys.readouterr().err
    model = StochasticLocalVolCalibrator(factor, verbose=True).fit(few_quotes)
    assert f"{model.n_iter_} iterations" in capsys.readouterr().err


def test_torch_fits_the_same_model(small, few_quotes, device):
    on_torch = clone(small).set_params(calibrator__backend="torch", calibrator__device=device).fit(few_quotes)
    assert on_torch.n_iter_ == small.n_iter_
    for ours, compiled in zip(on_torch.chain_.marginals, small.chain_.marginals, strict=True):
        assert_allclose(ours, compiled, atol=1e-9, rtol=0)
