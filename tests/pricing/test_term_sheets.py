"""Term sheets against QuantLib, quadrature and the inductions."""

import dataclasses
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.special import gammaln
from scipy.stats import norm

from mmotvol import StochasticLocalVolCalibrator
from mmotvol import products as p
from mmotvol.factors import Heston
from mmotvol.market.synthetic import heston_quotes

RATE = 0.05
CARRY = 0.03
VOL = 0.25
QUARTERS = np.arange(1, 9) / 4
STEP_DOWN = np.linspace(1.0, 0.65, 8)
LAG = 0.04
NOTE = p.Autocallable(
    2.0,
    coupon=0.02,
    observations=QUARTERS,
    autocall_barrier=STEP_DOWN,
    coupon_barrier=0.75,
    first_call=3,
    payment_dates=QUARTERS + LAG,
    notional=100,
)


def phoenix(trade, coupon=2.0):
    owed = 0.0
    for number, (date, barrier) in enumerate(zip(QUARTERS, STEP_DOWN, strict=True), start=1):
        level = trade.fixing(date) / trade.fixing(0)
        owed += coupon
        trade.pay(np.where(level >= 0.75, owed, 0.0), date, paid=date + LAG)
        owed = np.where(level >= 0.75, 0.0, owed)
        trade.terminate((level >= barrier) & (number >= 3), date, amount=100, paid=date + LAG)
    trade.pay(np.where(level > 0.6, 100, 100 * level), date, paid=date + LAG)


def callable_phoenix(trade):
    owed = 0.0
    for date in QUARTERS:
        spot = trade.fixing(date)
        owed += 3.0
        trade.pay(np.where(spot >= 85, owed, 0.0), date)
        owed = np.where(spot >= 85, 0.0, owed)
        if date < 2:
            trade.issuer_may_call(100, date)
    trade.pay(np.where(spot >= 70, 100, spot), date)


STEP = 0.002
X = np.log(100) + STEP * np.arange(-1200, 1201)


def share_above(level):
    return np.clip((X - np.log(level)) / STEP + 0.5, 0, 1)


def quarter_earlier(values, vol=VOL, rate=RATE):
    """Quadrature on a grid of log spots, for each row of values."""
    kernel = norm.pdf(STEP * np.arange(-500, 501), (CARRY - vol**2 / 2) / 4, vol / 2)
    rows = [np.correlate(np.pad(row, 500, "edge"), kernel / kernel.sum(), "valid") for row in values]
    return np.exp(-rate / 4) * np.array(rows)


def phoenix_by_quadrature(rate):
    """Its rows are the counts of missed coupons."""
    values = np.tile(share_above(60) * (100 - np.exp(X)) + np.exp(X), (9, 1))
    for number in range(8, 0, -1):
        called = share_above(100 * STEP_DOWN[number - 1]) * (number >= 3)
        if_paid = 2.0 * np.arange(1, number + 1)[:, None] + called * 100 + (1 - called) * values[0]
        if_missed = called * 100 + (1 - called) * values[1 : number + 1]
        values = quarter_earlier(share_above(75) * (if_paid - if_missed) + if_missed, rate=rate)
    return np.exp(-rate * LAG) * values[0, 1200]


def callable_by_quadrature(vol=VOL):
    """At each of the grid's spots."""
    values = np.tile(share_above(70) * (100 - np.exp(X)) + np.exp(X), (9, 1))
    for number in range(8, 0, -1):
        values = np.minimum(values, 100) if number < 8 else values
        if_paid = 3.0 * np.arange(1, number + 1)[:, None] + values[0]
        values = quarter_earlier(
            share_above(85) * if_paid + (1 - share_above(85)) * values[1 : number + 1], vol
        )
    return values[0]


@pytest.mark.parametrize("spread", [0.0, 0.01])
def test_a_step_down_phoenix_is_its_quadrature_in_all_three_ways(flat, spread):
    expected = phoenix_by_quadrature(RATE + spread)
    assert flat.price(NOTE, funding_spread=spread).value == pytest.approx(expected, abs=0.005)
    drawn = flat.price(NOTE, method="monte_carlo", funding_spread=spread)
    assert drawn.value == pytest.approx(expected, abs=4 * drawn.std_error)
    assert flat.price(p.TermSheet(phoenix), funding_spread=spread).value == pytest.approx(drawn.value)


def test_a_funding_spread_discounts_and_leaves_the_forward(flat):
    for product, paid in (p.European(105, 0.8), 0.8), (p.Asian(100, 3.0, fixings=[0.5, 1.0]), 3.0):
        plain, funded = (flat.risk(product, funding_spread=s, n_paths=4096).iloc[0] for s in (0, 0.02))
        figures = ["value", "delta", "gamma", "vega", "rho"]
        np.testing.assert_allclose(funded[figures], np.exp(-0.02 * paid) * plain[figures], rtol=2e-4)
    assert flat.curves_.discount(1.0) == pytest.approx(np.exp(-RATE))


def test_a_term_sheets_greeks_are_those_of_the_induction(heston):
    risk = heston.risk(p.Book({"sheet": p.TermSheet(phoenix), "note": NOTE}))
    errors = (risk.loc["sheet"] - risk.loc["note"]).abs()
    limits = {
        "value": 4 * errors.std_error,
        "delta": 0.005,
        "gamma": 0.002,
        "vega": 1,
        "theta": 0.003,
        "rho": 1,
    }
    assert {name: errors[name] for name, limit in limits.items() if errors[name] > limit} == {}


def test_a_term_sheets_scenarios_vegas_and_explain_are_those_of_the_induction(heston):
    later = heston.shifted(spot=-0.02, vol=0.01, days=2)
    sheet = p.TermSheet(phoenix)
    for method, options, tolerance in (
        (heston.scenarios, {"spot": [-0.1, 0.05], "vol": 0.03}, 0.06),
        (heston.quote_sensitivities, {"moneyness_buckets": [0.9]}, 1.5),
        (lambda product: heston.explain(product, later).iloc[:, :4], {}, 0.02),
    ):
        np.testing.assert_allclose(method(sheet, **options), method(NOTE, **options), atol=tolerance)


def test_a_daily_barriers_gamma_is_steady(flat):
    def knock_out(trade):
        for day in np.arange(1, 64) / 252:
            trade.terminate(trade.fixing(day) >= 115, day)
        trade.pay(np.maximum(trade.fixing(day) - 100, 0), day)

    exact = flat.price(p.Barrier(100, 0.25, barrier=115, barrier_type="up-and-out", monitoring=63))
    for seed in range(3):
        drawn = flat.price(p.TermSheet(knock_out), random_state=seed)
        assert drawn.gamma == pytest.approx(exact.gamma, abs=0.006)  # A fifth of a vanilla's.


def test_an_issuers_call_sees_the_coupons_in_memory(flat):
    down, value, up = callable_by_quadrature()[1195:1206:5]
    risk = flat.risk(p.TermSheet(callable_phoenix)).iloc[0]
    assert risk.value == pytest.approx(value, abs=0.03 + 3 * risk.std_error)
    assert risk.delta == pytest.approx((up - down) / 2, abs=0.01)
    vega = (callable_by_quadrature(0.26) - callable_by_quadrature(0.24))[1200] / 0.02
    assert risk.vega == pytest.approx(vega, rel=0.03)
    assert flat.quote_sensitivities(p.TermSheet(callable_phoenix)).sum() == pytest.approx(vega, rel=0.05)
    stress = flat.scenarios(p.TermSheet(callable_phoenix), spot=np.expm1(-0.2), vol=0.1).iloc[0, 0]
    assert stress == pytest.approx(callable_by_quadrature(0.35)[1100] - value, abs=0.1)


def test_a_holders_put_is_quantlibs_bermudan(flat, quantlib):
    days = [73, 146, 219, 292, 365]
    exercise = ql.BermudanExercise([quantlib.today + day for day in days])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 110), exercise)
    expected = quantlib.value(option, ql.FdBlackScholesVanillaEngine, 730, 800)
    sheet = p.TermSheet(
        lambda trade: [trade.holder_may_put(110 - trade.fixing(d / 365), d / 365) for d in days]
    )
    drawn = flat.price(sheet)
    assert drawn.value == pytest.approx(expected, abs=0.005 + 3 * drawn.std_error)
    assert flat.price(p.Bermudan(110, np.divide(days, 365), "put"), method="monte_carlo") == drawn


@pytest.mark.parametrize(("coupon", "put", "ends"), [(8, 0, 1), (1, 0, 3), (1, 100, 2)])
def test_rights_on_a_fixed_bond_are_used_at_their_best(flat, coupon, put, ends):
    def bond(trade):
        trade.pay(coupon, 1)
        trade.issuer_may_call(100, 1)
        trade.pay(coupon, 2)
        trade.holder_may_put(put, 2)
        trade.pay(100 + coupon, 3)

    discounts = np.exp(-RATE * np.arange(1, ends + 1))
    value = flat.price(p.TermSheet(bond), n_paths=1024).value
    assert value == pytest.approx(coupon * discounts.sum() + 100 * discounts[-1])
    assert flat.cash_flows(p.TermSheet(bond), n_paths=1024).attrs["expected_life"] == pytest.approx(ends)


def test_a_right_today_is_used_at_once(flat):
    def script(trade, amount):
        trade.holder_may_put(amount, 0)
        trade.pay(trade.fixing(1), 1)

    for amount, value in (90, 100 * np.exp(CARRY - RATE)), (99, 99):
        risk = flat.risk(p.TermSheet(script, amount=amount), n_paths=4096).iloc[0]
        assert risk.value == pytest.approx(value)
        assert risk.delta == pytest.approx((amount < 98) * value / 100, abs=1e-3)


def test_a_range_accrual_is_a_strip_of_digitals(flat):
    days = np.arange(1, 64) / 252

    def accrual(trade):
        trade.pay(
            np.mean([(trade.fixing(day) > 90) & (trade.fixing(day) < 105) for day in days], axis=0), 0.3
        )

    low, high = norm.cdf(np.log([[0.9], [1.05]]), (CARRY - VOL**2 / 2) * days, VOL * days**0.5)
    drawn = flat.price(p.TermSheet(accrual), n_paths=2**15)
    assert drawn.value == pytest.approx(np.exp(-0.3 * RATE) * (high - low).mean(), abs=4 * drawn.std_error)


def test_a_note_that_is_struck_later_is_todays_discounted(flat):
    terms = {"coupon": 0.02, "knock_in_barrier": 0.8, "notional": 100}
    later = flat.price(p.Autocallable(1.5, start=0.5, **terms))
    expected = np.exp(-0.5 * RATE) * flat.price(p.Autocallable(1.0, **terms)).value
    assert later.value == pytest.approx(expected, abs=4 * later.std_error)
    assert later.delta == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("maturity", "is_lag"), [(1.02, True), (1.1, False)])
def test_a_short_wait_after_the_last_observation_only_delays_the_payment(flat, maturity, is_lag):
    terms = {"coupon": 0.02, "observations": [0.5, 1.0], "knock_in_barrier": 0.9, "notional": 100}
    paid_late = flat.price(p.Autocallable(1.0, payment_dates=[0.5, maturity], **terms)).value
    assert (flat.price(p.Autocallable(maturity, **terms)).value == pytest.approx(paid_late)) == is_lag
    assert flat.price(p.Autocallable(maturity, payment_dates=[0.5, maturity], **terms)).value == paid_late
    assert abs(flat.price(p.Autocallable(maturity, monitoring=[maturity], **terms)).value - paid_late) > 0.01


def test_swaps_follow_the_markets_conventions(flat):
    """Twenty returns in 0.1 years, so 252 over their count makes the vol 25% times root 1.26."""
    vol = VOL * 1.26**0.5
    discount = np.exp(-0.1 * RATE)
    terms = {"strike": 0.2, "fixings": 20, "returns_a_year": 252, "vega_notional": 1000}
    variance = flat.price(p.VarianceSwap(0.1, **terms), method="induction").value
    assert variance == pytest.approx(discount * 1000 * ((100 * vol) ** 2 - 20**2) / 40, rel=1e-3)

    mean_vol = vol * np.exp(gammaln(10.5) - gammaln(10)) / 10**0.5
    drawn = flat.price(p.VolSwap(0.1, **terms))
    assert drawn.value == pytest.approx(discount * 1e5 * (mean_vol - 0.2), abs=4 * drawn.std_error)

    squares = vol**2 * np.random.default_rng(0).chisquare(20, 4_000_000) / 20
    capped = flat.price(p.VarianceSwap(0.1, cap=1.5, **terms))
    expected = discount * 1e5 * (np.minimum(squares, 0.3**2).mean() - 0.2**2) / 0.4
    assert capped.value == pytest.approx(expected, abs=4 * capped.std_error + 5)


def test_price_risk_and_explain_give_one_value(heston):
    later = heston.shifted(spot=0.01, vol=0.005)
    book = p.Book(
        {"asian": (2, p.Asian(100, 0.5, fixings=4)), "call": p.European(100, 0.5), "put": p.European(90, 0.5)}
    )
    for method in None, "induction", "monte_carlo":
        options = {"method": method, "n_paths": 4096}
        risk = heston.risk(book, **options)
        for name, (quantity, product) in book.items():
            price = heston.price(product, **options)
            np.testing.assert_allclose(
                risk.loc[name, ["value", "std_error"]], [quantity * price.value, quantity * price.std_error]
            )
        explained = heston.explain(book, later, **options)
        np.testing.assert_allclose(explained.total, later.risk(book, **options).value - risk.value, atol=1e-9)
        assert (explained.std_error["asian"] > 0) == (method != "induction")


def test_a_lone_product_refuses_a_method_that_a_book_passes_over(flat):
    put = p.American(100, 0.2, "put")
    with pytest.raises(ValueError, match="For this American, method"):
        flat.risk(put, method="monte_carlo")
    assert flat.risk(p.Book({"put": put}), method="monte_carlo").value["put"] == flat.price(put).value


def test_a_script_runs_in_the_callers_thread_and_not_for_each_batch(flat):
    threads = []

    def script(trade):
        threads.append(threading.get_ident())
        trade.pay(trade.fixing(0.5), 0.5)

    flat.risk(p.Book({"sheet": p.TermSheet(script), "call": p.European(100, 0.5)}), n_paths=4096)
    assert threads == [threading.get_ident()] * 2  # Today's and tomorrow's.


def test_a_script_that_forgets_to_pay_is_refused(flat):
    with pytest.raises(ValueError, match="pays nothing"):
        flat.price(p.TermSheet(lambda trade: trade.fixing(1.0)))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_paths(flat):
    def peak(n_paths):
        tracemalloc.start()
        flat.price(p.TermSheet(callable_phoenix), n_paths=n_paths)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(2**21) < 1.2 * peak(2**19)


@pytest.mark.slow
def test_under_a_factor_a_term_sheet_is_its_induction():
    factor = Heston(0.04, 1.5, 0.05, 0.6, -0.7)
    model = StochasticLocalVolCalibrator(factor).fit(heston_quotes().assign(spot=100.0))
    risk = model.risk(p.Book({"sheet": p.TermSheet(phoenix), "note": NOTE}), n_paths=2**16)
    errors = (risk.loc["sheet"] - risk.loc["note"]).abs()
    assert errors.value < 0.02 + 4 * errors.std_error
    assert errors.delta < 0.01
    assert errors.vega < 0.05 * abs(risk.vega["note"])


# solve and cash_flows


@pytest.mark.parametrize(
    ("make", "term", "start", "truth"),
    [
        (lambda x: p.Autocallable(1.0, coupon=x), "coupon", 0.0, 0.031),
        (lambda x: p.Autocallable(1.0, coupon=0.02, knock_in_barrier=x), "knock_in_barrier", 1.0, 0.72),
        (lambda x: p.European(x, 0.5), "strike", 200, 97.0),
        (lambda x: p.Barrier(100, 1.0, barrier=x, barrier_type="down-and-out"), "barrier", 50, 96.0),
        (lambda x: p.VarianceSwap(0.5, strike=x, fixings=6), "strike", 0.0, 0.27),
        (lambda x: p.TermSheet(phoenix, coupon=x), "coupon", 1.0, 2.7),
    ],
)
def test_solve_finds_the_term_behind_a_price(flat, make, term, start, truth):
    target = flat.price(make(truth), n_paths=4096, funding_spread=0.01).value
    assert flat.solve(make(start), term, target, n_paths=4096, funding_spread=0.01) == pytest.approx(
        truth, rel=1e-5
    )


def test_solve_keeps_its_paths_when_it_draws_afresh(flat):
    found = flat.solve(p.TermSheet(phoenix), "coupon", 100, random_state=None)
    assert found == pytest.approx(100 * flat.solve(NOTE, "coupon", 100), abs=0.05)


@pytest.mark.parametrize(
    ("product", "term", "target", "message"),
    [
        (NOTE, "cupon", 100, "no term 'cupon'. Its terms are maturity, coupon"),
        (NOTE, "autocall_barrier", 100, "must be a number"),
        (NOTE, "coupon", 10, "No coupon was found.*prices from"),
        (NOTE, "coupon", np.nan, "target must be"),
        (NOTE, "first_call", 100, "first_call"),
        (p.TermSheet(callable_phoenix), "coupon", 100, r"TermSheet\(script, name=value\)"),
        (p.TermSheet(lambda trade, x=1.0: trade.pay(int(x), 0)), "x", 1.5, "jumps at x=2"),
    ],
)
def test_solve_says_why_it_cannot(flat, product, term, target, message):
    with pytest.raises(ValueError, match=message):
        flat.solve(product, term, target)


def test_cash_flows_add_up_to_the_price_and_end_once(flat):
    flows = flat.cash_flows(NOTE, funding_spread=0.01)
    np.testing.assert_allclose(flows.time, QUARTERS + LAG)
    np.testing.assert_allclose(flows.value, flows.amount * np.exp(-(RATE + 0.01) * flows.time))
    assert flows.value.sum() == pytest.approx(
        flat.price(NOTE, method="monte_carlo", funding_spread=0.01).value
    )
    assert flows.chance_of_ending.sum() == pytest.approx(1)
    assert flows.attrs["expected_life"] == pytest.approx(flows.time @ flows.chance_of_ending)
    assert flows.date.isna().all()

    def chance_above(level, t):
        return norm.sf(np.log(level), (CARRY - VOL**2 / 2) * t, VOL * t**0.5)

    assert flows.amount[0] == pytest.approx(2 * chance_above(0.75, 0.25), abs=4 * flows.std_error[0])
    np.testing.assert_allclose(
        flows.chance_of_ending[:3], [0, 0, chance_above(STEP_DOWN[2], 0.75)], atol=3e-3
    )


def test_cash_flows_need_dates(flat):
    with pytest.raises(ValueError, match="OneTouch can end at any moment"):
        flat.cash_flows(p.OneTouch(120, 1.0))
    with pytest.raises(ValueError, match="American can end at any moment"):
        flat.cash_flows(p.American(120, 1.0))


def test_a_continuous_knock_in_changes_only_the_last_cash_flow(flat):
    watched = dataclasses.replace(NOTE, monitoring="continuous")
    flows, plain = map(flat.cash_flows, (watched, NOTE))
    pd.testing.assert_frame_equal(flows[:-1], plain[:-1])
    loss = flat.price(NOTE).value - flat.price(watched).value
    assert plain.value.sum() - flows.value.sum() == pytest.approx(loss, abs=0.08)
    assert loss > 4 * 0.08
