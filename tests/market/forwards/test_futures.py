"""An option on a future has no carry to it, and each expiry may have its own."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator, QuoteError, read_quotes
from mmotvol.products import American, Barrier, European

FUTURES = {73: 60.0, 146: 64.0, 292: 69.0}
RATE = 0.06
VOL = 0.3


def american_on_future(strike, days, option_type):
    today = ql.Date(4, 3, 2024)
    count = ql.Actual365Fixed()
    process = ql.BlackProcess(
        ql.QuoteHandle(ql.SimpleQuote(FUTURES[days])),
        ql.YieldTermStructureHandle(ql.FlatForward(today, RATE, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), VOL, count)),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if option_type == "call" else ql.Option.Put, strike)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + days))
    option.setPricingEngine(ql.QdFpAmericanEngine(process))
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = today
        return option.NPV()


@pytest.fixture(scope="module")
def strip():
    rows = [
        (days / 365, strike, option_type, future, american_on_future(strike, days, option_type))
        for days, future in FUTURES.items()
        for strike in np.arange(44.0, 90.0, 2)
        for option_type in ("call", "put")
    ]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike", "option_type", "forward", "mid"])
    mid = quotes.pop("mid")
    return quotes.assign(bid=(mid - 0.01).clip(lower=0), ask=mid + 0.01, exercise="american")


@pytest.fixture(scope="module")
def marked(strip):
    return MartingaleSinkhornCalibrator(rate=RATE).fit(strip.drop(columns="forward").assign(on_future=True))


@pytest.mark.parametrize("told", ["by the column", "by the forwards", "by the pairs alone"])
def test_a_strip_keeps_its_futures_its_vol_and_its_prices(strip, marked, told):
    quotes = strip if told == "by the forwards" else strip.drop(columns="forward")
    model = marked if told == "by the column" else MartingaleSinkhornCalibrator(rate=RATE).fit(quotes)
    assert model.curves_.is_future
    assert_allclose(model.expiries_.forward, list(FUTURES.values()), rtol=1e-4)
    assert_allclose(
        model.predict_implied_vol(model.expiries_.assign(strike=64)[["maturity", "strike"]]), VOL, atol=5e-4
    )
    prices = model.predict(strip[["maturity", "strike", "option_type", "exercise"]])
    assert ((strip.bid <= prices) & (prices <= strip.ask)).all()


def test_a_share_with_a_column_of_forwards_shows_its_dividends_and_is_no_future(share, americans):
    forwards = americans.maturity.map(share.forward)
    model = MartingaleSinkhornCalibrator(rate=share.rate).fit(americans.assign(forward=forwards))
    assert not model.curves_.is_future
    assert_allclose(model.curves_.dividend_amounts[:4], 1.25, rtol=0.05)
    used = americans[model.report_.status == "used"]
    prices = model.predict(used)
    assert ((used.bid <= prices) & (prices <= used.ask)).all()


def test_neither_rates_nor_time_move_a_future(marked):
    greeks = marked.risk(European(64, 0.4)).iloc[0]
    assert greeks.rho == pytest.approx(-0.4 * greeks.value, rel=1e-3)
    assert_allclose(marked.shifted(days=30, rate=0.02).curves_.forwards, marked.curves_.forwards)


def test_a_deep_option_is_exercised_into_its_own_future(marked):
    assert marked.price(American(20, 0.8)).value == pytest.approx(49, abs=0.01)


def test_a_path_across_futures_is_refused(marked):
    knock_out = {"barrier": 50, "barrier_type": "down-and-out"}
    assert 0 < marked.price(Barrier(60, 0.2, **knock_out)).value < marked.price(European(60, 0.2)).value
    with pytest.raises(ValueError, match="on different futures, from 60"):
        marked.price(Barrier(60, 0.4, **knock_out))


def test_a_future_pays_no_dividends(strip):
    with pytest.raises(QuoteError, match="futures, which pay no dividends"):
        MartingaleSinkhornCalibrator(dividends=[(0.1, 1)]).fit(strip.assign(on_future=True))


def test_the_column_must_agree_with_itself(strip):
    with pytest.raises(QuoteError, match=r"on_future.*differs from the rest"):
        MartingaleSinkhornCalibrator().fit(strip.assign(on_future=strip.maturity > 0.3))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [({"symbol": "VIX"}, True), ({"symbol": "SPX"}, False), ({"On Future": "Yes"}, True)],
)
def test_a_file_tells_options_on_futures(make_chain, tmp_path, columns, expected):
    quotes = make_chain([0.25]).assign(exercise="european", **columns)
    quotes.to_csv(tmp_path / "chain.csv", index=False)
    assert (
        MartingaleSinkhornCalibrator().fit(read_quotes(tmp_path / "chain.csv")).curves_.is_future == expected
    )
