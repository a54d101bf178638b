"""A trade that began earlier continues the value of the fresh one."""

import numpy as np
import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol import products as p
from mmotvol.pricing.contract import Binder
from mmotvol.pricing.effort import check_effort
from mmotvol.pricing.methods import estimate
from mmotvol.scripts.payoff import Payoff
from mmotvol.scripts.timeline import MarketMove

RATE = 0.05
CARRY = 0.03
VOL = 0.25
DATES = [0.25, 0.5, 0.75]
LEFT = [0.25, 0.5]
NOTE = {"coupon": 0.03, "autocall_barrier": 1.1, "coupon_barrier": 0.95, "knock_in_barrier": 0.85}
KNOCK_IN = {"barrier": 90, "barrier_type": "down-and-in", "rebate": 1}
LIMITS = {"local_floor": -0.05, "local_cap": 0.08, "notional": 100}


def highest_less_first(paths):
    return paths.max(1) - paths[:, 0]


def note_after(spot):
    if spot >= 110:
        return None, 103
    earned = spot >= 95
    terms = {"initial_level": 100, "missed_coupons": int(not earned), "knocked_in": bool(spot <= 85)}
    return p.Autocallable(0.5, observations=LEFT, monitoring=LEFT, notional=100, **NOTE, **terms), 3 * earned


def cliquet_after(spot):
    accrued = np.clip(spot / 100 - 1, -0.05, 0.08)
    return p.Cliquet(0.5, fixings=LEFT, last_fixing=spot, accrued_return=accrued, **LIMITS), 0


def swap_after(spot):
    terms = {"last_fixing": spot, "accrued_variance": np.log(spot / 100) ** 2, "elapsed": 0.25}
    return p.VarianceSwap(0.5, strike=0.2, fixings=LEFT, notional=100, **terms), 0


# A fresh trade, and for a spot on its first date, the seasoned one and the cash that is paid then.
CASES = {
    "asian": (
        p.Asian(100, 0.75, fixings=DATES),
        lambda s: (p.Asian(100, 0.5, fixings=2, past_fixings=[s]), 0),
    ),
    "lookback": (
        p.Lookback(None, 0.75, "put", fixings=DATES),
        lambda s: (p.Lookback(None, 0.5, "put", fixings=2, running_extreme=max(s, 100)), 0),
    ),
    "cliquet": (p.Cliquet(0.75, fixings=DATES, **LIMITS), cliquet_after),
    "swap": (p.VarianceSwap(0.75, strike=0.2, fixings=DATES, notional=100), swap_after),
    "forward start": (
        p.ForwardStart(1.05, 0.75, start=0.25),
        lambda s: (p.ForwardStart(1.05, 0.5, start=0, initial_level=s), 0),
    ),
    "knock-in": (
        p.Barrier(100, 0.75, "put", monitoring=DATES, **KNOCK_IN),
        lambda s: (p.Barrier(100, 0.5, "put", monitoring=2, touched=bool(s <= 90), **KNOCK_IN), 0),
    ),
    "one-touch": (
        p.OneTouch(110, 0.75, cash=10, monitoring=DATES),
        lambda s: (
            p.OneTouch(110, 0.5, cash=10, monitoring=2, direction="up", touched=bool(s >= 110)),
            10 * (s >= 110),
        ),
    ),
    "no-touch": (
        p.DoubleNoTouch(85, 110, 0.75, cash=10, monitoring=DATES),
        lambda s: (p.DoubleNoTouch(85, 110, 0.5, cash=10, monitoring=2, touched=not 85 < s < 110), 0),
    ),
    "note": (p.Autocallable(0.75, observations=DATES, monitoring=DATES, notional=100, **NOTE), note_after),
}
BENDS = [85, 90, 95, 100, 108, 110]


@pytest.fixture(scope="module")
def later_models(flat):
    """Spots a quarter later, with their probabilities and models: Gauss-Legendre between the bends."""
    std = VOL * 0.25**0.5
    mean = np.log(100) + CARRY * 0.25 - std**2 / 2
    edges = np.r_[-5.5, -3, (np.log(BENDS) - mean) / std, 2, 3.5, 5.5]
    points, weights = np.polynomial.legendre.leggauss(3)
    z = (edges[:-1, None] + np.diff(edges)[:, None] * (points + 1) / 2).ravel()
    masses = (np.diff(edges)[:, None] * weights).ravel() * np.exp(-(z**2) / 2)
    spots = np.exp(mean + std * z)
    return [(spot, mass / masses.sum(), flat_at(spot)) for spot, mass in zip(spots, masses, strict=True)]


def flat_at(spot, **parameters):
    quotes = pd.DataFrame(
        {"maturity": 0.5, "strike": spot * np.exp(np.linspace(-0.5, 0.5, 7)), "implied_vol": VOL}
    )
    return MartingaleSinkhornCalibrator(spot=spot, rate=RATE, dividend_yield=RATE - CARRY, **parameters).fit(
        quotes
    )


def value_after(model, product, years, later):
    aged = Binder(model._fit.model)(product).after(MarketMove(years, later.curves_.spot), later._fit.model)
    return estimate(aged, check_effort(1024, 0, 1.0, "induction")).value


def induced(model, product):
    return 0.0 if product is None else model.price(product, method="induction").value


@pytest.mark.parametrize("name", CASES)
def test_the_fresh_value_is_the_mean_of_the_seasoned_ones(flat, later_models, name):
    fresh, seasoned = CASES[name]
    mean = 0.0
    for spot, probability, model in later_models:
        product, cash = seasoned(spot)
        mean += probability * (induced(model, product) + cash)
    assert np.exp(-RATE * 0.25) * mean == pytest.approx(induced(flat, fresh), abs=0.01)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("spot", [82.0, 92.0, 104.0, 115.0])
def test_a_trade_ages_into_its_seasoned_terms(flat, name, spot):
    fresh, seasoned = CASES[name]
    product, cash = seasoned(spot)
    model = flat_at(spot)
    assert value_after(flat, fresh, 0.25, model) == pytest.approx(cash + induced(model, product), abs=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_a_trade_that_ages_past_its_maturity_pays_what_its_path_does(flat, name):
    fresh, _ = CASES[name]
    payoff = Payoff(Binder(flat._fit.model)(fresh).record, discount=np.ones_like, rules={})
    for spot in (82.0, 104.0, 115.0):
        paid = payoff.value(np.full((1, len(payoff.times)), spot))[0]
        assert value_after(flat, fresh, 1.0, flat_at(spot)) == pytest.approx(paid)


@pytest.mark.parametrize(
    "product",
    [
        p.Asian(100, 0.5, fixings=3, past_fixings=[90, 95], average="geometric"),
        p.Asian(100, 0.5, "put", fixings=[0, 0.2, 0.5], past_fixings=[120]),
        p.Lookback(95, 0.5, fixings=4, running_extreme=108),
        p.Lookback(None, 0.5, fixings=4, running_extreme=103),
        p.Cliquet(0.5, fixings=[0, 0.2, 0.5], last_fixing=96, accrued_return=0.02, **LIMITS),
        p.Cliquet(0.5, fixings=2, last_fixing=106, **LIMITS),
        p.VarianceSwap(0.5, fixings=4, last_fixing=93, accrued_variance=0.01, elapsed=0.3, notional=100),
        p.Autocallable(1.0, notional=100, initial_level=105, missed_coupons=7, **NOTE),
        p.Autocallable(1.0, notional=100, initial_level=130, knocked_in=True, **NOTE),
        p.OneTouch(90, 0.5, cash=10, monitoring=4, paid_at="maturity"),
        p.ForwardStart(0.95, 1.0, "put", start=0.8),
    ],
    ids=lambda product: type(product).__name__,
)
def test_paths_and_the_induction_agree(heston, product):
    by_paths = heston.price(product, method="monte_carlo")
    assert induced(heston, product) == pytest.approx(by_paths.value, abs=0.01 + 4 * by_paths.std_error)


def test_past_fixings_come_first_in_a_users_paths(flat):
    seasoned = flat.price(p.PathPayoff(highest_less_first, [0.5], past_fixings=[90, 110]))
    call = flat.price(p.European(110, 0.5)).value
    assert seasoned.value == pytest.approx(20 * np.exp(-RATE * 0.5) + call, abs=4 * seasoned.std_error + 1e-3)


def test_what_a_touch_leaves(flat):
    put = p.European(100, 1.0, "put")
    knocked_in = p.Barrier(100, 1.0, "put", barrier=105, barrier_type="down-and-in", touched=True)
    knocked_out = p.DoubleBarrier(100, 1.0, lower_barrier=90, upper_barrier=110, rebate=2, touched=True)
    owed = p.OneTouch(110, 1.0, cash=10, paid_at="maturity", touched=True)
    risk = flat.risk(p.Book({"put": put, "in": knocked_in, "out": knocked_out, "owed": owed}))
    np.testing.assert_array_equal(risk.loc["in"], risk.loc["put"])
    assert not risk.loc["out"].any()
    bond = 10 * np.exp(-RATE)
    np.testing.assert_allclose(
        risk.loc["owed"], [bond, 0, 0, 0, bond * RATE / 365, -bond, 0], rtol=1e-3, atol=1e-9
    )
    assert not flat.quote_sensitivities(owed).any()


@pytest.fixture(scope="module")
def dated():
    return flat_at(100.0, valuation_date="2024-04-01")


def test_a_seasoned_schedule_keeps_its_past_dates(dated):
    dates = ["2024-02-01", "2024-03-01", "2024-05-01", "2024-06-03"]
    for make in (
        lambda dates: p.Asian(100, dates[-1], fixings=dates, past_fixings=[95, 97]),
        lambda dates: p.Bermudan(105, dates, "put"),
        lambda dates: p.Barrier(100, dates[-1], monitoring=dates, touched=False, **KNOCK_IN),
        lambda dates: p.Autocallable(dates[-1], observations=dates, initial_level=102, **NOTE),
        lambda dates: p.Cliquet(dates[-1], fixings=dates, last_fixing=97),
    ):
        assert induced(dated, make(dates)) == induced(dated, make(dates[2:]))
    all_fixed = p.Asian(90, "2024-04-03", fixings=dates[:2], past_fixings=[95, 97])
    assert dated.price(all_fixed, method="monte_carlo").value == pytest.approx(6 * np.exp(-RATE * 2 / 365))
    started = p.ForwardStart(1.0, dates[-1], start=dates[0], initial_level=95)
    assert dated.price(started) == dated.price(p.European(95, dates[-1]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: p.Asian(100, 1.0, past_fixings=100), "list of spots"),
        (lambda: p.Asian(100, 1.0, past_fixings=[100, np.nan]), "finite"),
        (
            lambda: p.Asian(100, 1.0, fixings=["2024-03-01", 1.0]),
            "fixing of 2024-03-01.*its own past_fixings",
        ),
        (lambda: p.Asian(100, 1.0, fixings=["2024-03-01", 1.0], past_fixings=[99, 98]), "one for each"),
        (lambda: p.Barrier(100, 1.0, monitoring=["2024-03-01", 1.0], **KNOCK_IN), "2024-03-01.*touched"),
        (lambda: p.Barrier(100, 1.0, barrier=101, barrier_type="down-and-in"), "touched=True"),
        (lambda: p.Autocallable(1.0, coupon=0.02, observations=["2024-03-01", 1.0]), "its initial_level"),
        (lambda: p.VarianceSwap(1.0, fixings=["2024-02-01", "2024-03-01", 1.0], last_fixing=99), "elapsed"),
        (lambda: p.Cliquet(1.0, accrued_return=0.1), "needs last_fixing"),
        (lambda: p.VarianceSwap(1.0, last_fixing=99, accrued_variance=0.01), "needs elapsed"),
        (lambda: p.VarianceSwap(1.0, last_fixing=99, elapsed=365), "years"),
        (lambda: p.Autocallable(1.0, coupon=0.02, knocked_in=True), "needs initial_level"),
        (
            lambda: p.Autocallable(1.0, coupon=0.02, initial_level=99, missed_coupons=1, memory=False),
            "needs memory",
        ),
        (lambda: p.Autocallable(1.0, coupon=0.02, initial_level=99, missed_coupons=0.5), "whole number"),
        (lambda: p.ForwardStart(105, 1.0, start=0.5), "share of the spot"),
        (lambda: p.ForwardStart(1.0, 1.0, start=1.0), "before the maturity"),
        (lambda: p.ForwardStart(1.0, 1.0, start="2024-03-01"), "2024-03-01.*initial_level"),
        (lambda: p.ForwardStart(1.0, 1.0, start=0.5, initial_level=100), "still to come"),
        (lambda: p.OneTouch(90, 1.0, direction="up"), "already at or past"),
    ],
)
def test_bad_terms(dated, make, message):
    with pytest.raises(ValueError, match=message):
        dated.price(make())
