"""A refit from a warm start is as good as a cold one, whatever has changed."""

import copy

import numpy as np
import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.calibration import pipeline
from mmotvol.market.synthetic import heston_quotes, ssvi_quotes

QUOTES = ssvi_quotes()
SMALL_MOVES = {
    "vol": QUOTES.assign(implied_vol=QUOTES.implied_vol * 1.01),
    "spot": QUOTES.assign(forward=100.2),
    "time": QUOTES.assign(maturity=QUOTES.maturity - 1 / 365),
    "strikes": QUOTES.drop([3, 20, 21, 70]).assign(implied_vol=lambda q: q.implied_vol + 0.001),
}
LARGE_MOVES = {
    "crash": QUOTES.assign(implied_vol=QUOTES.implied_vol * 1.25),
    "expired": QUOTES[QUOTES.maturity > 0.3],
    "another market": heston_quotes(),
}


@pytest.fixture(scope="module")
def fitted():
    return MartingaleSinkhornCalibrator(warm_start=True).fit(QUOTES)


@pytest.mark.parametrize("move", SMALL_MOVES | LARGE_MOVES)
def test_a_refit_matches_a_cold_fit_and_leaves_the_old_one_alone(fitted, move):
    quotes = (SMALL_MOVES | LARGE_MOVES)[move]
    old = copy.deepcopy(fitted)
    warm = copy.copy(old).fit(quotes)  # A shallow copy, so the refit starts from the very arrays of ``old``.
    cold = MartingaleSinkhornCalibrator().fit(quotes)
    assert warm.converged_ and warm.chain_.martingale_error < 1e-10 and warm.local_vol_.max_error < 1e-4
    np.testing.assert_allclose(warm.predict_implied_vol(quotes), quotes.implied_vol, atol=1e-5)
    assert np.isin(quotes.maturity, warm.times_).all()
    between = pd.DataFrame({"maturity": 0.7, "strike": np.linspace(85, 115, 9)})
    np.testing.assert_allclose(*(model.predict_implied_vol(between) for model in (warm, cold)), atol=2e-4)
    assert np.array_equal(old.predict(QUOTES), fitted.predict(QUOTES))
    assert np.array_equal(old.local_vol_(0.7, between.strike), fitted.local_vol_(0.7, between.strike))


@pytest.mark.parametrize("move", SMALL_MOVES)
def test_a_small_move_needs_no_new_lattice(fitted, move, monkeypatch):
    monkeypatch.delattr(pipeline.Calibration, "_build")
    assert copy.deepcopy(fitted).fit(SMALL_MOVES[move]).converged_


@pytest.mark.slow
def test_errors_do_not_pile_up_over_a_day_of_refits(fitted):
    model = copy.deepcopy(fitted)
    quotes = QUOTES
    rng = np.random.default_rng(0)
    for _ in range(40):
        vol, spot = 1 + 0.005 * rng.standard_normal(2) + [0.004, 0]
        quotes = quotes.assign(implied_vol=quotes.implied_vol * vol, forward=quotes.forward * spot)
        model.fit(
            quotes.assign(maturity=quotes.maturity - rng.uniform(0, 1e-3)).sample(frac=0.97, random_state=rng)
        )
        assert model.converged_ and model.report_.inside_spread.all() and model.local_vol_.max_error < 1.5e-4


def test_new_settings_start_afresh(fitted):
    assert len(copy.deepcopy(fitted).set_params(n_steps=20).fit(QUOTES).times_) == 21
