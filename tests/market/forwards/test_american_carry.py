"""Premiums, rates and dividends from American quotes, against QuantLib and the soak's finite differences."""

import importlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.stats import theilslopes

from mmotvol import QuoteWarning, read_quotes
from mmotvol.market.curves import Curves
from mmotvol.market.forwards.american.premium import Options, exercise_premiums
from mmotvol.market.forwards.american.skew import smile_skews
from mmotvol.market.prepare import prepare_quotes

TODAY = ql.Date(3, 6, 2024)
STRIKES = np.arange(80.0, 122.0, 2.5)
MONTHS = np.array([16, 44, 72, 107, 135, 198]) / 365


@pytest.fixture
def soak(monkeypatch):
    """A function that imports the soak's modules."""
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return importlib.import_module


@pytest.fixture
def share(soak):
    """A function that gives a share at 100 with a rate of 5%, and its chain with spreads of 2 cents."""

    def share(ex_days=(), dividend=0.0, payout=0.0, skew=0.0, maturities=MONTHS):
        ex_times = np.array(ex_days, float) / 365
        truth = soak("downloads").Underlying(True, 100.0, 0.25, skew, 0.05, 0.05, payout, dividend, ex_times)
        frames = []
        for t in maturities:
            strikes = np.repeat(STRIKES, 2)
            sides = np.resize([1.0, -1.0], len(strikes))
            price, european = soak("american").prices(truth, t, strikes, sides)
            columns = {"strike": strikes, "bid": np.maximum(price - 0.01, 0), "ask": price + 0.01}
            columns |= {"option_type": np.where(sides > 0, "call", "put"), "premium": price - european}
            frames.append(pd.DataFrame(columns).assign(maturity=t, exercise="american"))
        return truth, pd.concat(frames, ignore_index=True)

    return share


def prepared(quotes, **parameters):
    """The market, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QuoteWarning)
        market = prepare_quotes(quotes.drop(columns="premium", errors="ignore"), **parameters)
    return market, " ".join(str(warning.message) for warning in caught)


def quantlib_premium(strike, side, rate, payout):
    count = ql.Actual365Fixed()
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, payout, count)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, count)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.25, count)),
    )
    payoff = ql.PlainVanillaPayoff(side, strike)
    american = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 365))
    american.setPricingEngine(ql.QdFpAmericanEngine(process))
    european = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + 365))
    european.setPricingEngine(ql.AnalyticEuropeanEngine(process))
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = TODAY
        return american.NPV() - european.NPV()


@pytest.mark.parametrize(("side", "rate", "payout"), [(-1, 0.05, 0.01), (1, 0.01, 0.05), (1, 0.05, 0.0)])
def test_the_tree_gives_quantlibs_premiums(side, rate, payout):
    curves = Curves(100.0, [1.0], [100 * np.exp(rate - payout)], [np.exp(-rate)])
    ones = np.ones(len(STRIKES))
    premiums = exercise_premiums(curves, Options(ones, STRIKES, side * ones, 0.25 * ones, 0 * ones), 400)
    assert_allclose(
        premiums, [quantlib_premium(k, side, rate, payout) for k in STRIKES], rtol=2e-3, atol=5e-4
    )


@pytest.mark.parametrize("seed", range(5))
def test_each_expirys_skew_is_theil_and_sens_slope_near_the_money(seed):
    rng = np.random.default_rng(seed)
    # For each expiry: its quotes, every how many of them counts, and whether they tell a slope.
    expiries = [(5, 1, True), (2, 1, False), (17, 1, True), (1, 1, False), (18, 2, True), (100, 11, True)]
    smiles = []
    expected = []
    for maturity, (count, stride, tells) in enumerate(expiries):
        k = np.sort(rng.uniform(-0.2, 0.2, count))
        stds = 0.2 * np.exp(-k + rng.normal(0, 0.02, count))
        slope = theilslopes(np.log(stds[::stride]), k[::stride]).slope if tells else 0.0
        smiles.append([np.full(count + 2, maturity), np.r_[-3, k, 3], np.r_[1, stds, 1]])
        expected += [slope] * (count + 2)
    assert_allclose(smile_skews(*np.hstack(smiles)), expected, rtol=1e-12)


def test_a_skew_is_capped_and_is_0_without_quotes_near_the_money():
    k = np.array([-0.01, 0.0, 0.01])
    assert_allclose(smile_skews(np.ones(3), k, np.array([0.4, 0.2, 0.1])), -0.5 / 0.2)
    assert_allclose(smile_skews(np.ones(3), k + 3, np.array([0.4, 0.2, 0.1])), 0)


def test_a_wild_vol_on_a_steep_skew_leaves_a_premium_within_the_interest_on_the_strike():
    curves = Curves(100.0, [1.0], [100 * np.exp(0.05)], [np.exp(-0.05)])
    ones = np.ones(4)
    options = Options(ones, 100 * ones, -ones, np.array([5, 5, 1e-6, 1e-6]), np.array([1e4, -1e4, 1e4, -1e4]))
    premiums = exercise_premiums(curves, options, 400)
    assert ((premiums >= 0) & (premiums <= 100 * -np.expm1(-0.05))).all()


def test_the_skew_takes_over_half_of_the_error_out_of_the_premiums(share):
    truth, quotes = share(skew=0.3, maturities=[0.5])
    market, _ = prepared(quotes, spot=100, rate=0.05, dividend_yield=0.0)
    puts = quotes[(quotes.option_type == "put") & quotes.strike.between(90, truth.forward(0.5))]
    found = market.exercise_premium[puts.index]
    stds = market.targets.std[np.maximum(market.target[puts.index], market.target[puts.index - 1])]
    ones = np.ones(len(puts))
    flat = exercise_premiums(
        truth_curves(truth, 0.5), Options(0.5 * ones, puts.strike, -ones, stds, 0 * ones), 400
    )
    assert np.abs(found - puts.premium).max() < np.abs(flat - puts.premium).max() / 2


def truth_curves(truth, t):
    return Curves(truth.spot, [t], [truth.forward(t)], [truth.discount(t)])


@pytest.mark.parametrize("shown_spot", [100.0, 100.4, 103.0, np.nan])
def test_quarterly_dividends_are_found_whatever_the_spot_column_says(share, shown_spot):
    truth, quotes = share(ex_days=[30.3, 121.3], dividend=0.8)
    market, messages = prepared(quotes.assign(spot=shown_spot))
    expiries = market.expiries
    assert_allclose(expiries.forward, truth.forward(MONTHS), rtol=3e-4)
    assert_allclose(expiries.rate, 0.05, atol=0.003)
    assert_allclose(expiries.dividends, [0, 0.8, 0, 0, 0.8, 0], atol=0.05)
    assert set(expiries.discount_source) == {"American pairs"}
    assert ("Column 'spot' says" in messages) == (shown_spot == 103)


@pytest.mark.parametrize("payout", [0.0, 0.05])
def test_a_yield_is_not_taken_for_dividends(share, payout):
    truth, quotes = share(payout=payout)
    market, messages = prepared(quotes)
    assert_allclose(market.expiries.forward, truth.forward(MONTHS), rtol=2e-4)
    assert_allclose(market.expiries.rate, 0.05, atol=0.003)
    assert not market.expiries.dividends.any()
    assert not messages


@pytest.mark.parametrize("ex_day", [5.3, 20.3, 37.3, 42.3])
def test_one_expiry_with_an_unstated_dividend_keeps_its_rate_and_forward(share, ex_day):
    truth, quotes = share(ex_days=[ex_day], dividend=1.5, maturities=[44 / 365])
    market, _ = prepared(quotes.assign(spot=100.0))
    assert market.expiries.rate[0] == pytest.approx(0.05, abs=0.01)
    assert market.expiries.forward[0] == pytest.approx(truth.forward(44 / 365), rel=3e-4)


@pytest.mark.parametrize(
    ("ex_days", "dividend", "fee", "days"),
    [
        pytest.param([222.3], 1.8, 0.0, [31, 108, 199, 388], id="once in a long gap"),
        pytest.param([84.3, 175.3, 266.3, 357.3], 0.6, 0.0, [16, 79, 177, 387], id="on the eve of an expiry"),
        pytest.param([13.3, 104.3, 195.3], 1.0, 0.03, [9, 30, 72, 121, 205], id="beside a borrow fee"),
    ],
)
def test_regular_dividends_are_found_between_far_expiries(share, ex_days, dividend, fee, days):
    maturities = np.array(days) / 365
    truth, quotes = share(ex_days=ex_days, dividend=dividend, payout=fee, maturities=maturities)
    market, _ = prepared(quotes.assign(spot=100.0))
    curves = market.curves
    is_quoted = curves.dividend_times < maturities[-1]
    assert_allclose(365 * curves.dividend_times[is_quoted], ex_days, atol=5)
    assert_allclose(curves.dividend_amounts[is_quoted], dividend, rtol=0.1)
    assert_allclose(market.expiries.forward, truth.forward(maturities), rtol=1e-3)


@pytest.fixture
def ex_on_monday(share):
    """Seen from a Wednesday's close. Calls are last exercised on Friday the 14th, a week before an expiry."""
    truth, quotes = share(ex_days=[9.01], dividend=1.5, maturities=np.array([2, 9, 16, 44]) / 365)
    return truth, quotes.assign(spot=100.0), {"valuation_date": "2024-06-05 16:00", "clock": "XNYS"}


def test_an_inferred_ex_date_is_the_trading_day_after_the_calls_are_exercised(ex_on_monday):
    _, quotes, dates = ex_on_monday
    curves = prepared(quotes, **dates)[0].curves
    ex_date = pd.Timestamp(dates["valuation_date"]) + pd.Timedelta(days=365 * curves.dividend_times[0])
    assert ex_date.round("min") == pd.Timestamp("2024-06-17")


def test_calls_are_exercised_at_the_close_before_a_given_ex_date(ex_on_monday):
    truth, quotes, dates = ex_on_monday
    dividends = [("2024-06-17", 1.5), (60, 1.5)]
    expiries = prepared(quotes, dividends=dividends, **dates)[0].expiries
    assert_allclose(expiries.forward, truth.forward(expiries.maturity.to_numpy()), rtol=5e-5)
    assert_allclose(expiries.rate, 0.05, atol=0.002)
    assert_allclose(expiries.dividends, [0, 0, 1.5, 0])


def test_between_the_spot_and_the_forward_the_option_with_the_smaller_premium_is_fitted(share):
    for payout, smaller in (0.0, "call"), (0.12, "put"):
        truth, quotes = share(payout=payout, maturities=[1.5])
        market, _ = prepared(quotes, spot=100, rate=0.05, dividend_yield=payout)
        is_between = (quotes.strike - 100) * (quotes.strike - truth.forward(1.5)) < 0
        used = quotes[is_between & (market.status == "used")]
        assert list(used.strike) == list(quotes.strike[is_between].unique())
        assert set(used.option_type) == {smaller}
        assert_allclose(market.targets.std[market.target[used.index]] / np.sqrt(1.5), 0.25, atol=2e-4)


def test_the_twin_serves_there_if_that_option_is_bid_below_its_intrinsic_value(share):
    _, quotes = share(maturities=[1.5])
    at_strike = quotes.strike == 102.5
    quotes.loc[at_strike & (quotes.option_type == "call"), "bid"] = 1.0
    market, _ = prepared(quotes, spot=100, rate=0.05, dividend_yield=0.0)
    assert list(market.status[at_strike]) == ["no time value", "used"]


def test_a_vague_rate_names_rate_and_dividends_and_those_settle_it(share):
    ex_day = 9.3
    truth, quotes = share(ex_days=[ex_day], dividend=1.5, maturities=[16 / 365])
    assert "Pass rate and dividends" in prepared(quotes.assign(spot=100.0))[1]

    market, messages = prepared(quotes.assign(spot=100.0), rate=0.05, dividends=[(ex_day / 365, 1.5)])
    assert market.expiries.forward[0] == pytest.approx(truth.forward(16 / 365), rel=1e-4)
    assert not messages


@pytest.mark.slow
def test_spy_shows_its_rate_and_its_quarterly_dividends(market_data):
    """Bills paid about 4.4% on that day, and SPY went on to pay from 1.51 to 1.91 a quarter in 2023."""
    path = next(market_data.rglob("optionsdx_spy_2022-12-30.csv"))
    expiries = prepared(read_quotes(path, exercise="american"))[0].expiries
    assert expiries.rate.between(0.035, 0.052).all()
    assert expiries.dividends[expiries.maturity < 1].sum() == pytest.approx(6.6, abs=0.7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(12), 2558, 2691, 2705, 2767, 3173, 4200, 4534, 4775, 5684, 14252])
def test_a_file_gives_the_true_forwards_and_vols_or_a_warning(soak, seed):
    """The later seeds have large premiums, a stale spot, and dividends that hide well."""
    assert soak("soak_files").run(seed)["fault"] == ""
