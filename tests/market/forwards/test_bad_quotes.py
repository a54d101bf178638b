"""A few bad quotes set no forward, rate, drift or vol. The true rate is 4%, yield 1% and vol 25%."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator, QuoteWarning
from mmotvol.market.prepare import prepare_quotes

WEEKS = np.array([1, 2, 3, 4, 13, 26]) * 7 / 365


def assert_true_forwards(expiries, rtol):
    assert_allclose(expiries.forward, 100 * np.exp(0.03 * expiries.maturity), rtol=rtol)


def intrinsic(quotes):
    return (np.where(quotes.option_type == "call", 1, -1) * (100 - quotes.strike)).clip(lower=0)


@pytest.mark.parametrize("seed", range(3))
def test_stubs_around_the_money_move_no_forward_and_no_vol(make_chain, seed):
    quotes = make_chain([0.5, 1.0, 2.0], range(50, 165, 5))
    is_stub = (quotes.maturity == 2) & quotes.strike.between(75, 135)
    quotes.loc[is_stub, "bid"] = 0.05
    quotes.loc[is_stub, "ask"] += np.random.default_rng(seed).uniform(15, 30, is_stub.sum())
    model = MartingaleSinkhornCalibrator().fit(quotes)
    assert_true_forwards(model.expiries_, rtol=1e-4)
    vols = model.predict_implied_vol(pd.DataFrame({"maturity": 2.0, "strike": [90, 105, 120]}))
    assert_allclose(vols, 0.25, atol=0.005)


def test_an_expiry_of_one_stub_takes_its_neighbours_vol(make_chain):
    stub = pd.DataFrame({"maturity": [2.0], "strike": 55.0, "option_type": "put", "bid": 0.02, "ask": 6.0})
    quotes = pd.concat([make_chain(), stub], ignore_index=True)
    model = MartingaleSinkhornCalibrator().fit(quotes)
    assert_allclose(model.predict_implied_vol(stub.assign(strike=105)), 0.25, atol=0.01)
    assert model.report_.inside_spread.iloc[-1]


def test_many_stale_deep_puts_do_not_outvote_the_money(make_chain):
    """They were quoted when the spot was 1% higher."""
    strikes = [96, 98, 100, 102, *range(110, 130)]
    quotes = make_chain([0.1], strikes)
    quotes.loc[(quotes.option_type == "put") & (quotes.strike >= 110), ["bid", "ask"]] -= 1.0
    with pytest.warns(QuoteWarning):
        market = prepare_quotes(quotes, rate=0.04)
    assert_true_forwards(market.expiries, rtol=1e-4)


@pytest.mark.parametrize("shading", [-1e-3, 1e-3])
def test_shaded_options_in_the_money_set_no_short_rate(make_chain, shading):
    """Taken at its word, the slope of the first week is a rate of 4% ± 5 points."""
    quotes = make_chain(WEEKS, range(88, 113))
    depth = intrinsic(quotes)
    quotes["bid"] += (shading - 0.005) * depth
    quotes["ask"] += (shading + 0.005) * depth
    assert_allclose(prepare_quotes(quotes).expiries.rate, 0.04, atol=0.01)


@pytest.mark.parametrize("shown", [99.7, 100.4])
def test_a_spot_column_that_lags_is_no_drift(make_chain, shown):
    quotes = make_chain(WEEKS, range(92, 109))
    assert prepare_quotes(quotes.assign(spot=shown)).curves.spot == pytest.approx(100, abs=1e-3)
    assert prepare_quotes(quotes, spot=shown).curves.spot == shown


def test_a_spot_column_that_agrees_is_kept(make_chain):
    assert prepare_quotes(make_chain(WEEKS, range(92, 109)).assign(spot=100.01)).curves.spot == 100.01


@pytest.mark.parametrize(
    ("option_type", "strikes"), [("call", range(10, 150, 3)), ("put", range(60, 450, 5))]
)
def test_one_type_alone_shows_its_carry_deep_in_the_money(make_chain, option_type, strikes):
    quotes = make_chain([0.1, 0.25], strikes).query("option_type == @option_type")
    expiries = prepare_quotes(quotes.assign(spot=100.0)).expiries
    assert_true_forwards(expiries, rtol=5e-4)
    assert_allclose(expiries.rate, 0.04, atol=0.002)


def test_one_wild_call_does_not_make_the_others_look_deep(make_chain):
    quotes = make_chain([1.0], range(100, 260, 10)).query("option_type == 'call'").reset_index(drop=True)
    quotes.loc[0, ["bid", "ask"]] += 130
    expiries = prepare_quotes(quotes.assign(spot=100.0), rate=0.04, dividend_yield=0.01).expiries
    assert_true_forwards(expiries, rtol=1e-12)
