"""Exotics against Heston's model, QuantLib's stochastic-local vol, the local vol and each other."""

import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.stats import ncx2
from sklearn.base import clone

from mmotvol import MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator
from mmotvol import products as p
from mmotvol.factors import Bergomi, Heston
from mmotvol.market.synthetic import heston_quotes

UP_AND_OUT = p.Barrier(100, 1.0, barrier=125, barrier_type="up-and-out")
BY_BOTH_METHODS = {
    "barrier": p.Barrier(100, 0.5, "put", barrier=85, barrier_type="down-and-out", monitoring=6, rebate=1),
    "no-touch": p.DoubleNoTouch(85, 112, 0.5, cash=10, monitoring=6),
    "autocallable": p.Autocallable(1.0, coupon=0.02, coupon_barrier=0.8, notional=100),
    "asian": p.Asian(100, 0.5, fixings=6),
    "lookback": p.Lookback(None, 0.5, "put", fixings=6),
    "forward start": p.ForwardStart(1.03, 0.6, start=0.4),
    "cliquet": p.Cliquet(0.5, fixings=2, local_floor=-0.04, local_cap=0.04, notional=100),
    "variance swap": p.VarianceSwap(0.5, strike=0.2, fixings=12, notional=100),
}
BY_INDUCTION = {
    "up-and-out": UP_AND_OUT,
    "double": p.DoubleBarrier(100, 0.5, lower_barrier=80, upper_barrier=120, barrier_type="knock-in"),
    "one-touch": p.OneTouch(115, 1.0, cash=10),
    "american": p.American(105, 1.0, "put"),
    "bermudan": p.Bermudan(105, [0.25, 0.5, 1.0], "put"),
    "digital": p.Digital(100, 0.4, cash=10),
}


@pytest.fixture
def bridge(model):
    bridge = model.calibrator_.to_quantlib(valuation_date="2025-01-02")
    with ql.SavedSettings():
        ql.Settings.instance().evaluationDate = bridge.valuation_date
        yield bridge


def heston_model(bridge, sigma):
    process = bridge.process
    market = process.riskFreeRate(), process.dividendYield(), process.stateVariable()
    return ql.HestonModel(ql.HestonProcess(*market, 0.04, 1.5, 0.05, sigma, -0.7))


def npv(option, engine):
    option.setPricingEngine(engine)
    return option.NPV()


def knock_out(bridge, kind, barrier, side):
    exercise = ql.EuropeanExercise(bridge.valuation_date + 365)
    return ql.BarrierOption(kind, barrier, 0.0, ql.PlainVanillaPayoff(side, 100.0), exercise)


@pytest.mark.parametrize(
    ("product", "terms"),
    [
        (UP_AND_OUT, (ql.Barrier.UpOut, 125, ql.Option.Call)),
        (
            p.Barrier(100, 1.0, "put", barrier=75, barrier_type="down-and-out"),
            (ql.Barrier.DownOut, 75, ql.Option.Put),
        ),
    ],
)
def test_a_barrier_costs_what_it_does_under_heston(model, bridge, product, terms):
    true = npv(
        knock_out(bridge, *terms), ql.FdHestonBarrierEngine(heston_model(bridge, 0.6), 200, 200, 80, 2)
    )
    assert model.price(product).value == pytest.approx(true, abs=0.04)
    assert model.calibrator_.price(product).value != pytest.approx(true, abs=0.04)


def test_an_american_costs_what_it_does_under_heston(model, bridge):
    exercise = ql.AmericanExercise(bridge.valuation_date, bridge.valuation_date + 365)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 105.0), exercise)
    true = npv(option, ql.FdHestonVanillaEngine(heston_model(bridge, 0.6), 400, 200, 60))
    assert model.price(BY_INDUCTION["american"]).value == pytest.approx(true, abs=0.01)


def hestons_forward_start(factor):
    """A call averaged over the variance, which under the spot's own measure is a scaled chi-square."""
    kappa = factor.kappa - factor.rho * factor.sigma
    scale = factor.sigma**2 * -np.expm1(-kappa * 0.75) / (4 * kappa)
    law = ncx2(
        4 * factor.kappa * factor.theta / factor.sigma**2,
        factor.v0 * np.exp(-kappa * 0.75) / scale,
        scale=scale,
    )
    points, weights = np.polynomial.legendre.leggauss(24)
    calls = []
    for variance in law.ppf((points + 1) / 2):
        quote = heston_quotes(
            **vars(factor) | {"v0": max(variance, 1e-9)}, expiries=[0.25], strikes=[105.0]
        ).iloc[0]
        std = quote.implied_vol / 2
        calls.append(quote.discount * ql.blackFormula(ql.Option.Call, 105.0, quote.forward, std))
    return np.exp(-0.01 * 0.75) * (weights @ calls) / 2


def test_a_forward_start_costs_what_it_does_under_heston(model, factor):
    drawn = model.price(p.ForwardStart(1.05, 1.0, start=0.75))
    assert drawn.value == pytest.approx(hestons_forward_start(factor), abs=0.02 + 3 * drawn.std_error)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "terms",
    [(0.09, 1.0, 0.04, 1.0, -0.3), (0.025, 2.5, 0.085, 0.95, -0.6), (0.04, 1.5, 0.05, 1.0, -0.9)],
    ids=str,
)
def test_so_it_does_between_expiries_at_a_high_vol_of_variance(terms):
    factor = Heston(*terms)
    quotes = heston_quotes(**vars(factor))
    model = StochasticLocalVolCalibrator(factor, calibrator=MartingaleSinkhornCalibrator(spot=100)).fit(
        quotes
    )
    assert model.leverage_.mean_error < 2e-4
    assert_allclose(model.predict_implied_vol(quotes), quotes.implied_vol, atol=0.5e-4)
    drawn = model.price(p.ForwardStart(1.05, 1.0, start=0.75), sobol=True)
    assert drawn.value == pytest.approx(hestons_forward_start(factor), abs=0.04)


@pytest.mark.slow
def test_half_the_mixing_prices_a_barrier_as_quantlibs_heston_slv(model, quotes, bridge):
    heston = heston_model(bridge, 0.3)
    draws = ql.SobolBrownianGeneratorFactory(ql.SobolBrownianGenerator.Diagonal, 1)
    slv = ql.HestonSLVMCModel(bridge.local_vol, heston, draws, bridge.valuation_date + 365, 182, 101, 2**15)
    engine = ql.FdHestonBarrierEngine(
        heston, 365, 200, 50, 0, ql.FdmSchemeDesc.Hundsdorfer(), slv.leverageFunction()
    )
    true = npv(knock_out(bridge, ql.Barrier.UpOut, 125, ql.Option.Call), engine)
    ours = clone(model).set_params(mixing=0.5).fit(quotes).price(UP_AND_OUT).value
    assert ours == pytest.approx(true, abs=0.04)
    assert model.calibrator_.price(UP_AND_OUT).value + 0.2 < ours < model.price(UP_AND_OUT).value - 0.2


@pytest.mark.parametrize("name", BY_INDUCTION | BY_BOTH_METHODS)
def test_no_mixing_is_the_local_vol(unmixed, name):
    product = (BY_INDUCTION | BY_BOTH_METHODS)[name]
    ours, local = (
        each.price(product, method="induction", resolution=0.5) for each in (unmixed, unmixed.calibrator_)
    )
    assert ours.value == pytest.approx(local.value, abs=0.005)
    assert ours.delta == pytest.approx(local.delta, abs=0.002)


@pytest.fixture(scope="module")
def lognormal(quotes):
    return StochasticLocalVolCalibrator(Bergomi(0.04, 3.0, 3.0, -0.6)).fit(quotes)


@pytest.mark.parametrize("kind", ["model", "lognormal"])
@pytest.mark.parametrize("name", BY_BOTH_METHODS)
def test_paths_and_induction_are_one_model(request, kind, name):
    model = request.getfixturevalue(kind)
    drawn = model.price(BY_BOTH_METHODS[name], method="monte_carlo")
    induced = model.price(BY_BOTH_METHODS[name], method="induction")
    assert drawn.value == pytest.approx(induced.value, abs=0.02 + 3 * drawn.std_error)


def test_a_vanillas_greeks_do_not_depend_on_the_factor(model):
    book = p.Book({"call": (1, p.European(100, 0.5)), "put": (-2, p.European(85, 0.8, "put"))})
    for dynamics in "sticky_strike", "sticky_moneyness":
        ours, local = (each.risk(book, dynamics=dynamics) for each in (model, model.calibrator_))
        assert_allclose(ours.drop(columns="gamma"), local.drop(columns="gamma"), rtol=0.005)
        assert_allclose(ours.gamma, local.gamma, rtol=0.02)


def test_a_barriers_greeks_are_those_of_refits(model, quotes):
    def refitted(spot=0.0, vol=0.0):
        moved = quotes.assign(forward=quotes.forward * (1 + spot), implied_vol=quotes.implied_vol + vol)
        return clone(model).set_params(calibrator__spot=100 * (1 + spot)).fit(moved).price(UP_AND_OUT).value

    greeks = model.risk(UP_AND_OUT).iloc[0]
    down, up = refitted(spot=-0.01), refitted(spot=0.01)
    assert greeks.delta == pytest.approx((up - down) / 2, abs=0.005)
    assert greeks.gamma == pytest.approx(up + down - 2 * greeks.value, rel=0.1)
    assert greeks.vega == pytest.approx((refitted(vol=0.005) - refitted(vol=-0.005)) / 0.01, rel=0.03)
    profits = model.scenarios(UP_AND_OUT, spot=[-0.01, 0.01], vol=0.0)
    assert_allclose(profits[0.0], [down - greeks.value, up - greeks.value], atol=0.005)


def test_a_payoff_of_the_path_has_the_greeks_of_its_induction(model):
    asian = p.Asian(100, 0.5, fixings=[0.2, 0.5])
    same = p.PathPayoff(lambda spots: np.maximum(spots.mean(1) - 100, 0), [0.2, 0.5])
    induced, drawn = (model.risk(product, n_paths=2**15).iloc[0] for product in (asian, same))
    assert_allclose(
        drawn[["value", "delta", "vega", "rho"]], induced[["value", "delta", "vega", "rho"]], rtol=0.01
    )
    assert_allclose(drawn[["gamma", "theta"]], induced[["gamma", "theta"]], rtol=0.1)
    assert model.price(same, n_paths=2**15).delta == pytest.approx(model.price(asian).delta, abs=0.005)


def test_at_sticky_moneyness_a_calls_delta_is_hestons(model):
    def call(spot):
        quote = heston_quotes(spot=spot, expiries=[0.5], strikes=[100.0]).iloc[0]
        return quote.discount * ql.blackFormula(
            ql.Option.Call, 100.0, quote.forward, quote.implied_vol * 0.5**0.5
        )

    assert model.price(p.European(100, 0.5), dynamics="sticky_moneyness").delta == pytest.approx(
        (call(100.1) - call(99.9)) / 0.2, abs=0.01
    )


def test_a_local_vol_does_not_explain_its_profit_by_a_stochastic_one(model):
    with pytest.raises(TypeError, match="of this one's kind"):
        model.calibrator_.explain(UP_AND_OUT, model)
