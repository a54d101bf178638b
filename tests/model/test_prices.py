"""The chain, and prices and local vols away from the quotes."""

import copy
import dataclasses

import numpy as np
import pandas as pd
import pytest


def calls(model, t, moneyness):
    forward = model.curves_.forward(t)
    options = pd.DataFrame({"maturity": t, "strike": moneyness * forward, "option_type": "call"})
    return model.predict(options) / forward / model.curves_.discount(t)


def test_the_chain_is_an_immutable_martingale(model, quotes):
    chain = model.chain_
    assert chain.times[0] == 0 and np.isin(quotes.maturity, chain.times).all()
    for k, matrix in enumerate(chain.transitions):
        assert matrix.min() >= 0
        np.testing.assert_allclose(matrix.sum(1), 1, rtol=1e-13)
        np.testing.assert_allclose(matrix @ np.exp(chain.nodes[k + 1]), np.exp(chain.nodes[k]), rtol=1e-12)
        np.testing.assert_allclose(chain.marginals[k] @ matrix, chain.marginals[k + 1], rtol=1e-12)
    with pytest.raises(ValueError, match="read-only"):
        chain.marginals[1][0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        chain.times = None


def test_there_is_no_static_arbitrage_at_any_time(model):
    rng = np.random.default_rng(0)
    times = np.sort(np.r_[0, 1e-7, 0.1, 0.1 + 1e-9, 1 - 1e-9, 1, 30, rng.uniform(0, 1.5, 25)])
    prices = np.array([calls(model, t, np.linspace(0.05, 3, 300)) for t in times])
    assert np.diff(prices, 2).min() > -1e-13 and np.diff(prices).max() < 1e-13
    assert np.diff(prices, axis=0).min() > -1e-13


@pytest.mark.parametrize("t", [0.02, 0.1, 0.27, 1.0, 2.0])
def test_the_density_has_one_hump(model, t):
    density = np.diff(calls(model, t, 1 + 0.2 * t**0.5 * np.linspace(-2, 1.5, 300)), 2)
    assert np.count_nonzero(np.diff(np.sign(np.diff(density)))) == 1


def test_calls_and_puts_keep_parity(model):
    options = pd.DataFrame({"maturity": [0, 0.3, 4.0], "strike": [90, 120.0, 1e-3]})
    call, put = (model.predict(options.assign(option_type=side)) for side in ("call", "put"))
    t = options.maturity
    forward_contract = 100 * np.exp(-0.01 * t) - options.strike * np.exp(-0.04 * t)
    np.testing.assert_allclose(call - put, forward_contract, rtol=1e-12)


def test_a_later_price_does_not_depend_on_what_was_asked_before(model):
    first = copy.deepcopy(model)
    second = copy.deepcopy(model)
    calls(second, 1.2, np.ones(1))
    calls(second, 9.0, np.ones(1))
    assert calls(first, 3.0, np.ones(1)) == pytest.approx(calls(second, 3.0, np.ones(1)), rel=1e-10)


def test_implied_vols_stay_sane_where_prices_vanish(model):
    options = pd.DataFrame(
        [(t, k) for t in (1e-5, 0.01, 0.1, 0.7, 3) for k in (1e-3, 50, 200, 1e6)],
        columns=["maturity", "strike"],
    )
    vols = model.predict_implied_vol(options)
    assert vols.min() > 0.08 and vols.max() < 0.8


def test_a_time_past_the_limit_is_refused(model):
    with pytest.raises(ValueError, match="years"):
        model.predict(pd.DataFrame({"maturity": [365.0], "strike": 100.0}))


def test_the_local_vol_broadcasts_and_is_finite_everywhere(model):
    vols = model.local_vol_(np.array([0, 1e-9, 0.1, 0.7, 1e3])[:, None], [1e-300, 1, 100, 1e300])
    assert vols.shape == (5, 4) and vols.min() > 0.05 and vols.max() < 1
    assert model.local_vol_(0.7, 100) == vols[3, 2]
    with pytest.raises(ValueError, match="positive"):
        model.local_vol_(0.5, 0.0)
