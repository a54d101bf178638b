import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol import products as p
from mmotvol.market.black import implied_std
from mmotvol.market.synthetic import heston_quotes

TODAY = ql.Date(2, 1, 2020)
YEAR = ql.EuropeanExercise(TODAY + 365)
FIXINGS = [TODAY + 73 * i for i in range(1, 6)]
TIMES = np.arange(1, 6) / 5
CALL, PUT = (ql.PlainVanillaPayoff(side, 100.0) for side in (ql.Option.Call, ql.Option.Put))
ARITHMETIC = ql.Average.Arithmetic
GEOMETRIC = ql.Average.Geometric


@pytest.fixture(autouse=True)
def restored_settings():
    with ql.SavedSettings():
        yield


@pytest.fixture(scope="module")
def bridged(heston, paying):
    return {"heston": heston, "paying": paying}, {
        "heston": heston.to_quantlib(valuation_date=TODAY),
        "paying": paying.to_quantlib(valuation_date=TODAY),
    }


@pytest.fixture(scope="module")
def bridge(bridged):
    return bridged[1]["heston"]


@pytest.fixture(scope="module")
def spx_bridge(spx):
    return spx.to_quantlib(valuation_date="2022-06-10")


def vol_errors(bridge, quotes, engine):
    ql.Settings.instance().evaluationDate = bridge.valuation_date
    prices = []
    for quote in quotes.itertuples():
        payoff = ql.PlainVanillaPayoff(
            ql.Option.Call if quote.option_type == "call" else ql.Option.Put, quote.strike
        )
        option = ql.VanillaOption(
            payoff, ql.EuropeanExercise(bridge.valuation_date + round(365 * quote.maturity))
        )
        option.setPricingEngine(engine)
        prices.append(option.NPV() / quote.forward / quote.discount)
    vols = implied_std(np.log(quotes.strike / quotes.forward), prices) / np.sqrt(quotes.maturity)
    return np.abs(vols - quotes.implied_vol).to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dividend_yield", "stride"), [("heston", 0.01, 1), ("paying", 0.04, 2)])
def test_quantlibs_engines_reprice_the_quotes(bridged, name, dividend_yield, stride):
    bridge = bridged[1][name]
    quotes = heston_quotes(dividend_yield=dividend_yield)[::stride]
    engine = ql.FdBlackScholesVanillaEngine(bridge.process, 730, 400, 0, ql.FdmSchemeDesc.Douglas(), True)
    assert vol_errors(bridge, quotes, engine).max() < 3e-4
    assert vol_errors(bridge, quotes, ql.AnalyticEuropeanEngine(bridge.process)).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heston", "paying"])
@pytest.mark.parametrize(
    ("instrument", "product"),
    [
        (ql.VanillaOption(PUT, ql.AmericanExercise(TODAY, TODAY + 365)), p.American(100, 1.0, "put")),
        (ql.VanillaOption(CALL, ql.AmericanExercise(TODAY, TODAY + 365)), p.American(100, 1.0)),
        (ql.VanillaOption(PUT, ql.BermudanExercise(FIXINGS)), p.Bermudan(100, TIMES, "put")),
        (
            ql.EuropeanOption(ql.CashOrNothingPayoff(ql.Option.Put, 95, 10), YEAR),
            p.Digital(95, 1, "put", cash=10),
        ),
        (
            ql.BarrierOption(ql.Barrier.DownOut, 90, 0, CALL, YEAR),
            p.Barrier(100, 1.0, barrier=90, barrier_type="down-and-out"),
        ),
        (
            ql.BarrierOption(ql.Barrier.UpOut, 120, 1, CALL, YEAR),
            p.Barrier(100, 1.0, barrier=120, barrier_type="up-and-out", rebate=1),
        ),
        (
            ql.BarrierOption(ql.Barrier.DownIn, 80, 2, PUT, YEAR),
            p.Barrier(100, 1.0, "put", barrier=80, barrier_type="down-and-in", rebate=2),
        ),
        (
            ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 80, 120, 1, CALL, YEAR),
            p.DoubleBarrier(100, 1.0, lower_barrier=80, upper_barrier=120, rebate=1),
        ),
    ],
)
def test_our_prices_are_within_three_basis_points_of_quantlibs(bridged, name, instrument, product):
    model, bridge = (part[name] for part in bridged)
    assert bridge.price(instrument) == pytest.approx(model.price(product).value, abs=0.03)


def seasoned(paths):
    return np.maximum((paths.sum(1) + 180) / 7 - 100, 0)


@pytest.mark.parametrize(
    ("instrument", "product"),
    [
        (
            ql.DoubleBarrierOption(ql.DoubleBarrier.KnockIn, 80, 120, 1, PUT, YEAR),
            p.DoubleBarrier(
                100, 1, "put", lower_barrier=80, upper_barrier=120, rebate=1, barrier_type="knock-in"
            ),
        ),
        (
            ql.DiscreteAveragingAsianOption(ARITHMETIC, 0, 0, FIXINGS, CALL, YEAR),
            p.Asian(100, 1.0, fixings=5),
        ),
        (
            ql.DiscreteAveragingAsianOption(GEOMETRIC, 1, 0, [TODAY, *FIXINGS], PUT, YEAR),
            p.Asian(100, 1.0, "put", fixings=[0, *TIMES], average="geometric"),
        ),
        (
            ql.DiscreteAveragingAsianOption(ARITHMETIC, 180, 2, FIXINGS, CALL, YEAR),
            p.PathPayoff(seasoned, TIMES),
        ),
        (
            ql.DiscreteAveragingAsianOption(
                ARITHMETIC, [TODAY - 9, TODAY - 2, *FIXINGS], CALL, YEAR, [85, 95]
            ),
            p.PathPayoff(seasoned, TIMES),
        ),
        (
            ql.DiscreteAveragingAsianOption(ARITHMETIC, 900, 2, FIXINGS, PUT, YEAR),
            p.PathPayoff(lambda paths: np.maximum(100 - (paths.sum(1) + 900) / 7, 0), TIMES),
        ),
    ],
)
def test_hidden_terms_are_read_exactly(heston, bridge, instrument, product):
    assert bridge.price(instrument) == pytest.approx(heston.price(product).value, abs=1e-7)


def test_evaluation_date_neither_matters_nor_moves(bridge):
    settings = ql.Settings.instance()
    values = []
    for date in (TODAY, TODAY - 500, TODAY + 5000):
        settings.evaluationDate = date
        values.append(bridge.price(ql.VanillaOption(CALL, YEAR), resolution=0.25))
        with pytest.raises(RuntimeError, match="touched"):
            bridge.price(ql.BarrierOption(ql.Barrier.DownOut, 110, 0, CALL, YEAR))
        assert settings.evaluationDate == date
    assert values[0] == values[1] == values[2] > 0


@pytest.mark.parametrize(
    ("instrument", "error", "message"),
    [
        (p.European(100, 1.0), TypeError, "model's own price"),
        (ql.ForwardVanillaOption(1.0, TODAY + 30, CALL, YEAR), TypeError, "not ForwardVanillaOption"),
        (ql.VanillaOption(CALL, ql.EuropeanExercise(TODAY)), ValueError, "not after"),
        (ql.VanillaOption(CALL, ql.EuropeanExercise(TODAY + 3000)), ValueError, r"horizon=9"),
        (
            ql.BarrierOption(ql.Barrier.DownOut, 90, 0, CALL, ql.AmericanExercise(TODAY, TODAY + 30)),
            ValueError,
            "European exercise",
        ),
        (ql.DoubleBarrierOption(ql.DoubleBarrier.KIKO, 80, 120, 0, CALL, YEAR), ValueError, "knock-out and"),
    ],
)
def test_refusals(bridge, instrument, error, message):
    with pytest.raises(error, match=message):
        bridge.price(instrument)


@pytest.mark.slow
def test_expiries_within_a_day_and_no_valuation_date():
    quotes = heston_quotes(expiries=np.array([0.1, 0.3, 6.7, 6.95, 30, 91]) / 365)
    ql.Settings.instance().evaluationDate = TODAY + 7
    bridge = MartingaleSinkhornCalibrator(spot=100).fit(quotes).to_quantlib(horizon=0.5)
    assert bridge.valuation_date == ql.Settings.instance().evaluationDate == TODAY + 7
    engine = ql.FdBlackScholesVanillaEngine(bridge.process, 730, 400, 0, ql.FdmSchemeDesc.Douglas(), True)
    assert vol_errors(bridge, quotes[quotes.maturity > 0.05], engine).max() < 3e-4


def test_valuation_date_comes_from_the_quotes():
    quotes = pd.DataFrame({"expiry": "2024-12-20", "strike": [90, 100, 110], "implied_vol": 0.2})
    model = MartingaleSinkhornCalibrator(spot=100, valuation_date="2024-06-03").fit(quotes)
    bridge = model.to_quantlib()
    assert bridge.valuation_date == ql.Date(3, 6, 2024)
    value = bridge.price(ql.VanillaOption(CALL, ql.EuropeanExercise(ql.Date(20, 12, 2024))))
    assert value == pytest.approx(model.price(p.European(100, "2024-12-20")).value, abs=1e-3)


@pytest.mark.slow
def test_ten_thousand_quantlib_paths_on_spx(spx, spx_bridge):
    ql.Settings.instance().evaluationDate = spx_bridge.valuation_date
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 3700), ql.EuropeanExercise(spx_bridge.valuation_date + 365)
    )
    option.setPricingEngine(
        ql.MCEuropeanEngine(spx_bridge.process, "pseudorandom", timeSteps=365, requiredSamples=10_000, seed=1)
    )
    expected = spx.price(p.European(3700, 1.0, "put")).value
    assert option.NPV() == pytest.approx(expected, abs=3 * option.errorEstimate())


@pytest.mark.slow
def test_the_mesh_holds_the_skew_of_spx(spx, spx_bridge):
    put = ql.PlainVanillaPayoff(ql.Option.Put, 3700)
    expiry = spx_bridge.valuation_date + 190
    pairs = [
        (
            ql.VanillaOption(put, ql.AmericanExercise(spx_bridge.valuation_date, expiry)),
            p.American(3700, 190 / 365, "put"),
        ),
        (
            ql.BarrierOption(ql.Barrier.UpOut, 4200, 0, put, ql.EuropeanExercise(expiry)),
            p.Barrier(3700, 190 / 365, "put", barrier=4200, barrier_type="up-and-out"),
        ),
    ]
    for instrument, product in pairs:
        assert spx_bridge.price(instrument) == pytest.approx(spx.price(product).value, abs=1e-4 * 3910)


def test_cash_dividends_raise_no_alarm_and_reach_quantlibs_daily_paths(paying, bridged):
    assert paying.arbitrage_.empty
    ql.Settings.instance().evaluationDate = TODAY
    share = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 1e-9), YEAR)
    options = {"timeSteps": 365, "requiredSamples": 1023, "brownianBridge": True}
    share.setPricingEngine(ql.MCEuropeanEngine(bridged[1]["paying"].process, "lowdiscrepancy", **options))
    assert share.NPV() == pytest.approx(paying.curves_.forward(1.0) * paying.curves_.discount(1.0), rel=3e-3)


def test_a_double_barrier_follows_a_vol_under_one_percent():
    quotes = pd.DataFrame({"maturity": 1.0, "strike": [99.5, 100, 100.5], "implied_vol": 0.007})
    bridge = MartingaleSinkhornCalibrator(spot=100).fit(quotes).to_quantlib(valuation_date=TODAY, horizon=1)
    cash = ql.CashOrNothingPayoff(ql.Option.Call, 1.0, 1.0)
    option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 99, 101, 0, cash, YEAR)
    value = bridge.price(option, resolution=0.5)
    ql.Settings.instance().evaluationDate = TODAY
    option.setPricingEngine(ql.AnalyticDoubleBarrierBinaryEngine(bridge.process))
    assert value == pytest.approx(option.NPV(), abs=0.002)
