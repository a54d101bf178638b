"""One table of closes seasons every product as its own terms for the past would."""

import pickle

import numpy as np
import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator, QuoteWarning
from mmotvol import products as p

RATE = 0.04
START = "2024-01-02"
DATES = ["2024-02-01", "2024-03-01", "2024-04-01", "2024-05-01", "2024-06-03", "2024-07-01"]
END = DATES[-1]
LEFT = DATES[3:]
SEEN = np.array([104.0, 108.0, 88.0, 93.0])
"""At the start and on the first three dates. Between them the closes run straight."""
DAYS = pd.bdate_range("2023-12-01", "2024-08-30")
CLOSES = pd.Series(SEEN, pd.to_datetime([START, *DATES[:3]])).reindex(DAYS).interpolate().bfill()
RETURNS = SEEN[1:] / SEEN[:-1] - 1
NOTE = {"coupon": 0.02, "autocall_barrier": 1.1, "coupon_barrier": 0.95, "notional": 100}
DOWN = {"barrier": 90, "rebate": 1}


def fitted(date, spot=100.0, **parameters):
    quotes = pd.DataFrame({"expiry": "2024-09-20", "strike": [70, 85, 100, 115, 130], "implied_vol": 0.25})
    return MartingaleSinkhornCalibrator(spot=spot, rate=RATE, valuation_date=date, **parameters).fit(quotes)


@pytest.fixture(scope="module")
def model():
    return fitted("2024-04-10")


def spread(paths):
    return paths.max(1) - paths.min(1)


def swap(kind, since=0, **terms):
    accrued = np.sum(np.log1p(RETURNS[since:]) ** 2)
    elapsed = (pd.Timestamp("2024-04-10") - pd.Timestamp([START, *DATES][since])).days / 365
    return kind(END, last_fixing=93, accrued_variance=accrued, elapsed=elapsed, **terms)


MONTHLY = {"strike": 0.2, "fixings": DATES, "returns_a_year": 12}
# A trade as it was written, and the same with its past in its terms.
CASES = [
    (p.Asian(100, END, fixings=DATES), p.Asian(100, END, fixings=LEFT, past_fixings=SEEN[1:])),
    (p.PathPayoff(spread, DATES), p.PathPayoff(spread, LEFT, past_fixings=SEEN[1:])),
    (p.Lookback(None, END, fixings=DATES), p.Lookback(None, END, fixings=LEFT, running_extreme=88)),
    (
        p.Lookback(95, END, fixings=DATES[1:], start=START),
        p.Lookback(95, END, fixings=LEFT, running_extreme=104),
    ),
    (p.ForwardStart(1.1, END, start=DATES[1]), p.ForwardStart(1.1, END, start=0, initial_level=88)),
    (
        p.Cliquet(END, fixings=DATES, start=START),
        p.Cliquet(END, fixings=LEFT, last_fixing=93, accrued_return=RETURNS.clip(0).sum()),
    ),
    (p.Cliquet(END, fixings=DATES), p.Cliquet(END, fixings=LEFT, last_fixing=93, accrued_return=RETURNS[2])),
    (p.VarianceSwap(END, fixings=DATES), swap(p.VarianceSwap, since=1, fixings=LEFT)),
    (p.VarianceSwap(END, start=START, **MONTHLY), swap(p.VarianceSwap, **MONTHLY)),
    (p.VolSwap(END, **MONTHLY), swap(p.VolSwap, since=1, **MONTHLY)),
    (
        p.Barrier(100, END, barrier_type="down-and-in", monitoring=DATES, **DOWN),
        p.Barrier(100, END, barrier_type="down-and-in", monitoring=LEFT, touched=True, **DOWN),
    ),
    (
        p.Barrier(100, END, barrier_type="down-and-in", start=START, **DOWN),
        p.Barrier(100, END, barrier_type="down-and-in", touched=True, **DOWN),
    ),
    (
        p.Barrier(100, END, barrier_type="down-and-out", start=DATES[2], **DOWN),
        p.Barrier(100, END, barrier_type="down-and-out", touched=False, **DOWN),
    ),
    (
        p.OneTouch(102, END, paid_at="maturity", start=START),
        p.OneTouch(102, END, paid_at="maturity", direction="down", touched=True),
    ),
    (p.DoubleNoTouch(80, 110, END, monitoring=DATES), p.DoubleNoTouch(80, 110, END, monitoring=LEFT)),
    (
        p.Autocallable(END, observations=DATES, start=START, **NOTE),
        p.Autocallable(END, observations=LEFT, initial_level=104, missed_coupons=2, **NOTE),
    ),
    (
        p.Autocallable(
            END, observations=DATES, initial_level=104, monitoring="continuous", knock_in_barrier=0.85, **NOTE
        ),
        p.Autocallable(
            END,
            observations=LEFT,
            initial_level=104,
            missed_coupons=2,
            knocked_in=True,
            monitoring="continuous",
            **NOTE,
        ),
    ),
]


@pytest.mark.parametrize(("written", "stated"), CASES, ids=lambda product: type(product).__name__)
def test_the_table_gives_what_the_terms_state(model, written, stated):
    expected = model.risk(stated, n_paths=2048)
    pd.testing.assert_frame_equal(model.risk(written, past_fixings=CLOSES, n_paths=2048), expected, atol=1e-7)
    assert expected.value.iloc[0] != 0
    assert model.price(stated, past_fixings=CLOSES, n_paths=2048).value == expected.value.iloc[0]


@pytest.mark.parametrize("written", [written for written, _ in CASES[:-1]], ids=lambda x: type(x).__name__)
def test_a_trade_with_a_past_is_refused_without_it(model, written):
    with pytest.raises(ValueError, match=r"fixing of 2024-0[1-4]-0[12], which has passed.*past_fixings"):
        model.price(written)


@pytest.mark.parametrize("hole", [CLOSES.drop(pd.Timestamp(DATES[1])), CLOSES.mask(CLOSES == 88)])
def test_a_missing_close_is_named(model, hole):
    book = p.Book({"average": p.Asian(100, END, fixings=DATES)})
    with pytest.raises(ValueError, match="In the trade 'average': The trade needs the fixing of 2024-03-01"):
        model.risk(book, past_fixings=hole)


def test_a_continuous_barrier_asks_for_closes_that_stop_early(model):
    option = p.Barrier(100, END, barrier=80, barrier_type="down-and-out", start=START)
    with pytest.raises(ValueError, match="fixing of 2024-03-04"):
        model.price(option, past_fixings=CLOSES[: DATES[1]])


def test_a_touch_that_may_be_before_the_trade_is_warned_of(model):
    option = p.Barrier(100, END, barrier=90, barrier_type="down-and-out")
    with pytest.warns(QuoteWarning, match="close of 2024-03-13 is past the barrier.*start, or touched"):
        assert model.price(option, past_fixings=CLOSES) == model.price(option)


def test_trades_that_have_ended_are_worth_nothing_and_need_no_later_close(model):
    ended = p.Book(
        {
            "called": p.Autocallable(END, observations=DATES, initial_level=95, **NOTE),
            "knocked out": p.Barrier(100, END, barrier=107, barrier_type="up-and-out", rebate=1, start=START),
            "touched": p.OneTouch(107, END, direction="up", monitoring=DATES),
            "call": p.European(90, DATES[2]),
            "another": p.European(95, DATES[2]),
            "american": p.American(110, DATES[2], "put"),
            "bermudan": p.Bermudan(110, DATES[:3], "put"),
            "asian": p.Asian(90, DATES[2]),
            "swap": p.VolSwap(DATES[2]),
            "note": p.Autocallable(DATES[2], coupon=0.02, autocall_barrier=[1, 1, 0.9, 0.9]),
            "touch": p.OneTouch(90, DATES[2], direction="up"),
            "path": p.PathPayoff(spread, DATES[:3]),
            "sheet": p.TermSheet(lambda trade: trade.pay(trade.fixing(DATES[1]), DATES[2])),
        }
    )
    closes = CLOSES[: DATES[0]]
    live = p.European(100, END)
    book = p.Book({**ended, "live": live})
    later = model.shifted(spot=0.01, vol=0.01, days=1)
    for table in model.risk(book, past_fixings=closes), model.explain(book, later, past_fixings=closes):
        assert table.index[table.any(axis=1)].tolist() == ["live"]
    pd.testing.assert_frame_equal(model.scenarios(book, past_fixings=closes), model.scenarios(live))
    assert not model.quote_sensitivities(ended, past_fixings=closes).any()
    for _, product in ended.values():
        flows = model.cash_flows(product, past_fixings=closes)
        assert (len(flows), flows.attrs["expected_life"]) == (0, 0)
        assert model.bounds(product, past_fixings=closes).upper.value == 0


def test_what_was_decided_and_is_not_yet_paid_keeps_its_value(model):
    paid = pd.to_datetime(DATES) + pd.Timedelta(days=14)
    note = p.Autocallable(END, observations=DATES, payment_dates=paid, initial_level=80, first_call=3, **NOTE)
    assert model.price(note, past_fixings=CLOSES).value == pytest.approx(102 * np.exp(-RATE * 5 / 365))
    flows = model.cash_flows(note, past_fixings=CLOSES)
    assert flows[["date", "amount", "chance_of_ending"]].values.tolist() == [[paid[2], 102, 1]]
    with pytest.raises(ValueError, match="fixing of 2024-04-01"):
        model.price(note)

    alive = p.Autocallable(
        END, observations=DATES, payment_dates=paid, initial_level=97, first_call=3, **NOTE
    )
    rest = p.Autocallable(END, observations=LEFT, payment_dates=paid[3:], initial_level=97, **NOTE)
    for method in "induction", "monte_carlo":
        values = [model.price(each, past_fixings=CLOSES, method=method).value for each in (alive, rest)]
        assert values[0] - values[1] == pytest.approx(4 * np.exp(-RATE * 5 / 365))


@pytest.mark.parametrize(("time", "value"), [(" 15:59", 102), ("", 102), (" 16:15", 0)])
def test_todays_observation_counts(time, value):
    note = p.Autocallable(END, observations=DATES[2:], initial_level=80, **NOTE)
    today = fitted(DATES[2] + time)
    assert today.price(note, past_fixings=CLOSES).value == pytest.approx(value, abs=1e-3)
    if not value:
        with pytest.warns(QuoteWarning, match="close of 2024-04-01 is not given.*past_fixings"):
            assert today.price(note).value == 0
        assert today.price(note, past_fixings=CLOSES - 20).value > 90


@pytest.mark.parametrize("time", ["", " 16:15"])
def test_explain_is_the_change_in_value_with_the_cash_paid(time):
    """The note is paid its coupon, the digital expires on the close and not the spot, and the rest fix."""
    before = fitted("2024-03-28" + time, clock="XNYS")
    after = fitted("2024-04-02" + time, spot=97.0, clock="XNYS")
    book = p.Book(
        {
            "note": p.Autocallable(END, observations=DATES[2:], initial_level=95, **NOTE),
            "digital": p.Digital(95, DATES[2], "put", cash=7),
            "asian": p.Asian(100, END, fixings=DATES),
            "swap": p.VarianceSwap("2024-04-30", start=DATES[1], notional=100),
            "sheet": p.TermSheet(lambda trade: trade.pay(trade.fixing(END) > trade.fixing(DATES[2]), END)),
        }
    )
    options = {"past_fixings": CLOSES, "n_paths": 4096, "funding_spread": 0.01}
    change = after.risk(book, **options).value - before.risk(book, **options).value
    table = before.explain(book, after, **options)
    np.testing.assert_allclose(table.total, change + np.array([2, 7, 0, 0, 0]), atol=1e-8)
    assert abs(table.rates["digital"]) < 1e-12
    with pytest.warns(QuoteWarning, match="close of 2024-04-01 is not given"):
        at_spot = before.explain(book["digital"][1], after, funding_spread=0.01)
    assert at_spot.total.iloc[0] == pytest.approx(table.total["digital"] - 7)


def test_explain_asks_for_the_closes_of_trading_days_and_not_of_times_in_years():
    before = fitted("2024-03-22 16:00", clock="XNYS")
    after = before.shifted(days=4, spot=0.01)
    options = {"method": "induction", "resolution": 0.5}
    before.explain(p.VarianceSwap(0.1), after, **options)
    with pytest.warns(QuoteWarning, match="close of 2024-03-25 is not given"):
        before.explain(p.VarianceSwap(0.1, fixings=p.TradingDays()), after, **options)


def test_a_one_touch_takes_its_direction_from_its_first_close(model):
    touch = p.OneTouch(95, END, paid_at="maturity", monitoring=DATES[1:], start="2024-02-15")
    assert model.price(touch, past_fixings=CLOSES[DATES[1:3]]).value == pytest.approx(
        model.price(p.OneTouch(95, END, paid_at="maturity", monitoring=LEFT, direction="up")).value
    )


def test_no_close_after_today_is_read(model):
    asian = p.Asian(100, END, fixings=[*DATES[:3], "2024-04-11", END])
    known = CLOSES[:"2024-04-09"]
    pd.testing.assert_frame_equal(
        model.risk(asian, past_fixings=CLOSES), model.risk(asian, past_fixings=known)
    )


def test_a_count_from_a_dated_start_falls_on_the_same_trading_days_throughout():
    note = p.Autocallable("2025-01-02", coupon=0.02, start=START)
    closes = pd.Series(100.0, DAYS).mask(DAYS > START, 90.0)
    dates = [
        fitted(day, clock="XNYS").cash_flows(note, past_fixings=closes, n_paths=1024).date
        for day in (START, DATES[3])
    ]
    assert dates[0].dt.strftime("%m-%d").tolist() == ["04-02", "07-03", "10-02", "01-02"]
    assert dates[1].tolist() == dates[0][1:].tolist()


def test_bounds_and_solve_take_the_table(model):
    started = p.ForwardStart(1.0, END, start=DATES[1])
    assert model.solve(
        started, "moneyness", model.price(p.European(99, END)).value, past_fixings=CLOSES
    ) == pytest.approx(99 / 88)
    bounds = pickle.loads(pickle.dumps(model.bounds(started, past_fixings=CLOSES)))
    assert bounds.upper.value == pytest.approx(model.bounds(p.European(88, END)).upper.value, abs=0.01)


@pytest.mark.parametrize(
    "table",
    [
        {DATES[1]: 88},
        pd.Series([88, np.nan, 88], [DATES[1], START, DATES[1]]),
        pd.Series([88], [pd.Timestamp(f"{DATES[1]} 16:00", tz="America/New_York")]),
        pd.Series([88], [pd.Timestamp(DATES[1]).date()], name="another"),
        pd.DataFrame({"Open": 1, "Close": CLOSES}),
        pd.DataFrame({"SPY": 2 * CLOSES, "QQQ": CLOSES}),
    ],
)
def test_any_form_of_table_gives_the_same_close(model, table):
    sheet = p.TermSheet(lambda trade: trade.pay(trade.fixing(DATES[1], "QQQ"), 0))
    assert model.price(sheet, past_fixings=table).value == 88


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([88, 93], "closes by date"),
        (pd.Series([88]), "the label 0 is not a date"),
        (pd.Series([88], ["01/03/2024"]), "day first or month first"),
        (pd.Series([-88], [START]), "close of 2024-01-02 must be above 0"),
        (pd.Series([88, 89], [START, START]), "two closes for 2024-01-02"),
        (pd.DataFrame({"SPY": CLOSES}), "needs one named 'QQQ'"),
    ],
)
def test_a_bad_table_gets_its_cause(model, table, message):
    sheet = p.TermSheet(lambda trade: trade.pay(trade.fixing(DATES[1], "QQQ"), 0))
    with pytest.raises((ValueError, TypeError), match=message):
        model.price(sheet, past_fixings=table)


def test_a_table_needs_a_valuation_date_and_one_underlying(flat, model):
    with pytest.raises(ValueError, match="Fit with valuation_date"):
        flat.price(p.European(100, 1.0), past_fixings=CLOSES)
    with pytest.raises(ValueError, match="Pass this underlying's alone"):
        model.price(CASES[0][0], past_fixings=pd.DataFrame({"SPY": CLOSES, "QQQ": CLOSES}))
