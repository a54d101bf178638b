"""Under a flat vol, every product against its closed form or QuantLib's engine."""

import numpy as np
import pytest
import QuantLib as ql
from scipy.stats import multivariate_normal, norm

from mmotvol import products as p

VOL = 0.25
RATE = 0.05
YIELD = 0.02
DRIFT = RATE - YIELD - VOL**2 / 2
SIDES = {"call": ql.Option.Call, "put": ql.Option.Put}
BASIS_POINT = 0.01
"""Of the spot."""


def vanilla(strike, side):
    return ql.PlainVanillaPayoff(SIDES[side], strike)


def black_call(forward, strike, t):
    return ql.blackFormula(ql.Option.Call, strike, forward, VOL * t**0.5)


def check_both_routes(model, product, expected, tolerance, default="monte_carlo"):
    assert model.price(product, n_paths=1024).method == default
    simulated = model.price(product, method="monte_carlo", n_paths=2**16)
    assert 0 < simulated.std_error < 0.005 * abs(expected)
    assert simulated.value == pytest.approx(expected, abs=4 * simulated.std_error)
    assert model.price(product, method="induction").value == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    "payoff",
    [
        ql.PlainVanillaPayoff(ql.Option.Put, 93.0),
        ql.CashOrNothingPayoff(ql.Option.Call, 104.0, 10.0),
        ql.AssetOrNothingPayoff(ql.Option.Put, 90.0),
        ql.GapPayoff(ql.Option.Call, 105.0, 95.0),
    ],
)
def test_quantlib_payoffs_and_their_greeks(flat, quantlib, payoff):
    option = ql.VanillaOption(payoff, quantlib.year)
    result = flat.price(p.European(maturity=1.0, payoff=payoff))
    assert result.value == pytest.approx(
        quantlib.value(option, ql.AnalyticEuropeanEngine), abs=0.2 * BASIS_POINT
    )
    assert result.delta == pytest.approx(option.delta(), abs=1e-3)
    assert result.gamma == pytest.approx(option.gamma(), abs=1e-4)


def test_functions_of_an_array_and_of_one_number(flat):
    log_contract = flat.price(p.European(maturity=0.8, payoff=np.log)).value
    assert log_contract == pytest.approx(np.exp(-RATE * 0.8) * (np.log(100) + DRIFT * 0.8), abs=2e-5)
    scalar = flat.price(p.European(maturity=0.8, payoff=lambda spot: max(spot - 97.0, 0.0))).value
    assert scalar == pytest.approx(flat.price(p.European(97, 0.8)).value, abs=1e-5)


@pytest.mark.parametrize("side", SIDES)
def test_digital(flat, quantlib, side):
    option = ql.VanillaOption(ql.CashOrNothingPayoff(SIDES[side], 104.0, 10.0), quantlib.year)
    expected = quantlib.value(option, ql.AnalyticEuropeanEngine)
    assert flat.price(p.Digital(104, 1.0, side, cash=10)).value == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(("strike", "side"), [(100, "put"), (125, "put"), (180, "put"), (60, "call")])
def test_american(flat, quantlib, strike, side):
    option = ql.VanillaOption(
        vanilla(strike, side), ql.AmericanExercise(quantlib.today, quantlib.today + 365)
    )
    result = flat.price(p.American(strike, 1.0, side))
    assert result.value == pytest.approx(quantlib.value(option, ql.QdFpAmericanEngine), abs=0.5 * BASIS_POINT)
    quantlib.value(option, ql.FdBlackScholesVanillaEngine, 1000, 500, 2)
    assert (result.delta, result.gamma) == pytest.approx((option.delta(), option.gamma()), abs=5e-4)


def test_bermudan(flat, quantlib):
    days = np.array([73, 146, 219, 365])
    option = ql.VanillaOption(
        vanilla(110, "put"), ql.BermudanExercise([quantlib.today + int(d) for d in days])
    )
    expected = quantlib.value(option, ql.FdBlackScholesVanillaEngine, 730, 800, 2)
    assert flat.price(p.Bermudan(110, days / 365, "put")).value == pytest.approx(
        expected, abs=0.1 * BASIS_POINT
    )


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(
    ("kind", "code", "level"),
    [
        ("down-and-out", ql.Barrier.DownOut, 85.0),
        ("down-and-out", ql.Barrier.DownOut, 99.9),
        ("down-and-in", ql.Barrier.DownIn, 85.0),
        ("up-and-out", ql.Barrier.UpOut, 130.0),
        ("up-and-in", ql.Barrier.UpIn, 112.0),
    ],
)
def test_barrier(flat, quantlib, side, kind, code, level):
    option = ql.BarrierOption(code, level, 1.5, vanilla(100, side), quantlib.year)
    product = p.Barrier(100, 1.0, side, barrier=level, barrier_type=kind, rebate=1.5)
    expected = quantlib.value(option, ql.AnalyticBarrierEngine)
    assert flat.price(product).value == pytest.approx(expected, abs=0.2 * BASIS_POINT)


@pytest.mark.parametrize(
    ("kind", "code"), [("knock-out", ql.DoubleBarrier.KnockOut), ("knock-in", ql.DoubleBarrier.KnockIn)]
)
def test_double_barrier(flat, quantlib, kind, code):
    option = ql.DoubleBarrierOption(code, 75.0, 140.0, 0.0, vanilla(100, "call"), quantlib.year)
    product = p.DoubleBarrier(100, 1.0, lower_barrier=75, upper_barrier=140, barrier_type=kind)
    expected = quantlib.value(option, ql.AnalyticDoubleBarrierEngine)
    assert flat.price(product).value == pytest.approx(expected, abs=0.2 * BASIS_POINT)


def test_daily_barrier_is_the_continuous_one_moved_out(flat, quantlib):
    """Broadie, Glasserman and Kou's correction."""
    moved = 85 * np.exp(-0.5826 * VOL / 252**0.5)
    option = ql.BarrierOption(ql.Barrier.DownOut, moved, 0.0, vanilla(100, "call"), quantlib.year)
    product = p.Barrier(100, 1.0, barrier=85, barrier_type="down-and-out", monitoring=252)
    expected = quantlib.value(option, ql.AnalyticBarrierEngine)
    assert flat.price(product).value == pytest.approx(expected, abs=0.2 * BASIS_POINT)


@pytest.mark.parametrize(
    ("average", "code", "start", "engine"),
    [
        ("geometric", ql.Average.Geometric, 1.0, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine),
        ("arithmetic", ql.Average.Arithmetic, 0.0, ql.ChoiAsianEngine),
    ],
)
def test_asian(flat, quantlib, average, code, start, engine):
    dates = [quantlib.today + 73 * i for i in range(1, 6)]
    option = ql.DiscreteAveragingAsianOption(code, start, 0, dates, vanilla(102, "put"), quantlib.year)
    product = p.Asian(102, 1.0, "put", fixings=5, average=average)
    check_both_routes(flat, product, quantlib.value(option, engine), 0.2 * BASIS_POINT)


def test_lookbacks_by_spitzers_identity(flat):
    count = 10
    times = np.arange(1, count + 1) / count
    terms = [1 + black_call(np.exp((RATE - YIELD) * t), 1.0, t) for t in times]
    means = [1.0]
    for n in range(1, count + 1):
        means.append(np.dot(terms[:n], means[::-1]) / n)
    highest = 100 * means[-1]
    discount = np.exp(-RATE)
    check_both_routes(flat, p.Lookback(90, 1.0, fixings=count), discount * (highest - 90), 0.5 * BASIS_POINT)
    floating = p.Lookback(maturity=1.0, option_type="put", fixings=count)
    check_both_routes(flat, floating, discount * highest - 100 * np.exp(-YIELD), 0.5 * BASIS_POINT)


def test_cliquet_is_a_strip_of_forward_start_spreads(flat):
    growth = np.exp((RATE - YIELD) / 5)
    period = -0.02 + black_call(growth, 0.98, 0.2) - black_call(growth, 1.06, 0.2)
    product = p.Cliquet(1.0, fixings=5, local_floor=-0.02, local_cap=0.06, notional=100)
    check_both_routes(flat, product, 500 * np.exp(-RATE) * period, 0.5 * BASIS_POINT)


def test_global_limits_on_one_period_act_as_local_ones(flat):
    overall = p.Cliquet(1.0, fixings=1, local_floor=None, global_floor=-0.1, global_cap=0.2)
    local = p.Cliquet(1.0, fixings=1, local_floor=-0.1, local_cap=0.2)
    assert flat.price(overall, n_paths=2048).value == pytest.approx(flat.price(local, n_paths=2048).value)


def test_variance_swap(flat):
    expected = np.exp(-RATE) * (VOL**2 + DRIFT**2 / 10 - 0.2**2)
    check_both_routes(flat, p.VarianceSwap(1.0, strike=0.2, fixings=10), expected, 5e-6)


def test_autocallable_with_two_observations(flat):
    times = np.array([0.6, 1.0])
    coupon = 0.05

    def below(first, second, drift=DRIFT):
        bounds = (np.log([first, second]) - drift * times) / (VOL * times**0.5)
        return multivariate_normal(cov=[[1, 0.6**0.5], [0.6**0.5, 1]], seed=0).cdf(bounds)

    alive = norm.cdf(-DRIFT * 0.6 / (VOL * 0.6**0.5))
    at_end = (1 + 2 * coupon) * (alive - below(1, 1)) + below(1, 1) - below(1, 0.7)
    at_end += np.exp(RATE - YIELD) * below(1, 0.7, DRIFT + VOL**2)
    expected = 100 * ((1 + coupon) * (1 - alive) * np.exp(-RATE * 0.6) + at_end * np.exp(-RATE))
    product = p.Autocallable(1.0, coupon=coupon, observations=times, knock_in_barrier=0.7, notional=100)
    check_both_routes(flat, product, expected, 0.5 * BASIS_POINT, default="induction")


def test_note_that_is_never_called_is_a_bond_less_a_knock_in_put(flat, quantlib):
    put = ql.BarrierOption(ql.Barrier.DownIn, 70.0, 0.0, vanilla(100, "put"), quantlib.year)
    expected = 100 * np.exp(-RATE) - quantlib.value(put, ql.AnalyticBarrierEngine)
    terms = {"autocall_barrier": 10, "knock_in_barrier": 0.7, "monitoring": "continuous", "notional": 100}
    result = flat.price(p.Autocallable(1.0, coupon=0.0, **terms))
    assert result.value == pytest.approx(expected, abs=0.2 * BASIS_POINT)


def test_own_function_of_the_path(flat):
    """A forward-start call, times the spot at its start: the value is quadratic in today's spot."""
    product = p.PathPayoff(lambda s: s[:, 0] * np.maximum(s[:, 1] - s[:, 0], 0), [0.2, 0.6], maturity=1.0)
    mean_square = 100**2 * np.exp((2 * (RATE - YIELD) + VOL**2) * 0.2)
    expected = np.exp(-RATE) * mean_square * black_call(np.exp((RATE - YIELD) * 0.4), 1.0, 0.4)
    result = flat.price(product, n_paths=2**14)
    assert result.value == pytest.approx(expected, abs=4 * result.std_error)
    assert (result.delta, result.gamma) == pytest.approx(
        (2 * expected / 100, 2 * expected / 100**2), rel=0.01
    )
