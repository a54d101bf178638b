"""Greeks, scenarios and the explained P&L, against closed forms, QuantLib and refits."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.stats import norm

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol import products as p
from mmotvol.market.synthetic import heston_quotes, ssvi_quotes, ssvi_vol

GREEKS = ["delta", "gamma", "vega", "theta", "rho"]
BOOK = p.Book(
    {
        "note": (-100, p.Autocallable(2.0, coupon=0.02, observations=8)),
        "put": (3, p.American(105, 1.0, "put")),
        "knock-out": (2, p.Barrier(100, 1.0, barrier=88, barrier_type="down-and-out")),
        "asian": (-1, p.Asian(100, 0.5, fixings=6)),
    }
)


def black(spot, strike, t, vol, rate=0.0, dividend_yield=0.0):
    forward = spot * np.exp((rate - dividend_yield) * t)
    d1 = np.log(forward / strike) / (vol * t**0.5) + vol * t**0.5 / 2
    return np.exp(-rate * t) * (forward * norm.cdf(d1) - strike * norm.cdf(d1 - vol * t**0.5))


def differences(value, step=0.01):
    """The first two derivatives of a function of the spot, at 100."""
    down, level, up = map(value, (100 - step, 100, 100 + step))
    return (up - down) / (2 * step), (up + down - 2 * level) / step**2


def flat_model(expiries, **parameters):
    rows = [(t, 100 * np.exp(0.2 * t**0.5 * z), 0.2) for t in expiries for z in np.linspace(-2, 2, 7)]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])
    return MartingaleSinkhornCalibrator(spot=100, **parameters).fit(quotes)


@pytest.fixture(scope="module")
def ssvi():
    return MartingaleSinkhornCalibrator(spot=100).fit(ssvi_quotes())


@pytest.mark.parametrize(("dynamics", "ratio"), [("sticky_strike", 1), ("sticky_moneyness", 0), (1.5, 1.5)])
@pytest.mark.parametrize(("strike", "t"), [(100, 1.0), (88, 0.4), (108, 0.6), (97, 0.7)])
def test_a_call_has_the_greeks_of_its_rule(ssvi, dynamics, ratio, strike, t):
    def value(spot):
        k = np.log(strike / 100) + (ratio - 1) * np.log(spot / 100)
        return black(spot, strike, t, ssvi_vol(k, t))

    delta, gamma = differences(value)
    vol = ssvi_vol(np.log(strike / 100), t)
    risk = ssvi.risk(p.European(strike, t), dynamics=dynamics).iloc[0]
    assert risk.delta == pytest.approx(delta, abs=1e-3)
    assert risk.gamma == pytest.approx(gamma, rel=0.01)
    assert risk.vega == pytest.approx((black(100, strike, t, vol + 1e-6) - value(100)) / 1e-6, rel=5e-3)
    assert risk.theta == pytest.approx(black(100, strike, t - 1 / 365, vol) - value(100), rel=0.01)


def test_a_fixed_local_vol_gives_the_greeks_of_a_displaced_diffusion():
    rows = [(t, 100 * np.exp(0.2 * t**0.5 * z)) for t in (0.25, 0.5, 1.0) for z in np.linspace(-3, 3, 13)]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike"]).assign(option_type="call")
    quotes["price"] = black(200, quotes.strike + 100, quotes.maturity, 0.1)
    model = MartingaleSinkhornCalibrator(spot=100, rate=0, dividend_yield=0).fit(quotes)
    call = p.European(105, 0.8)
    delta, gamma = differences(lambda spot: black(spot + 100, 205, 0.8, 0.1))
    risk = model.risk(call, dynamics="local_vol").iloc[0]
    assert risk.delta == pytest.approx(delta, abs=5e-4)
    assert risk.gamma == pytest.approx(gamma, rel=0.01)
    assert risk.delta == model.price(call, dynamics="local_vol").delta


def quantlib_greeks(quantlib, make, engine, *grid):
    """By differences of QuantLib's values in the market of ``flat``, for an instrument of given dates."""
    count = ql.Actual365Fixed()

    def value(spot=100.0, vol=0.25, rate=0.05, days=0):
        today = quantlib.today
        curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, level, count)) for level in (0.02, rate))
        vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, count))
        instrument = make(today - days)
        process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, vols)
        instrument.setPricingEngine(engine(process, *grid))
        return instrument.NPV()

    delta, gamma = differences(lambda spot: value(spot=spot), step=0.005)
    vega = (value(vol=0.2501) - value(vol=0.2499)) / 2e-4
    rho = (value(rate=0.0501) - value(rate=0.0499)) / 2e-4
    return [delta, gamma, vega, value(days=1) - value(), rho]


def barrier(kind, level, side, days=365):
    payoff = ql.PlainVanillaPayoff(side, 100)
    return lambda today: ql.BarrierOption(kind, level, 0.0, payoff, ql.EuropeanExercise(today + days))


def vanilla(payoff, days):
    return lambda today: ql.VanillaOption(payoff, ql.EuropeanExercise(today + days))


def american(payoff):
    return lambda today: ql.VanillaOption(payoff, ql.AmericanExercise(today - 1, today + 365))


def forward_start(today):
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 0)
    return ql.ForwardVanillaOption(1.05, today + 146, payoff, ql.EuropeanExercise(today + 365))


def double_no_touch(today):
    payoff = ql.CashOrNothingPayoff(ql.Option.Call, 0, 10)
    exercise = ql.EuropeanExercise(today + 146)
    return ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 80, 120, 0, payoff, exercise)


def one_touch(at_expiry):
    payoff = ql.CashOrNothingPayoff(ql.Option.Call, 115, 10)
    return lambda today: ql.VanillaOption(payoff, ql.AmericanExercise(today - 1, today + 365, at_expiry))


def precise_american(process):
    return ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme())


AGAINST_QUANTLIB = [
    (
        p.European(105, 1.0),
        vanilla(ql.PlainVanillaPayoff(ql.Option.Call, 105), 365),
        ql.AnalyticEuropeanEngine,
    ),
    (
        p.European(99, 3 / 365, "put"),
        vanilla(ql.PlainVanillaPayoff(ql.Option.Put, 99), 3),
        ql.AnalyticEuropeanEngine,
    ),
    (
        p.Digital(85, 0.4),
        vanilla(ql.CashOrNothingPayoff(ql.Option.Call, 85, 1), 146),
        ql.AnalyticEuropeanEngine,
    ),
    (p.American(105, 1.0, "put"), american(ql.PlainVanillaPayoff(ql.Option.Put, 105)), precise_american),
    (
        p.Barrier(100, 1.0, "put", barrier=80, barrier_type="down-and-in"),
        barrier(ql.Barrier.DownIn, 80, ql.Option.Put),
        ql.AnalyticBarrierEngine,
    ),
    *[
        (
            p.Barrier(100, 1.0, barrier=level, barrier_type="down-and-out"),
            barrier(ql.Barrier.DownOut, level, ql.Option.Call),
            ql.AnalyticBarrierEngine,
        )
        for level in (98.5, 99.5, 99.99)
    ],
    (p.ForwardStart(1.05, 1.0, start=0.4), forward_start, ql.ForwardEuropeanEngine),
    (p.DoubleNoTouch(80, 120, 0.4, cash=10), double_no_touch, ql.AnalyticDoubleBarrierBinaryEngine),
    (p.OneTouch(115, 1.0, cash=10), one_touch(False), ql.AnalyticDigitalAmericanEngine),
    (p.OneTouch(115, 1.0, cash=10, paid_at="maturity"), one_touch(True), ql.AnalyticDigitalAmericanEngine),
]


@pytest.mark.parametrize(("product", "make", "engine"), AGAINST_QUANTLIB, ids=lambda x: type(x).__name__)
def test_values_and_greeks_at_a_flat_vol_are_quantlibs(flat, quantlib, product, make, engine):
    expected = quantlib_greeks(quantlib, make, engine)
    errors = flat.risk(product)[GREEKS].iloc[0] - expected
    # The floors are for a Greek that is nearly 0, in a spot of 100.
    np.testing.assert_array_less(errors.abs(), 0.01 * np.abs(expected) + [1e-4, 5e-5, 5e-3, 2e-5, 5e-3])
    value = flat.price(product, method="induction").value
    assert value == pytest.approx(quantlib.value(make(quantlib.today), engine), abs=5e-3)


@pytest.mark.parametrize("level", [99.99, 99.9, 99.5, 99.2, 98])
def test_the_fixed_vol_gamma_is_right_next_to_a_barrier(flat, quantlib, level):
    make = barrier(ql.Barrier.DownOut, level, ql.Option.Call)
    delta, gamma, *_ = quantlib_greeks(quantlib, make, ql.AnalyticBarrierEngine)
    valuation = flat.price(p.Barrier(100, 1.0, barrier=level, barrier_type="down-and-out"))
    assert valuation.delta == pytest.approx(delta, abs=5e-4)
    assert valuation.gamma == pytest.approx(gamma, rel=0.03)


@pytest.mark.parametrize("product", [product for _, product in BOOK.values()], ids=list(BOOK))
def test_delta_and_gamma_are_those_of_refits(heston, product):
    """The quotes keep their vols, and the forwards move by 2%."""
    fixed = p.Autocallable(2.0, coupon=0.02, observations=8, initial_level=100)
    product = fixed if isinstance(product, p.Autocallable) else product
    quotes = heston_quotes()[["maturity", "strike", "implied_vol", "forward", "discount"]]

    def value(spot):
        refit = MartingaleSinkhornCalibrator(spot=spot).fit(
            quotes.assign(forward=quotes.forward * spot / 100)
        )
        return refit.price(product, method="induction").value

    delta, gamma = differences(value, step=2)
    risk = heston.risk(product).iloc[0]
    assert risk.delta == pytest.approx(delta, rel=0.01)
    assert risk.gamma == pytest.approx(gamma, rel=0.05)


def test_greeks_from_paths_are_those_of_the_induction(heston):
    average = p.PathPayoff(lambda paths: np.maximum(paths.mean(1) - 100, 0), np.arange(1, 7) / 12)
    risk = heston.risk(p.Book({"paths": average, "induction": p.Asian(100, 0.5, fixings=6)}), n_paths=2**16)
    np.testing.assert_allclose(risk.loc["paths"], risk.loc["induction"], rtol=0.04)


def test_a_book_is_its_trades_times_their_quantities(heston):
    table = heston.risk(BOOK, n_paths=4096)
    assert list(table) == ["value", *GREEKS, "std_error"]
    assert list(table.index) == list(BOOK)
    for name, (quantity, product) in BOOK.items():
        assert table.value[name] == quantity * heston.price(product, n_paths=4096).value
        alone = heston.risk(product, n_paths=4096).iloc[0]
        np.testing.assert_allclose(table.loc[name], alone * [*[quantity] * 6, abs(quantity)], rtol=1e-9)


def test_an_empty_book_has_no_risk(heston):
    empty = p.Book({})
    assert heston.risk(empty).shape == (0, 7)
    assert heston.explain(empty, heston).shape == (0, 11)
    assert not heston.scenarios(empty).to_numpy().any()
    assert not heston.quote_sensitivities(empty).any()


def test_a_lagging_spot_is_no_carry():
    quotes = heston_quotes(rate=0.04, dividend_yield=0.01, expiries=[3 / 365, 0.25, 1.0])
    deep_call = p.European(60, 1.0)
    true, lagging = (MartingaleSinkhornCalibrator(spot=spot).fit(quotes) for spot in (100, 100.24))
    assert lagging.curves_.spot == 100.24
    assert lagging.risk(deep_call).theta.iloc[0] == pytest.approx(
        true.risk(deep_call).theta.iloc[0], abs=1e-5
    )
    assert true.explain(deep_call, lagging).abs().max(axis=None) < 1e-3


def test_theta_follows_the_clock():
    def theta(day):
        model = flat_model([0.25], valuation_date=day, clock="XNYS")
        share = model.clock_.variance_time(1 / 365) / model.clock_.variance_time(0.25)
        expected = black(100, 100, 0.25, 0.2 * np.sqrt(1 - share)) - black(100, 100, 0.25, 0.2)
        found = model.risk(p.European(100, 0.25)).theta.iloc[0]
        assert found == pytest.approx(expected, rel=0.01)
        return found

    thursday = theta("2024-02-29")
    friday = theta("2024-03-01")
    assert thursday < 4 * friday < 0


def test_theta_counts_what_is_paid_overnight():
    model = flat_model([0.5 / 365])
    risk = model.risk(p.Book({"call": p.European(99.5, 0.5 / 365), "later": p.European(100, 0.1)}))
    assert risk.theta["call"] == pytest.approx(0.5 - black(100, 99.5, 0.5 / 365, 0.2), abs=1e-4)
    assert risk.theta["later"] == pytest.approx(
        black(100, 100, 0.1 - 1 / 365, 0.2) - black(100, 100, 0.1, 0.2), rel=0.02
    )


def test_a_dividend_that_falls_due_is_no_loss_to_an_option():
    """A European has it in its price already, and a deep American call is exercised ahead of it."""
    model = flat_model([0.25, 0.5], rate=0.0, dividends=[(0.5 / 365, 2.0)])
    theta = model.risk(p.Book({"european": p.European(60, 0.5), "american": p.American(60, 0.5)})).theta
    np.testing.assert_allclose(theta, 0, atol=1e-3)


def test_scenarios_of_a_call_are_blacks(ssvi):
    table = ssvi.scenarios(
        p.Book({"call": (-2, p.European(105, 1.0))}), spot=[-0.2, 0, 0.1], vol=[-0.03, 0, 0.1]
    )
    vol = ssvi_vol(np.log(1.05), 1.0)
    values = black(100 * (1 + table.index.to_numpy()[:, None]), 105, 1.0, vol + table.columns.to_numpy())
    np.testing.assert_allclose(table, -2 * (values - black(100, 105, 1.0, vol)), atol=5e-3)
    assert table.loc[0, 0] == 0


def test_a_scenario_touches_barriers_and_keeps_todays_fixings(heston):
    knock_out = p.Barrier(100, 1.0, barrier=95, barrier_type="down-and-out", rebate=1)
    loss = heston.scenarios(knock_out, spot=-0.1, vol=0).iloc[0, 0]
    assert loss == pytest.approx(1 - heston.price(knock_out).value, abs=5e-3)

    note = {"maturity": 2.0, "coupon": 0.02, "observations": 8, "notional": 100}
    struck = p.Autocallable(**note, initial_level=100)
    after, before = (m.price(struck, method="induction").value for m in (heston.shifted(spot=-0.1), heston))
    assert heston.scenarios(p.Autocallable(**note), spot=-0.1, vol=0).iloc[0, 0] == pytest.approx(
        after - before
    )


@pytest.mark.parametrize(
    ("shift", "cause"),
    [({"days": 3}, "time"), ({"spot": 0.01}, "spot"), ({"vol": 0.003}, "vol"), ({"rate": 0.002}, "rates")],
)
def test_a_single_cause_explains_it_all(heston, shift, cause):
    book = p.Book({name: BOOK[name] for name in ("put", "knock-out")})
    table = heston.explain(book, heston.shifted(**shift)).loc[:, :"total"]
    np.testing.assert_allclose(table[cause], table.total, rtol=0.02)
    np.testing.assert_allclose(table.drop(columns="total").sum(axis=1), table.total)
    assert (table.drop(columns=[cause, "total"]).abs().max(axis=1) < 0.02 * table.total.abs()).all()


def test_the_next_days_quotes_are_explained():
    def fitted(days, **market):
        quotes = heston_quotes(expiries=(np.array([30, 91, 182, 365, 730]) - days) / 365, **market)
        date = pd.Timestamp("2024-03-04") + pd.Timedelta(days=days)
        return MartingaleSinkhornCalibrator(spot=market.get("spot", 100), valuation_date=date).fit(quotes)

    model = fitted(0)
    later = fitted(1, spot=98.8, v0=0.046)
    table = model.explain(BOOK, later)
    assert table.unexplained.abs().sum() < 0.05 * table.total.abs().sum()
    change = later.price(p.American(105, 364 / 365, "put")).value - model.price(BOOK["put"][1]).value
    assert table.total["put"] == pytest.approx(3 * change)
    with pytest.raises(ValueError, match="1 days earlier"):
        later.explain(BOOK, model)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: p.Book([p.European(100, 1.0)]), TypeError, "dict of name"),
        (lambda m: p.Book({"a": (p.European(100, 1.0), 2)}), TypeError, "trade 'a' must be"),
        (lambda m: p.Book({"a": (np.nan, p.European(100, 1.0))}), ValueError, "quantity of 'a'"),
        (lambda m: m.price(BOOK), TypeError, "use risk"),
        (lambda m: m.risk({"a": p.European(100, 1.0)}), TypeError, "mmotvol.products"),
        (lambda m: m.risk(p.Book({"a": p.DoubleNoTouch(101, 110, 1.0)})), ValueError, "trade 'a': The spot"),
        (lambda m: m.risk(p.Book({"a": p.PathPayoff(np.sum, [1.0])})), ValueError, "trade 'a': The payoff"),
        (lambda m: m.scenarios(BOOK, spot=[]), ValueError, "a move or a list"),
        (lambda m: m.scenarios(BOOK, spot=[-10, 10]), ValueError, "relative move"),
        (lambda m: m.scenarios(BOOK, spot=np.zeros(100), vol=np.zeros(100)), ValueError, "pass the limit"),
        (lambda m: m.explain(BOOK, "later.mmot"), TypeError, "fitted estimator"),
        (lambda m: m.explain(BOOK, flat_model([0.3, 0.9])), ValueError, "valuation_date"),
        (lambda m: m.quote_sensitivities(BOOK, expiry_buckets=[1, 0.5]), ValueError, "rising order"),
        (lambda m: m.quote_sensitivities(BOOK, moneyness_buckets=[90, 110]), ValueError, "like 1.05"),
    ],
)
def test_bad_requests(heston, call, error, message):
    with pytest.raises(error, match=message):
        call(heston)
