"""A hedge is what makes its bound true. Here it is traded from its public parts alone."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.products import Barrier, Digital, European, ForwardStart, OneTouch, PathPayoff

pytestmark = pytest.mark.filterwarnings("error")

ROUNDING = 1e-9
"""Of the highest spot on a path."""


def wild_paths(model, times, count, seed=0):
    """Paths that rest, diffuse and jump, a few to a billionth or a billion times the risky forward."""
    rng = np.random.default_rng(seed)
    shape = (count, len(times))
    moves = rng.normal(size=shape) * np.sqrt(np.diff(times, prepend=0)) * rng.choice([0, 0.1, 0.3, 1], shape)
    moves += (rng.random(shape) < 0.2 / len(times)) * rng.normal(0, 8, shape)
    return model.curves_.spot_at(times, np.exp(moves.cumsum(1)).clip(1e-9, 1e9))


def worst_endings(model, hedge, paths, strike):
    """Each path as it is, and with its last spot at either extreme and at every kink of the surplus.

    The surplus is straight between those, so they include its least value over all last spots.
    """
    end = hedge.times[-1]
    held_strikes = hedge.options.strike[hedge.options.maturity == end]
    endings = [paths[:, -1], strike, *held_strikes, *model.curves_.spot_at(end, [1e-9, 1e9])]
    return np.vstack([np.c_[paths[:, :-1], np.broadcast_to(spot, len(paths))] for spot in endings])


def column(paths, times, t):
    return paths[:, np.abs(times - t).argmin()]


def traded(model, hedge, paths, times):
    """What the hedge pays, in today's money."""
    curves = model.curves_
    before = np.c_[np.full(len(paths), curves.spot), paths[:, :-1]]
    agreed = curves.spot_at(times, curves.level_at(np.r_[0, times[:-1]], before))
    amounts = hedge.cash + (hedge.forwards(paths, times) * (paths - agreed)) @ curves.discount(times)
    for option in model.report_.assign(quantity=hedge.quantities).query("quantity != 0").itertuples():
        side = 1 if option.option_type == "call" else -1
        paid = np.maximum(side * (column(paths, times, option.maturity) - option.strike), 0)
        amounts += option.quantity * curves.discount(option.maturity) * paid
    return amounts


def assert_covered(model, product, payoff, count, more_times=(), more_paths=None):
    bounds = model.bounds(product)
    for sign, bound in ((-1, bounds.lower), (1, bounds.upper)):
        times = np.union1d(bound.hedge.times, more_times)
        paths = wild_paths(model, times, count)
        if more_paths is not None:
            paths = more_paths(bound.hedge, paths)
        amounts = traded(model, bound.hedge, paths, times)
        size = np.maximum(paths.max(1), model.curves_.spot)
        surplus = sign * (amounts - payoff(paths, times))
        assert (surplus > -ROUNDING * size).all()
        assert surplus.min() < 1e-3 * (bounds.upper.value - bounds.lower.value)  # And nothing is spare.
        assert (np.abs(bound.hedge.payoff(paths[:999], times) - amounts[:999]) < ROUNDING * size[:999]).all()


def forward_start_payoff(model, start, end):
    def payoff(paths, times):
        paid = np.maximum(column(paths, times, end) - 1.03 * column(paths, times, start), 0)
        return model.curves_.discount(end) * paid

    return payoff


def test_a_forward_start_between_expiries_is_covered(exact):
    assert_covered(exact, ForwardStart(1.03, 0.7, start=0.4), forward_start_payoff(exact, 0.4, 0.7), 100_000)


def test_a_forward_start_is_covered_wherever_each_path_ends(exact):
    def more_paths(hedge, paths):
        endings = worst_endings(exact, hedge, paths, strike=1.03 * column(paths, hedge.times, 0.25))
        assert len(endings) >= 1_000_000
        return endings

    payoff = forward_start_payoff(exact, 0.25, 1.0)
    assert_covered(exact, ForwardStart(1.03, 1.0, start=0.25), payoff, 100_000, more_paths=more_paths)


@pytest.mark.parametrize(("barrier", "count"), [(115, 1_000_000), (85, 100_000)])
def test_a_one_touch_is_covered_through_dividends(exact, barrier, count):
    def payoff(paths, times):
        touches = ((paths - barrier) * (barrier - 100) >= 0) & (times <= 0.9)
        return 100 * touches.any(1) * exact.curves_.discount(times)[touches.argmax(1)]

    more_times = [0.001, 0.1, 0.3 - 1e-6, 0.3, 0.6, 0.8 - 1e-6, 0.8, 0.899]
    assert_covered(exact, OneTouch(barrier, 0.9, cash=100), payoff, count, more_times)


def test_a_touch_is_seen_on_a_date_that_is_an_expiry_but_for_rounding(exact):
    def payoff(paths, times):
        touches = np.array([column(paths, times, t) >= 110 for t in (0.25, 0.5)])
        return exact.curves_.discount(0.5) * touches.any(0)

    touch = OneTouch(110, 0.5, paid_at="maturity", monitoring=[0.25 + 1e-13, 0.5])
    assert_covered(exact, touch, payoff, 10_000, [0.25])


@pytest.mark.parametrize("monitoring", ["continuous", [0.1, 0.2, 0.45, 0.6]])
@pytest.mark.parametrize("barrier_type", ["down-and-out", "down-and-in", "up-and-out", "up-and-in"])
def test_a_barrier_is_covered_with_listed_options(listed, barrier_type, monitoring):
    is_down = barrier_type.startswith("down")
    barrier = 4300 if is_down else 5600
    discount = listed.curves_.discount

    def payoff(paths, times):
        is_watched = times <= 0.7 if monitoring == "continuous" else np.isin(times, monitoring)
        touches = is_watched & (paths <= barrier if is_down else paths >= barrier)
        put = discount(0.7) * np.maximum(5100 - column(paths, times, 0.7), 0)
        if barrier_type.endswith("in"):
            return np.where(touches.any(1), put, 20 * discount(0.7))
        return np.where(touches.any(1), 20 * discount(times)[touches.argmax(1)], put)

    terms = {"barrier": barrier, "barrier_type": barrier_type, "rebate": 20, "monitoring": monitoring}
    assert_covered(listed, Barrier(5100, 0.7, option_type="put", **terms), payoff, 40_000, [0.05, 0.37, 0.69])


@pytest.mark.parametrize(
    ("product", "function"),
    [
        (Digital(5123, 0.4, cash=100), lambda spot: 100 * (spot > 5123)),
        (European(4321, 0.9, "put"), lambda spot: np.maximum(4321 - spot, 0)),
        (European(5000, 3.0), lambda spot: np.maximum(spot - 5000, 0)),
        (European(maturity=0.4, payoff=np.sqrt), np.sqrt),
    ],
)
def test_a_european_payoff_is_covered_off_the_expiries(listed, product, function):
    def payoff(paths, times):
        return listed.curves_.discount(product.maturity) * function(column(paths, times, product.maturity))

    assert_covered(listed, product, payoff, 100_000)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: np.abs(y - x),
        lambda x, y: 100 * np.clip(y / x - 1, -0.02, 0.03),
        lambda x, y: 10.0 * ((y > 1.01 * x) & (x > 93)),
    ],
)
def test_a_function_of_two_dates_is_covered(exact, function):
    def payoff(paths, times):
        return exact.curves_.discount(0.75) * function(column(paths, times, 0.25), column(paths, times, 0.6))

    product = PathPayoff(
        lambda paths: function(paths[:, 1], paths[:, 2]), times=[0, 0.25, 0.6], maturity=0.75
    )
    assert_covered(exact, product, payoff, 20_000)


@pytest.mark.parametrize(
    "product", [ForwardStart(1.0, 0.7, start=0.3), OneTouch(4400, 1.0), Digital(5000, 0.1)]
)
def test_the_value_is_the_hedges_cost_at_the_files_own_prices(listed, chain, product):
    bounds = listed.bounds(product)
    for sign, bound in ((-1, bounds.lower), (1, bounds.upper)):
        quantities = bound.hedge.quantities
        assert quantities.index.equals(chain.index)
        prices = chain.ask.where(sign * quantities > 0, chain.bid)
        assert bound.hedge.cash + (quantities * prices).sum() == pytest.approx(float(bound), abs=1e-9)
        assert bound.hedge.options.quantity.sort_index().equals(quantities[quantities != 0].sort_index())


def test_a_position_does_not_look_ahead(listed):
    for product in (ForwardStart(1.0, 0.7, start=0.3), OneTouch(4400, 0.7)):
        hedge = listed.bounds(product).upper.hedge
        paths = wild_paths(listed, hedge.times, 200)
        others = wild_paths(listed, hedge.times, 200, seed=1)
        for known in range(len(hedge.times)):
            mixed = np.c_[paths[:, :known], others[:, known:]]
            assert_allclose(hedge.forwards(mixed)[:, : known + 1], hedge.forwards(paths)[:, : known + 1])


def test_a_wider_tolerance_gives_fewer_options(chain):
    listed = MartingaleSinkhornCalibrator(rate=0.03).fit(chain)
    start, end = listed.expiries_.maturity.iloc[[5, 7]]
    product = ForwardStart(1.0, end, start=start)
    fine, usual, rough = (listed.bounds(product, tolerance=gap).upper for gap in (0.05, None, 10.0))
    assert 2 * len(rough.hedge.options) < len(usual.hedge.options) <= len(fine.hedge.options)
    assert fine.gap <= 0.05
    assert usual.gap < 1.5e-4 * listed.curves_.spot < rough.gap <= 10
    assert rough.value - rough.gap < fine.value < rough.value


def test_bounds_survive_pickling(listed):
    bounds = listed.bounds(ForwardStart(1.0, 0.7, start=0.3))
    hedge = bounds.lower.hedge
    paths = wild_paths(listed, hedge.times, 50)
    assert_allclose(pickle.loads(pickle.dumps(bounds)).lower.hedge.payoff(paths), hedge.payoff(paths))
