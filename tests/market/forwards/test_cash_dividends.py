"""One model of cash dividends behind prices, paths, risk and the bridge."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator, QuoteError, StochasticLocalVolCalibrator, load
from mmotvol.factors import Heston
from mmotvol.products import American, Asian, Barrier, Book, Digital, European

EX_TIME = 131 / 365
FACTOR = Heston(v0=0.08, kappa=2.0, theta=0.08, sigma=0.5, rho=-0.5)


def flat_vols(maturities, vol=0.25, stds=(-2, -1, 0, 1, 2)):
    rows = [(t, 100 * np.exp(std * vol * np.sqrt(t)), vol) for t in maturities for std in stds]
    return pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])


@pytest.fixture(scope="module")
def stochastic(share, europeans):
    calibrator = MartingaleSinkhornCalibrator(**share.carry)
    return StochasticLocalVolCalibrator(FACTOR, calibrator=calibrator).fit(europeans)


@pytest.mark.slow
def test_the_published_calls_on_seven_dividends(make_share):
    """AQFED.jl's case. The fit sees QuantLib's calls at other strikes, and none of these three.

    Puts are left out: in that model a share below a dividend pays less, which breaks their parity.
    """
    years = 0.9 + np.arange(7)
    dividends = zip(np.rint(365 * years).astype(int).tolist(), [6, 6.5, 7, 7.5, 8, 8, 8], strict=True)
    share = make_share(vol=0.25, rate=0.06, dividends=tuple(dividends))
    rows = [
        (days / 365, strike, "call", share.vanilla(strike, days, "call", steps=400))
        for days in (365, 1095, 1825, 2555)
        for strike in (55, 65, 75, 85, 95, 110, 120, 140, 170, 210)
    ]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike", "option_type", "price"])
    model = MartingaleSinkhornCalibrator(**share.carry).fit(quotes)
    calls = [model.price(European(strike, 7.0)).value for strike in (70, 100, 130)]
    assert_allclose(calls, [27.2139, 19.4823, 14.1303], atol=0.005)


@pytest.mark.parametrize("name", ["model", pytest.param("stochastic", marks=pytest.mark.slow)])
def test_every_path_falls_by_the_cash(request, name):
    paths = request.getfixturevalue(name).sample_paths(2000, [EX_TIME - 1e-6, EX_TIME], random_state=0)
    drops = paths[:, 0] - paths[:, 1]
    is_low = paths[:, 0] < np.quantile(paths[:, 0], 0.2)
    is_high = paths[:, 0] > np.quantile(paths[:, 0], 0.8)
    assert_allclose([np.median(drops[is_low]), np.median(drops[is_high])], 1.25, atol=0.01)


def test_the_local_vol_is_that_of_the_spot(model):
    vols = model.local_vol_(np.array([[0.3], [0.6], [1.0]]), [75, 100, 125])
    assert_allclose(vols, 0.28, atol=0.003)
    assert model.local_vol_(0.3, model.curves_.escrow(0.3) / 2) == 0


def test_vols_in_and_out_are_blacks(black):
    quotes = flat_vols([0.5, 1.0])
    model = MartingaleSinkhornCalibrator(spot=100, rate=0.03, dividends=[(0.2, 4), (1.2, 4)]).fit(quotes)
    forwards = (100 - 4 * np.exp(-0.03 * 0.2)) * np.exp(0.03 * quotes.maturity)
    calls = black(forwards, quotes.strike, 0.25, quotes.maturity, np.exp(-0.03 * quotes.maturity), True)
    assert_allclose(model.predict(quotes.assign(option_type="call")), calls, atol=1e-4)
    assert_allclose(model.predict_implied_vol(quotes), 0.25, atol=1e-5)
    assert_allclose(model.report_[["market_vol", "model_vol", "diffusion_vol"]], 0.25, atol=1e-4)
    assert model.score(quotes) > -0.1


@pytest.mark.parametrize(("strike", "option_type"), [(80, "call"), (100, "call"), (100, "put"), (120, "put")])
def test_an_american_has_quantlibs_value(share, model, strike, option_type):
    expected = share.vanilla(strike, 438, option_type, is_american=True, steps=600)
    assert model.price(American(strike, 1.2, option_type)).value == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize(("option_type", "barrier"), [("call", 90), ("put", 65)])
def test_a_barrier_has_quantlibs_value(share, model, option_type, barrier):
    product = Barrier(100, 1.2, option_type, barrier=barrier, barrier_type="down-and-out")
    expected = share.down_and_out(100, 438, option_type, barrier)
    assert model.price(product).value == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("product", [Asian(100, 1.2, fixings=6), Digital(85, 1.0, "put", cash=10)])
def test_paths_and_induction_agree(model, product):
    on_paths = model.price(product, method="monte_carlo", random_state=0)
    by_induction = model.price(product, method="induction")
    assert on_paths.value == pytest.approx(by_induction.value, abs=0.01 + 3 * on_paths.std_error)


@pytest.mark.parametrize("name", ["model", pytest.param("stochastic", marks=pytest.mark.slow)])
def test_a_call_less_a_put_moves_one_for_one_with_the_spot(request, name):
    model = request.getfixturevalue(name)
    forward = Book({"call": (1, European(95, 1.2)), "put": (-1, European(95, 1.2, "put"))})
    assert model.risk(forward).delta.sum() == pytest.approx(1, abs=1e-3)
    assert_allclose(model.scenarios(forward, spot=[-0.25, 0.1], vol=[0]).iloc[:, 0], [-25, 10], atol=0.01)


def test_a_shift_leaves_the_cash_and_blacks_vols_alone(model, europeans):
    shifted = model.shifted(spot=-0.08, rate=0.01)
    assert_allclose(shifted.curves_.dividend_amounts, 1.25)
    paid = 1.25 * np.exp(-0.06 * np.array([40, 131]) / 365).sum()
    assert shifted.curves_.forward(0.4) == pytest.approx((92 - paid) * np.exp(0.06 * 0.4))
    near = europeans[europeans.strike.between(80, 115)]
    assert_allclose(shifted.predict_implied_vol(near), model.predict_implied_vol(near), atol=2e-5)


def test_a_roll_past_an_ex_date_takes_the_cash_off_the_spot(model):
    curves = model.shifted(days=41).curves_
    assert curves.spot == pytest.approx(98.75)
    assert curves.dividend_times[0] == pytest.approx(90 / 365)


def test_the_vegas_are_to_blacks_vols():
    quotes = flat_vols([0.5, 1.0])
    calibrator = MartingaleSinkhornCalibrator(spot=100, rate=0.03, dividends=[(0.7, 5), (1.5, 5)])
    product = Barrier(100, 1.0, "put", barrier=70, barrier_type="down-and-in")
    vega = calibrator.fit(quotes).quote_sensitivities(product).sum()
    bumped = [quotes.assign(implied_vol=0.25 + bump) for bump in (1e-3, -1e-3)]
    up, down = (calibrator.fit(each).price(product).value for each in bumped)
    assert vega == pytest.approx((up - down) / 2e-3, rel=0.01)


def test_far_dividends_follow_the_spot():
    dividends = [(1.0, 2), (3.5, 2), (6.0, 2)]
    curves = MartingaleSinkhornCalibrator(spot=100, rate=0, dividends=dividends).fit(flat_vols([1.5])).curves_
    assert_allclose(curves.dividend_cash, [2, 1, 0])
    assert_allclose(curves.forward([2, 4, 7]), [98, 96, 94])


def test_the_escrow_leaves_room_for_the_lowest_put():
    quotes = flat_vols([0.5], vol=0.9, stds=np.arange(-3, 2.1))
    model = MartingaleSinkhornCalibrator(spot=100, rate=0, dividends=[(1.0, 20)]).fit(quotes)
    assert 0 < model.curves_.escrow(0.5) < quotes.strike.min()
    assert_allclose(model.predict_implied_vol(quotes), 0.9, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_the_spot_and_the_level_map_to_each_other(model, seed):
    rng = np.random.default_rng(seed)
    times, levels = rng.uniform(0, 2, 50), rng.lognormal(0, 1, 50)
    curves = model.curves_
    assert_allclose(curves.level_at(times, curves.spot_at(times, levels)), levels)
    assert_allclose(curves.spot_at(times, 1.0), curves.forward(times))
    due = curves.dividend_times > times[:, None]
    assert_allclose(
        curves.escrow(times), 1.25 * (due * np.exp(0.05 * (times[:, None] - curves.dividend_times))).sum(1)
    )


def test_a_call_is_last_exercised_at_the_close_before_the_ex_date():
    """Exercise at Friday's close pays nothing, and Monday opens without the dividend."""
    quotes = flat_vols([0.1]).drop(columns="maturity").assign(expiry="2025-07-18", exchange="XNYS")
    market = {"spot": 100, "rate": 0.04, "dividends": [("2025-06-16", 3.0)]}
    friday = MartingaleSinkhornCalibrator(**market, valuation_date="2025-06-13 16:00").fit(quotes)
    american, european = (friday.price(kind(100, "2025-07-18")).value for kind in (American, European))
    assert american == pytest.approx(european, abs=1e-3)
    assert friday.price(American(90, "2025-07-18")).value == pytest.approx(10)


def test_a_days_wait_is_explained_by_an_american_calls_theta():
    """The close before the ex-date must come a day nearer too."""
    market = {"spot": 100, "rate": 0.04, "dividends": [("2025-07-14", 3.0)], "clock": "XNYS"}
    model = MartingaleSinkhornCalibrator(**market, valuation_date="2025-06-13 16:00").fit(
        flat_vols([0.2, 0.5])
    )
    explained = model.explain(American(92, 0.5), model.shifted(days=1)).iloc[0]
    assert explained.time == pytest.approx(explained.total, abs=2e-4)


def test_the_bridge_pays_the_cash(share, model):
    bridge = model.to_quantlib()
    end = bridge.valuation_date + 438
    call = ql.PlainVanillaPayoff(ql.Option.Call, 100)
    knock_out = ql.BarrierOption(ql.Barrier.DownOut, 90, 0.0, call, ql.EuropeanExercise(end))
    assert bridge.price(knock_out) == pytest.approx(share.down_and_out(100, 438, "call", 90), abs=0.03)
    american = ql.VanillaOption(call, ql.AmericanExercise(bridge.valuation_date, end))
    assert bridge.price(american) == pytest.approx(share.vanilla(100, 438, "call", True, 600), abs=0.03)


def test_the_bridges_process_gives_the_europeans_without_any_cash(share, model):
    bridge = model.to_quantlib()
    put = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 80), ql.EuropeanExercise(bridge.valuation_date + 292)
    )
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = bridge.valuation_date
        scheme = ql.FdmSchemeDesc.Douglas()
        put.setPricingEngine(ql.FdBlackScholesVanillaEngine(bridge.fd_process, 584, 400, 0, scheme, True))
        assert put.NPV() == pytest.approx(share.vanilla(80, 292, "put"), abs=0.01)


def test_a_saved_model_keeps_its_cash(model, tmp_path):
    model.save(tmp_path / "share.mmot")
    loaded = load(tmp_path / "share.mmot")
    assert_allclose(loaded.curves_.dividend_cash, 1.25)
    assert loaded.price(American(90, 1.0)).value == model.price(American(90, 1.0)).value


@pytest.mark.parametrize("dividends", [[(0.2, 60), (0.4, 60)], [(0.2, 60), (3.0, 60)]])
def test_dividends_worth_more_than_the_spot_are_refused(dividends):
    with pytest.raises(QuoteError, match="more than the spot"):
        MartingaleSinkhornCalibrator(spot=100, rate=0.03, dividends=dividends).fit(flat_vols([0.5]))


def test_a_fall_of_the_spot_to_below_the_cash_is_refused(model):
    with pytest.raises(ValueError, match="cash dividends to come are worth"):
        model.shifted(spot=-0.95)
