"""Calls and puts of one maturity are valued together, and each gets the figures that it has alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from mmotvol import MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator, read_quotes
from mmotvol import products as p
from mmotvol.factors import Heston
from mmotvol.market.synthetic import heston_quotes, sample_chain_path
from mmotvol.model.induction.induction import Induction
from mmotvol.pricing import ladders


def random_book(spot, maturities, count, seed=0):
    """The kinds and maturities are shuffled, and a digital stands among them."""
    rng = np.random.default_rng(seed)
    options = [
        kind(spot * rng.uniform(0.8, 1.2), maturity, rng.choice(["call", "put"]))
        for kind in (p.European, p.American)
        for maturity in maturities
        for _ in range(count)
    ]
    options.append(p.Digital(spot, maturities[-1]))
    return p.Book({f"trade {i}": (rng.normal(), options[i]) for i in rng.permutation(len(options))})


def one_by_one(method, book, *args):
    return pd.concat([method(p.Book({name: trade}), *args) for name, trade in book.items()])


@pytest.fixture(scope="module")
def share():
    """A dividend falls within the next day, and another in three months."""
    terms = {"spot": 100, "rate": 0.05, "dividends": {0.002: 1.0, 0.25: 3.0}}
    return MartingaleSinkhornCalibrator(**terms).fit(heston_quotes(expiries=[0.5]))


def test_a_book_has_the_risk_of_its_trades_alone(share, monkeypatch):
    monkeypatch.setitem(ladders.MOST_STRIKES, p.European, 2)
    monkeypatch.setitem(ladders.MOST_STRIKES, p.American, 5)
    book = random_book(100, [0.0025, 0.4], count=7)
    pd.testing.assert_frame_equal(share.risk(book), one_by_one(share.risk, book), rtol=1e-7, atol=1e-8)


def test_scenarios_add_up_over_the_trades(share):
    book = random_book(100, [0.4], count=3)
    moves = {"spot": [-0.1, 0.05], "vol": [0.02]}
    alone = sum(quantity * share.scenarios(product, **moves) for quantity, product in book.values())
    pd.testing.assert_frame_equal(share.scenarios(book, **moves), alone, rtol=1e-9)


def test_a_book_is_explained_as_its_trades_are_under_a_trading_clock():
    model = MartingaleSinkhornCalibrator().fit(read_quotes(sample_chain_path()))
    later = model.shifted(spot=0.004, vol=0.01, days=1)
    book = random_book(model.curves_.spot, [0.03], count=2)
    alone = one_by_one(model.explain, book, later)
    pd.testing.assert_frame_equal(model.explain(book, later), alone, rtol=1e-7, atol=1e-8)


def test_many_calls_have_the_greeks_of_black(flat):
    strikes = np.linspace(80, 130, 300)
    risk = flat.risk(p.Book(dict(enumerate(p.European(strike, 1.0) for strike in strikes))))
    d1 = (np.log(100 / strikes) + 0.03) / 0.25 + 0.25 / 2
    np.testing.assert_allclose(risk.delta, np.exp(-0.02) * norm.cdf(d1), atol=1e-3)
    np.testing.assert_allclose(risk.gamma, np.exp(-0.02) * norm.pdf(d1) / 25, rtol=0.01)
    np.testing.assert_allclose(risk.vega, 100 * np.exp(-0.02) * norm.pdf(d1), rtol=5e-3)


@pytest.mark.parametrize("kind", [p.European, p.American])
def test_more_strikes_take_no_more_inductions(flat, monkeypatch, kind):
    made = []
    make = Induction.__init__
    monkeypatch.setattr(Induction, "__init__", lambda *args: made.append(make(*args)))
    flat.risk(kind(100, 0.6))
    for_one = len(made)
    flat.risk(p.Book({strike: kind(strike, 0.6) for strike in range(90, 110)}))
    assert len(made) == 2 * for_one > 0


def test_under_a_factor_europeans_have_the_greeks_of_its_local_vol():
    quotes = heston_quotes(expiries=[0.5])
    local = MartingaleSinkhornCalibrator(spot=100, rate=0.03)
    model = StochasticLocalVolCalibrator(Heston(0.04, 1.5, 0.04, 0.5, -0.7), calibrator=local).fit(quotes)
    book = random_book(100, [0.5], count=2)
    risk = model.risk(book, resolution=0.5)
    alone = one_by_one(lambda trade: model.risk(trade, resolution=0.5), book)
    pd.testing.assert_frame_equal(risk, alone, rtol=1e-7, atol=1e-8)
    europeans = p.Book({name: trade for name, trade in book.items() if type(trade[1]) is p.European})
    expected = local.fit(quotes).risk(europeans)
    pd.testing.assert_frame_equal(risk.loc[expected.index], expected, rtol=0.01, atol=1e-3)
