"""The linear hedges, the further Greeks and stresses, and a desk's units."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose
from scipy.stats import norm

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol import products as p
from mmotvol.market.synthetic import heston_quotes

FURTHER = ["vanna", "volga", "skew", "dividend"]
HEDGES = p.Book({"share": p.Underlying(), "forward": p.Forward(95, 1.0)})


def test_the_linear_hedges_have_their_closed_forms(flat):
    table = flat.risk(HEDGES, greeks="all")
    kept, discount = np.exp([-0.02, -0.05])
    expected = pd.DataFrame(0.0, table.index, table.columns)
    expected.loc["share", ["value", "delta", "theta"]] = 100, 1, 2 / 365
    forward = [100 * kept - 95 * discount, kept, (2 * kept - 4.75 * discount) / 365, 95 * discount, -2 * kept]
    expected.loc["forward", ["value", "delta", "theta", "rho", "dividend"]] = forward
    assert_allclose(table, expected, rtol=5e-4, atol=1e-9)
    assert flat.solve(p.Forward(95, 1.0), "strike", 0) == pytest.approx(100 * np.exp(0.03))
    assert flat.price(p.Forward(95, 1.0), method="monte_carlo").value == pytest.approx(forward[0], abs=0.01)
    assert flat.cash_flows(p.Underlying()).value.tolist() == [100]
    assert not flat.quote_sensitivities(HEDGES).any()


def test_a_conversion_has_no_risk(paying):
    options = {"call": p.European(95, 1.0), "put": (-1, p.European(95, 1.0, "put"))}
    book = p.Book(options | {"forward": (-1, p.Forward(95, 1.0))})
    table = paying.risk(book, greeks="all")
    assert_allclose(table.sum() / table.abs().max().clip(lower=1), 0, atol=2e-4)
    assert_allclose(paying.scenarios(book, spot=[-0.1, 0.1], vol=0, dividend=0.5, days=120), 0, atol=2e-3)


def test_a_share_loses_nothing_by_its_dividend():
    quotes = pd.DataFrame({"maturity": [0.5, 1.0], "strike": 100, "implied_vol": 0.2})
    model = MartingaleSinkhornCalibrator(spot=100, rate=0.03, dividends=[(0.01, 2.0)]).fit(quotes)
    later = model.shifted(days=7, spot=0.01)
    row = model.explain(p.Underlying(), later).iloc[0]
    assert row.total == pytest.approx(later.curves_.spot + 2 - 100)
    assert row.delta == pytest.approx(row.total)


def test_a_future_earns_nothing():
    quotes = pd.DataFrame({"maturity": 1.0, "strike": [90, 110], "implied_vol": 0.2, "forward": 100})
    model = MartingaleSinkhornCalibrator(rate=0.05).fit(quotes.assign(on_future=True))
    table = model.risk(p.Book({"future": p.Underlying(), "call": p.European(100, 1.0)}), greeks="all")
    assert table.theta["future"] == 0
    assert not table.dividend.any()


@pytest.mark.parametrize("strike", [80, 120])
@pytest.mark.parametrize("on_paths", [False, True])
def test_the_further_greeks_are_blacks(flat, strike, on_paths):
    d1 = (np.log(100 / strike) + 0.03) / 0.25 + 0.125
    vega = 100 * np.exp(-0.02) * norm.pdf(d1)
    tilt = 1 - 2 * norm.cdf(0.125 - d1)
    expected = [
        -vega * (d1 - 0.25) / 25,
        vega * d1 * (d1 - 0.25) / 0.25,
        vega * tilt,
        -2 * np.exp(-0.02) * norm.cdf(d1),
    ]
    sheet = p.TermSheet(lambda trade: trade.pay(np.maximum(trade.fixing(1.0) - strike, 0), 1.0))
    table = flat.risk(sheet if on_paths else p.European(strike, 1.0), greeks="all", n_paths=2**15)
    assert_allclose(table[FURTHER].iloc[0], expected, rtol=0.1 if on_paths else 0.01)


def test_a_barriers_vanna_and_volga_are_quantlibs(flat):
    def value(spot, vol):
        today = ql.Settings.instance().evaluationDate
        count = ql.Actual365Fixed()
        curves = (ql.YieldTermStructureHandle(ql.FlatForward(today, rate, count)) for rate in (0.02, 0.05))
        vols = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), vol, count))
        process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, vols)
        payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100)
        option = ql.BarrierOption(ql.Barrier.UpOut, 130, 0, payoff, ql.EuropeanExercise(today + 365))
        option.setPricingEngine(ql.AnalyticBarrierEngine(process))
        return option.NPV()

    vanna = (value(100.1, 0.251) - value(99.9, 0.251) - value(100.1, 0.249) + value(99.9, 0.249)) / 4e-4
    volga = (value(100, 0.251) + value(100, 0.249) - 2 * value(100, 0.25)) / 1e-6
    table = flat.risk(p.Barrier(100, 1.0, barrier=130, barrier_type="up-and-out"), greeks="all")
    assert_allclose(table[["vanna", "volga"]].iloc[0], [vanna, volga], rtol=0.02)


def test_a_move_of_the_dividends_is_a_fit_with_other_dividends():
    quotes = pd.DataFrame([(t, k, 0.25) for t in (0.5, 1.0, 6.0) for k in (70, 100, 130)])
    quotes.columns = ["maturity", "strike", "implied_vol"]

    def fitted(factor):
        dividends = [(time, 2.0 * factor) for time in (0.3, 0.8, 2.5, 5.5)]
        market = {"spot": 100, "rate": 0.04, "dividend_yield": 0.01 * factor, "dividends": dividends}
        return MartingaleSinkhornCalibrator(**market).fit(quotes)

    model, higher = fitted(1.0), fitted(1.5)
    shifted = model.shifted(dividend=0.5)
    before, after = (each.curves_ for each in (model, shifted))
    assert_allclose(after.dividend_cash, 1.5 * before.dividend_cash)
    far_shares = [curves.dividend_amounts[-1] / curves.forward(5.5 - 1e-9) for curves in (before, after)]
    assert far_shares[1] == pytest.approx(1.5 * far_shares[0])  # So far out, it is in proportion to the spot.
    assert_allclose(shifted.curves_.forward([0.5, 1]), higher.curves_.forward([0.5, 1]), rtol=1e-9)
    put = p.American(100, 1.0, "put")
    change = higher.price(put).value - model.price(put).value
    assert model.scenarios(put, spot=0, vol=0, dividend=0.5).iloc[0, 0] == pytest.approx(change, rel=0.02)
    assert_allclose(model.shifted(dividend=-1).curves_.forward([0.5, 6]), 100 * np.exp([0.02, 0.24]))


def test_the_skew_and_the_front_vol_move_the_marks_as_defined(flat):
    steeper = flat.shifted(skew=0.01).marks(since=flat)
    assert_allclose(steeper.rr25_change, -0.01, rtol=0.03)
    assert_allclose(steeper.atm_change, 0, atol=2e-5)
    front = flat.shifted(front_vol=0.03).marks(since=flat)
    assert_allclose(front.atm_change, 0.03 * np.sqrt(30 / 365 / front.maturity), rtol=0.01)


def test_a_desks_units_are_the_profits_of_small_moves(heston):
    call = p.European(105, 1.0)
    row = heston.risk(call, units="desk", greeks="all").iloc[0]

    def profit(**move):
        return heston.scenarios(call, **{"spot": 0, "vol": 0} | move).iloc[0, 0]

    assert row.delta / 100 + row.gamma / 200 == pytest.approx(profit(spot=0.01), rel=2e-3)
    assert row.vega + row.volga / 2 == pytest.approx(profit(vol=0.01), rel=2e-3)
    assert row.rho == pytest.approx(profit(rate=1e-4), rel=0.01)
    assert row.theta == pytest.approx(profit(days=1), rel=0.05)
    assert row["skew"] == pytest.approx(profit(skew=0.01), rel=0.02)
    crossed = profit(spot=0.01, vol=0.01) - profit(spot=0.01) - profit(vol=0.01)
    assert row.vanna / 100 == pytest.approx(crossed, rel=0.25)


def test_each_scenario_is_a_shifted_models_price(paying):
    moves = {"skew": 0.01, "front_vol": 0.02, "dividend": -0.5, "rate": 0.01}
    table = paying.scenarios(p.European(95, 1.0, "put"), spot=-0.05, vol=0.01, days=[0, 73], **moves)
    assert table.index.tolist() == [(0, -0.05), (73, -0.05)]
    later = paying.shifted(spot=-0.05, vol=0.01, days=73, **moves).price(p.European(95, 0.8, "put"))
    change = later.value - paying.price(p.European(95, 1.0, "put")).value
    assert table.loc[73].iloc[0, 0] == pytest.approx(change, abs=0.01)


def test_each_trades_scenarios_are_its_own_and_sum_by_label(heston):
    terms = {
        "product": ["european", "underlying", "european"],
        "strike": [90, None, 110],
        "maturity": [1, None, 1],
    }
    book = p.Book(pd.DataFrame(terms | {"quantity": [2, -1, 3], "desk": ["a", None, "a"]}))
    moves = {"spot": [-0.1, 0.1], "vol": [0, 0.05], "skew": [0, 0.01]}
    table = heston.scenarios(book, **moves, by_trade=True)
    assert table.index.names == ["trade", "desk", "skew", "spot"]
    pd.testing.assert_frame_equal(table.groupby(["skew", "spot"]).sum(), heston.scenarios(book, **moves))
    assert_allclose(table.loc[2], 3 * heston.scenarios(p.European(110, 1.0), **moves))
    assert_allclose(table.groupby("desk").sum().sum(), table.sum())


@pytest.mark.parametrize(
    ("move", "message"),
    [
        ({"skew": 1}, "skew is a decimal"),
        ({"dividend": -20}, "dividend is a relative"),
        ({"days": []}, "a list"),
    ],
)
def test_bad_moves_are_refused(flat, move, message):
    with pytest.raises(ValueError, match=message):
        flat.scenarios(p.Book({}), **move)


@pytest.mark.parametrize(
    ("shift", "cause"), [({"rate": 0.002}, "interest"), ({"dividend": 0.1}, "dividends")]
)
def test_explain_tells_interest_from_dividends(paying, shift, cause):
    table = paying.explain(p.Book({**HEDGES, "put": p.American(100, 1.0, "put")}), paying.shifted(**shift))
    assert_allclose(table[cause], table.total, rtol=0.02, atol=1e-9)
    assert_allclose(table.rates, table[cause], atol=1e-6)


def test_explain_tells_delta_from_gamma(heston):
    call = p.European(100, 0.5)
    row = heston.explain(call, heston.shifted(spot=-0.02)).iloc[0]
    greeks = heston.risk(call).iloc[0]
    assert_allclose(
        [row.delta, row.gamma, row.spot], [-2 * greeks.delta, 2 * greeks.gamma, row.delta + row.gamma]
    )


def test_a_ladders_vegas_are_the_sum_of_its_options():
    model = MartingaleSinkhornCalibrator(spot=100, valuation_date="2024-03-01", clock="XNYS")
    model.fit(heston_quotes(expiries=np.array([3, 7, 30, 91]) / 365))
    positions = [(2, p.European(97, 0.05, "put")), (-3, p.European(104, 0.05)), (1, p.European(90, 0.05))]
    singly = sum(quantity * model.quote_sensitivities(option) for quantity, option in positions)
    assert_allclose(model.quote_sensitivities(p.Book(dict(enumerate(positions)))), singly, atol=1e-6)
