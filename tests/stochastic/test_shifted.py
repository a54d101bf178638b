"""Shifts and explained profits, against refits, Heston's model and the local vol."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, StochasticLocalVolCalibrator, load
from mmotvol import products as p
from mmotvol.market.synthetic import heston_quotes

pytestmark = pytest.mark.filterwarnings("error")
BP = 1e-4
UP_AND_OUT = p.Barrier(100, 0.9, barrier=125, barrier_type="up-and-out")
BOOK = p.Book({"knock-out": (2, UP_AND_OUT), "put": (-1, p.European(95, 0.4, "put"))})


def test_a_shift_is_a_refit_to_shifted_quotes(model, quotes):
    shifted = model.shifted(spot=-0.02, vol=0.01)
    moved = quotes.assign(forward=0.98 * quotes.forward, implied_vol=quotes.implied_vol + 0.01)
    refit = clone(model).set_params(calibrator__spot=98).fit(moved)
    assert type(shifted) is StochasticLocalVolCalibrator
    assert (shifted.factor_, shifted.mixing, model.curves_.spot) == (model.factor_, 1.0, 100)
    for ours, theirs in (shifted, refit), (shifted.calibrator_, refit.calibrator_):
        assert_allclose(ours.predict_implied_vol(quotes), moved.implied_vol, atol=0.5 * BP)
        assert ours.price(UP_AND_OUT).value == pytest.approx(theirs.price(UP_AND_OUT).value, abs=0.01)
    spots = [90, 100, 110]
    assert_allclose(shifted.leverage_(0.6, spots), refit.leverage_(0.6, spots), rtol=0.015)
    assert shifted.leverage_.mean_error < 2 * BP
    assert shifted.converged_
    assert shifted.chain_.martingale_error < 1e-11


def test_a_roll_past_an_expiry_keeps_the_other_quotes_vols(model, quotes):
    """It ends inside a slice that the factor has cut into parts."""
    assert len(model._fit.model.expiries) > quotes.maturity.nunique()
    shifted = model.shifted(days=45)
    left = quotes.assign(maturity=quotes.maturity - 45 / 365).query("maturity > 0")
    is_used = shifted.report_.status[left.index] == "used"
    assert set(shifted.report_.status.drop(left.index)) == {"expired"}
    assert is_used.mean() > 0.9
    assert_allclose(shifted.predict_implied_vol(left)[is_used], left.implied_vol[is_used], atol=0.5 * BP)
    assert_allclose(shifted.expiries_.maturity, left.maturity.unique())


def test_a_shifted_model_is_whole(small, tmp_path):
    barrier = p.Barrier(100, 0.2, barrier=110, barrier_type="up-and-out")
    shifted = small.shifted(spot=0.01, rate=0.01, days=3)
    shifted.save(tmp_path / "model.mmot")
    for twin in load(tmp_path / "model.mmot"), pickle.loads(pickle.dumps(shifted)):
        assert twin.price(barrier) == shifted.price(barrier)
        assert twin.calibrator_.curves_.spot == twin.curves_.spot == pytest.approx(101)


def test_a_shift_that_creates_arbitrage_warns_once_at_its_caller(factor):
    """Total variances of 0.0225 and 0.0242 leave little to the second half, and 10 points less leave none."""
    rows = [(t, strike, vol) for t, vol in [(0.25, 0.3), (0.5, 0.22)] for strike in (85, 100, 115)]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])
    calibrator = MartingaleSinkhornCalibrator(spot=100)
    model = StochasticLocalVolCalibrator(factor, mixing=0.2, calibrator=calibrator).fit(quotes)
    with pytest.warns(UserWarning) as caught:
        model.shifted(vol=-0.1)
    assert [each.category for each in caught if "creates arbitrage" in str(each.message)] == [
        MissedQuotesWarning
    ]
    assert {each.filename for each in caught} == {__file__}


@pytest.mark.parametrize(
    ("shift", "cause"),
    [({"days": 3}, "time"), ({"spot": 0.01}, "spot"), ({"vol": 0.003}, "vol"), ({"rate": 0.002}, "rates")],
)
def test_a_single_cause_explains_it_all(small, shift, cause):
    barrier = p.Barrier(100, 0.25, barrier=90, barrier_type="down-and-out")
    row = small.explain(barrier, small.shifted(**shift)).iloc[0][:"total"]
    assert row[cause] == pytest.approx(row.total, rel=0.02)
    assert row.drop([cause, "total"]).abs().max() < 0.02 * abs(row.total)


def test_the_parts_of_the_next_days_profit_add_up_to_the_change_in_value(model, quotes):
    later_quotes = heston_quotes(spot=99.3, v0=0.043, expiries=quotes.maturity.unique() - 1 / 365)
    later = clone(model).set_params(calibrator__spot=99.3).fit(later_quotes)
    table = model.explain(BOOK, later).loc[:, :"total"]
    aged = p.Barrier(100, 0.9 - 1 / 365, barrier=125, barrier_type="up-and-out")
    change = 2 * (later.price(aged).value - model.price(UP_AND_OUT).value)
    assert table.total["knock-out"] == pytest.approx(change)
    assert_allclose(table.drop(columns="total").sum(axis=1), table.total)
    assert (table.unexplained.abs() < 0.05 * (table.spot.abs() + table.vol.abs())).all()


def test_no_mixing_shifts_and_explains_as_the_local_vol(unmixed):
    shift = {"spot": 0.01, "vol": -0.005, "rate": 0.001, "days": 2}
    ours, local = (each.explain(BOOK, each.shifted(**shift)) for each in (unmixed, unmixed.calibrator_))
    assert_allclose(ours, local, atol=1e-3)
    assert (local.vol.abs() > 0.05).all()


def test_the_vols_part_passes_through_an_event_as_the_vegas_do(factor):
    """A larger move at the event raises the later quotes, but is nothing to a call that ends before it."""

    def fitted(move):
        rows = [(days / 365, strike) for days in (7, 21, 28, 35) for strike in (95, 100, 105)]
        quotes = pd.DataFrame(rows, columns=["maturity", "strike"])
        quotes["implied_vol"] = np.sqrt(0.09 + (quotes.maturity > 0.05) * move**2 / quotes.maturity)
        calibrator = MartingaleSinkhornCalibrator(spot=100, events=[19.5 / 365])
        return quotes, StochasticLocalVolCalibrator(factor, mixing=0.3, calibrator=calibrator).fit(quotes)

    (quotes, model), (later_quotes, later) = fitted(0.06), fitted(0.062)
    calls = {days: p.European(100, days / 365) for days in (18, 21)}
    vegas = np.array([model.calibrator_.quote_sensitivities(call) for call in calls.values()])
    expected = vegas @ (later_quotes.implied_vol - quotes.implied_vol)
    assert abs(expected[0]) < 0.05 * expected[1]
    for earlier, after in (model, later), (model.calibrator_, later.calibrator_):
        assert_allclose(earlier.explain(p.Book(calls), after).vol, expected, atol=0.03 * expected[1])


def test_the_further_greeks_are_the_slopes_of_the_scenarios(small):
    barrier = p.Barrier(100, 0.25, "put", barrier=90, barrier_type="down-and-in")
    row = small.risk(barrier, greeks="all").iloc[0]
    down, up = small.scenarios(barrier, spot=0, vol=0, skew=[-0.005, 0.005])[0.0]
    assert row["skew"] == pytest.approx((up - down) / 0.01, rel=0.05)
    assert_allclose(small.shifted(skew=0.005).marks(since=small).rr25_change, -0.005, rtol=0.25)
