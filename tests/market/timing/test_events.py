"""An announcement's variance comes on its date, and its size from the quotes or from the user."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator, QuoteError, QuoteWarning, load, read_quotes
from mmotvol.market.prepare import prepare_quotes

EVENT = "2024-11-05 16:05"


def calendar_quotes(days, events, vol=0.25):
    """``events`` are pairs of a day and a move."""
    rows = [
        (
            day / 365,
            strike,
            np.sqrt(vol**2 + sum(move**2 for when, move in events if when <= day) * 365 / day),
        )
        for day in days
        for strike in (96.0, 100.0, 104.0)
    ]
    return pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"]).assign(forward=100.0)


def test_the_move_and_the_days_around_it_come_back(earnings_model, earnings):
    (event,) = earnings_model.events_.itertuples()
    assert (event.event, event.source) == (EVENT, "quotes")
    assert event.time == pytest.approx(earnings.years(EVENT))
    assert event.implied_move == pytest.approx(0.05, abs=1e-4)
    times = [earnings.years(f"2024-11-0{day} 16:00") for day in (4, 5, 6, 7)]
    vols = earnings_model.predict_implied_vol(pd.DataFrame({"maturity": times, "strike": 100.0}))
    assert_allclose(vols, earnings.vol(np.array(times)), atol=1e-3)


def test_paths_make_the_move_within_its_minute(earnings_model, earnings):
    times = [earnings.years(moment) for moment in ("2024-11-05 16:04", EVENT)]
    paths = earnings_model.sample_paths(100_000, times, random_state=0)
    assert np.log(paths[:, 1] / paths[:, 0]).std() == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_several_moves_come_back_in_calendar_time(seed):
    rng = np.random.default_rng(seed)
    days = np.cumsum(rng.integers(3, 15, 7))
    chosen = np.sort(rng.choice(days, 3, replace=False))
    events = list(zip(chosen - rng.integers(0, 3, 3), rng.uniform(0.05, 0.12, 3), strict=True))
    listed = [day / 365 for day, _ in reversed(events)]
    table = prepare_quotes(calendar_quotes(days, events), events=listed).events
    assert_allclose(table.implied_move, [move for _, move in events], rtol=1e-6)


@pytest.mark.parametrize("day", [20, 45])
def test_a_given_move_is_kept_within_and_after_the_expiries(day):
    model = MartingaleSinkhornCalibrator(events=[(day / 365, 0.03)]).fit(calendar_quotes([10, 30], []))
    assert model.events_.source.item() == "given"
    assert model.events_.implied_move.item() == pytest.approx(0.03, rel=0.005)
    times = np.array([day - 0.001, day]) / 365
    variances = model.predict_implied_vol(pd.DataFrame({"maturity": times, "strike": 100.0})) ** 2 * times
    assert np.diff(variances).item() == pytest.approx(0.03**2, rel=0.01)


@pytest.mark.parametrize("move", [None, 0.04])
def test_under_a_smile_the_move_is_that_of_the_paths(move):
    days = np.repeat([7, 14, 21], 9)
    z = np.tile(np.linspace(-3, 3, 9), 3)
    stds = np.sqrt(0.25**2 * days / 365 + (days > 10) * 0.05**2)
    vols = stds * np.sqrt(365 / days * (1 + 0.08 * z**2))
    quotes = pd.DataFrame({"maturity": days / 365, "strike": 100 * np.exp(z * stds), "implied_vol": vols})
    model = MartingaleSinkhornCalibrator(spot=100, events=[(10 / 365, move)]).fit(quotes)
    (event,) = model.events_.itertuples()
    paths = model.sample_paths(200_000, model.clock_.event_edges, random_state=0)
    assert np.log(paths[:, 1] / paths[:, 0]).std() == pytest.approx(move or event.implied_move, rel=0.015)
    assert event.implied_move > 1.03 * event.money_move


@pytest.mark.parametrize(
    ("days", "events", "message", "moves"),
    [
        ([30], [20], "left out", [np.nan]),
        ([10, 30], [20, 45], "left out", [0.06, np.nan]),
        ([10, 30], [15, 20], "share one move", [0.06 / 2**0.5] * 2),
        ([10, 30, 60, 90], [20, 70], "hardly tell", [0.06, 0.0]),
    ],
)
def test_a_size_that_the_quotes_leave_open_is_asked_for(days, events, message, moves):
    with pytest.warns(QuoteWarning, match=f"{message}.*Pass events with its size"):
        table = prepare_quotes(calendar_quotes(days, [(20, 0.06)]), events=np.divide(events, 365)).events
    assert_allclose(table.implied_move, moves, atol=1e-6)


def test_a_move_without_room_is_cut_and_the_quotes_are_still_met():
    quotes = calendar_quotes([10, 30], [])
    with pytest.warns(QuoteWarning, match="is cut"):
        model = MartingaleSinkhornCalibrator(events=[(20 / 365, 0.2)]).fit(quotes)
    assert model.events_.implied_move.item() < 0.25 * (20 / 365) ** 0.5
    assert_allclose(model.predict_implied_vol(quotes), 0.25, atol=1e-5)


def test_a_past_event_is_listed_and_changes_nothing():
    market = prepare_quotes(calendar_quotes([10, 30], []), valuation_date="2024-03-01", events=["2024-02-01"])
    assert market.events.source.tolist() == ["past"]
    assert market.clock.variance_time(0.05) == 0.05


def test_without_events_the_table_is_empty(heston, earnings_model):
    assert heston.events_.empty
    assert list(heston.events_) == list(earnings_model.events_)


@pytest.mark.parametrize(("time_of_day", "is_included"), [("08:00", True), ("16:05", False)])
@pytest.mark.parametrize("valuation_date", ["2024-03-01", "2024-03-01 16:00"])
def test_the_time_of_day_decides_on_an_expiry_day(valuation_date, time_of_day, is_included):
    quotes = calendar_quotes([7, 14, 21], [(14 if is_included else 15, 0.06)])
    market = prepare_quotes(quotes, valuation_date=valuation_date, events=[f"2024-03-15 {time_of_day}"])
    assert market.events.implied_move.item() == pytest.approx(0.06)


@pytest.mark.parametrize(
    "events",
    [
        pd.DatetimeIndex(["2024-03-13"]),
        pd.Series(pd.to_datetime(["2024-03-13"])),
        pd.Series({"2024-03-13": 0.06}),
        {pd.Timestamp("2024-03-13"): 0.06},
        np.array([12 / 365]),
    ],
    ids=lambda events: type(events).__name__,
)
def test_other_forms_of_a_list_are_read_and_saved(events, tmp_path):
    model = MartingaleSinkhornCalibrator(valuation_date="2024-03-01", events=events)
    model.fit(calendar_quotes([7, 14, 21], [(12, 0.06)])).save(tmp_path / "model.mmot")
    (event,) = load(tmp_path / "model.mmot").events_.itertuples()
    assert (event.time, event.money_move) == pytest.approx((12 / 365, 0.06))


def test_a_plain_date_on_an_expiry_asks_for_its_time():
    with pytest.warns(QuoteWarning, match="pass its time, as in '2024-03-15 16:05'"):
        prepare_quotes(
            calendar_quotes([7, 14], [(14, 0.06)]), valuation_date="2024-03-01", events=["2024-03-15"]
        )


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ("2024-03-15", "must be a list"),
        (0.05, "must be a list"),
        (("2024-03-15", 0.05), "For one event with its move"),
        ([(0.05, 0.1, 0.2)], "but holds"),
        ([(0.05, 6)], "such as 0.06"),
        ([(0.05, np.nan)], "such as 0.06"),
        ([np.nan], "at most 200 years"),
        ([0.05, 0.05], "less than a minute apart"),
        (["soon"], "is not a date"),
        (["2024-03-15"], "pass valuation_date"),
        (np.arange(1001) / 100, "past the limit"),
    ],
)
def test_bad_events_are_refused(events, message):
    with pytest.raises(QuoteError, match=message):
        prepare_quotes(calendar_quotes([10, 30], []), events=events)


@pytest.mark.filterwarnings("ignore:The quotes do not pin the carry")
@pytest.mark.parametrize(("name", "event"), [("goog_2023-10-13", "10-24"), ("tsla_2023-10-04", "10-18")])
def test_real_earnings_stand_well_clear_of_their_error(market_data, name, event):
    quotes = read_quotes(market_data / "earnings" / f"{name}.csv", valuation_date=name[-10:])
    (row,) = prepare_quotes(quotes, events=[f"2023-{event} 16:05"]).events.itertuples()
    assert 4 * row.move_error < row.implied_move < 0.1
