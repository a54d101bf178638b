"""An event outside trading hours is a gap: barriers and exercise see only where it lands."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.stats import norm

from mmotvol import MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator
from mmotvol.factors import Heston
from mmotvol.products import Barrier, DoubleBarrier, OneTouch

VOL = 0.25
MOVE = 0.08
WEEK = 7 / 365
AFTER_CLOSE = "2024-04-09 16:05"
EVENT_TIME = (4 + 5 / 1440) / 365


def quotes(event_time=EVENT_TIME):
    stds = {t: np.sqrt(VOL**2 * t + MOVE**2 * (t > event_time)) for t in np.array([1, 3, 7, 14]) / 365}
    rows = [(t, 100 * np.exp(z * std), std / t**0.5) for t, std in stds.items() for z in range(-2, 3)]
    return pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])


def calibrator(event=AFTER_CLOSE, **parameters):
    parameters = {"valuation_date": "2024-04-05 16:00"} | parameters
    return MartingaleSinkhornCalibrator(spot=100, events=[(event, MOVE)], **parameters)


@pytest.fixture(scope="module")
def model():
    return calibrator().fit(quotes())


def survival(barrier, end=WEEK):
    """By quadrature over the logs before and after the jump, with the reflection principle on each side."""
    x = np.log(barrier / 100) + (np.arange(2000) + 0.5) * 0.0004
    edge = np.log(barrier / 100)
    first, last = VOL * np.sqrt([EVENT_TIME, max(end - EVENT_TIME, 1e-16)])
    before = norm.pdf(x, -(first**2) / 2, first) * -np.expm1(2 * edge * (x - edge) / first**2)
    after = 0.0004 * before @ norm.pdf(x, x[:, None] - MOVE**2 / 2, MOVE)
    room = (x - edge) / last
    return 0.0004 * after @ (norm.cdf(room - last / 2) - np.exp(x - edge) * norm.cdf(-room - last / 2))


@pytest.mark.parametrize("barrier", [90, 95, 99])
@pytest.mark.parametrize("maturity", [EVENT_TIME, WEEK])
def test_a_touch_counts_only_where_the_gap_lands(model, barrier, maturity):
    value = model.price(OneTouch(barrier, maturity)).value
    assert value == pytest.approx(1 - survival(barrier, maturity), abs=0.002)


def test_a_rolled_model_keeps_its_gap(model):
    assert 365 * model.shifted(days=2).clock_.gap_edges[1] == pytest.approx(365 * EVENT_TIME - 2)
    assert not len(model.shifted(days=5).clock_.gap_edges)


def test_a_stochastic_local_vol_has_the_same_gap():
    factor = Heston(0.06, 1.5, 0.06, 0.6, -0.5)
    model = StochasticLocalVolCalibrator(factor, mixing=0.05, calibrator=calibrator()).fit(quotes())
    assert model.price(OneTouch(95, WEEK)).value == pytest.approx(1 - survival(95), abs=0.002)


@pytest.mark.parametrize("clock", ["XNYS", "calendar"])
@pytest.mark.parametrize(
    ("event", "is_gap"),
    [
        ("2024-04-09 14:00", False),
        ("2024-04-09 09:31", False),
        ("2024-04-09 08:30", True),
        ("2024-04-09 09:30", True),
        ("2024-04-09", True),
        (AFTER_CLOSE, True),
    ],
)
def test_only_an_event_outside_trading_hours_jumps_a_barrier(clock, event, is_gap):
    """Without a drift, a knock-out at the strike is worth its distance from it only if no path jumps over."""
    model = calibrator(event, clock=clock).fit(quotes(3.5 / 365))
    excess = model.price(Barrier(95, WEEK, barrier=95, barrier_type="down-and-out")).value - 5
    assert excess > 0.5 if is_gap else abs(excess) < 0.002


def test_an_event_without_a_date_is_a_gap():
    model = calibrator(EVENT_TIME, valuation_date=None).fit(quotes())
    assert model.price(OneTouch(95, WEEK)).value == pytest.approx(1 - survival(95), abs=0.002)


@pytest.mark.parametrize("side", ["call", "put"])
@pytest.mark.parametrize("kind", ["DownOut", "DownIn", "UpOut", "UpIn"])
@pytest.mark.parametrize("rebate", [0.0, 1.5])
def test_the_bridge_prices_a_barrier_over_a_gap_as_the_model_does(model, side, kind, rebate):
    bridge = model.to_quantlib(horizon=0.1)
    barrier = 94.0 if kind.startswith("Down") else 107.0
    payoff = ql.PlainVanillaPayoff(getattr(ql.Option, side.title()), 101.0)
    expiry = ql.EuropeanExercise(bridge.valuation_date + 7)
    option = ql.BarrierOption(getattr(ql.Barrier, kind), barrier, rebate, payoff, expiry)
    barrier_type = kind.replace("Out", "-and-out").replace("In", "-and-in").lower()
    twin = Barrier(101, WEEK, side, barrier=barrier, barrier_type=barrier_type, rebate=rebate)
    assert bridge.price(option) == pytest.approx(model.price(twin).value, abs=1e-6)


def test_so_it_does_a_one_touch_and_a_double_barrier(model):
    bridge = model.to_quantlib(horizon=0.1)
    today = bridge.valuation_date
    cash = ql.CashOrNothingPayoff(ql.Option.Put, 95.0, 1.0)
    touch = ql.VanillaOption(cash, ql.AmericanExercise(today, today + 7))
    assert bridge.price(touch) == pytest.approx(1 - survival(95), abs=0.002)
    call = ql.PlainVanillaPayoff(ql.Option.Call, 100.0)
    double = ql.DoubleBarrierOption(
        ql.DoubleBarrier.KnockOut, 92, 110, 0, call, ql.EuropeanExercise(today + 7)
    )
    twin = DoubleBarrier(100, WEEK, lower_barrier=92, upper_barrier=110)
    assert bridge.price(double) == pytest.approx(model.price(twin).value, abs=1e-6)
