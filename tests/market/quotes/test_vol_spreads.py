"""A spread in vol is the spread of its two Black prices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmotvol import MartingaleSinkhornCalibrator, QuoteError, StrikeKFold
from mmotvol.market.prepare import prepare_quotes

QUOTES = pd.DataFrame(
    {
        "maturity": 0.5,
        "strike": [80.0, 90, 100, 110, 120],
        "bid_vol": 0.195,
        "ask_vol": 0.205,
        "forward": 101.0,
        "discount": 0.98,
    }
)


@pytest.mark.parametrize("seed", range(8))
def test_it_gives_the_targets_of_its_prices(black, seed):
    rng = np.random.default_rng(seed)
    t = np.repeat([0.25, 1.0], 7)
    forward = 10 ** rng.uniform(-2, 4) * np.exp(0.03 * t)
    vol = rng.uniform(0.05, 0.8)
    strike = forward * np.exp(np.tile(np.linspace(-1.5, 1.5, 7), 2) * vol * np.sqrt(t))
    is_call = rng.random(14) < 0.5
    terms = {"maturity": t, "strike": strike, "option_type": np.where(is_call, "call", "put")}
    terms |= {"forward": forward, "discount": np.exp(-0.04 * t)}
    vols = {"bid_vol": vol * rng.uniform(0.95, 0.99, 14), "ask_vol": vol * rng.uniform(1.01, 1.05, 14)}
    prices = {name[:3]: black(forward, strike, v, t, terms["discount"], is_call) for name, v in vols.items()}

    found = prepare_quotes(pd.DataFrame(terms | vols))
    expected = prepare_quotes(pd.DataFrame(terms | prices))
    assert set(found.status) == {"used"}
    assert_allclose([found.bid, found.ask], [prices["bid"], prices["ask"]], rtol=1e-10)
    for name in ("price", "lower", "upper", "std"):
        assert_allclose(getattr(found.targets, name), getattr(expected.targets, name), rtol=1e-8)


def test_the_fit_the_report_and_the_score_use_the_spread(black):
    shift = np.array([0.003, -0.003, 0.003, -0.003, 0.003])
    quotes = QUOTES.assign(bid_vol=QUOTES.bid_vol + shift, ask_vol=QUOTES.ask_vol + shift)
    model = MartingaleSinkhornCalibrator().fit(quotes)
    report = model.report_
    assert report.inside_spread.all() and report.model_vol.between(quotes.bid_vol, quotes.ask_vol).all()
    assert_allclose(report.ask, black(101, quotes.strike, quotes.ask_vol, 0.5, 0.98, quotes.strike > 101))
    assert_allclose(report.market_vol, 0.2 + shift, atol=3e-4)
    assert model.score(quotes) == pytest.approx(
        -1e4 * np.sqrt(np.mean((report.model_vol - report.market_vol) ** 2))
    )
    assert [test.tolist() for _, test in StrikeKFold(2).split(quotes.assign(ask_vol=[0, 1, 1, 1, 1]))] == [
        [2],
        [3],
    ]


@pytest.mark.parametrize(
    ("bid", "ask", "status"),
    [
        (0.21, 0.2, "crossed"),
        (0.2, np.nan, "no ask"),
        (0, 0, "empty"),
        (-1, 0.2, "sentinel"),
        (0.2, 0.2, "used"),
    ],
)
def test_a_bad_spread_gets_its_reason(bid, ask, status):
    quotes = QUOTES.copy()
    quotes.loc[1, ["bid_vol", "ask_vol"]] = [bid, ask]
    assert list(prepare_quotes(quotes).status) == ["used", status, "used", "used", "used"]


@pytest.mark.parametrize("bid", [0, np.nan])
def test_an_ask_alone_is_an_upper_bound(black, bid):
    targets = prepare_quotes(QUOTES.iloc[-1:].assign(bid_vol=bid)).targets
    assert_allclose([targets.lower[0], targets.upper[0]], [0, black(101, 120, 0.205, 0.5, 1, True) / 101])


def test_it_comes_after_prices_and_before_a_single_vol(black):
    quotes = QUOTES.assign(option_type="call", implied_vol=0.202, price=np.nan)
    quotes.loc[3, "price"] = black(101, 110, 0.198, 0.5, 0.98, True)
    quotes.loc[4, "ask_vol"] = 0
    targets = prepare_quotes(quotes).targets
    assert_allclose(targets.std[2:] / np.sqrt(0.5), [0.2, 0.198, 0.202], atol=1e-5)
    assert_array_equal(targets.upper > targets.lower, [True, True, True, False, False])


@pytest.mark.parametrize(
    ("quotes", "message"),
    [
        (QUOTES.assign(bid_vol=19.5, ask_vol=20.5), "'ask_vol' looks like percent"),
        (QUOTES.drop(columns="ask_vol"), "Missing column 'ask_vol'"),
    ],
)
def test_bad_columns_are_named(quotes, message):
    with pytest.raises(QuoteError, match=message):
        prepare_quotes(quotes)
