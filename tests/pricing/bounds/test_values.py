"""The bounds against closed forms, plain linear programmes and models."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

from mmotvol import MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator
from mmotvol.factors import Heston
from mmotvol.market.synthetic import heston_quotes
from mmotvol.pricing.bounds.quotes import Calls
from mmotvol.pricing.bounds.search import upper_bound
from mmotvol.pricing.bounds.two_dates import TwoDates
from mmotvol.products import Asian, Barrier, Digital, European, ForwardStart, OneTouch, PathPayoff

pytestmark = pytest.mark.filterwarnings("error")


def values(bounds):
    return [bounds.lower.value, bounds.upper.value]


def without_rates(quotes):
    return MartingaleSinkhornCalibrator(spot=100, rate=0.0, dividend_yield=0.0).fit(quotes)


def vols(expiries, strikes=None):
    quotes = heston_quotes(rate=0.0, dividend_yield=0.0, expiries=expiries, strikes=strikes)
    return quotes[["maturity", "strike", "implied_vol"]]


def test_between_two_uniform_laws():
    """On [-1, 1] and [-2, 2], which are here 1 + a quarter of that."""
    half_widths = np.repeat([0.25, 0.5], 81)
    strikes = 1 + half_widths * np.tile(np.linspace(-1, 1, 81), 2)
    prices = (1 + half_widths - strikes) ** 2 / (4 * half_widths)
    calls = Calls(np.repeat([1.0, 2.0], 81), strikes, prices, prices)
    offers = [calls.offers(t, np.empty(0)) for t in calls.expiries]
    found = []
    for sign in (-1, 1):
        claim = TwoDates(lambda x: 4 * np.abs(np.diff(x)[:, 0]), sign, calls.expiries, np.full(3, 0.2), 1.0)
        found.append(upper_bound(claim, offers, gap=4e-4, precision=4e-5).cost / claim.factor)
    assert found == pytest.approx([0.593, 1.0], abs=1e-3)


@pytest.fixture(scope="module", params=[[1.0], [0.25, 0.5, 1.0, 2.0]], ids=["one expiry", "four expiries"])
def evenly_struck(request):
    return without_rates(vols(request.param, np.arange(70, 141, 5)))


@pytest.mark.parametrize("barrier", [105, 117.5, 130])
def test_a_one_touch_costs_at_most_the_cheapest_calls_that_reach_its_cash(evenly_struck, barrier):
    quoted = evenly_struck.report_.query("maturity == 1 and strike < @barrier")
    calls = quoted.market_price + (quoted.option_type == "put") * (100 - quoted.strike)
    upper = evenly_struck.bounds(OneTouch(barrier, 1.0)).upper
    assert upper.value == pytest.approx((calls / (barrier - quoted.strike)).min(), abs=1e-8)
    assert len(upper.hedge.options) == 1


def over_all_paths(model, times, spots, payoff):
    """The extreme prices by a programme with a probability for every path through these spots."""
    paths = np.array(list(itertools.product(spots, repeat=len(times))))
    moves = np.diff(paths, prepend=100)
    martingale = [
        (np.arange(len(paths)) // len(spots) ** (len(times) - i) == past) * moves[:, i]
        for i in range(len(times))
        for past in range(len(spots) ** i)
    ]
    quoted = model.report_
    sides = np.where(quoted.option_type == "call", 1, -1)
    pays = np.maximum(
        sides * (paths[:, np.searchsorted(times, quoted.maturity)] - quoted.strike.to_numpy()), 0
    )
    terms = {
        "A_ub": np.r_[pays.T, -pays.T],
        "b_ub": np.r_[quoted.ask, -quoted.bid],
        "A_eq": np.vstack([np.ones(len(paths)), *martingale]),
        "b_eq": np.r_[1, np.zeros(len(martingale))],
    }
    return [sign * linprog(sign * payoff(paths), **terms).fun for sign in (1, -1)]


@functools.cache
def few_quotes(seed):
    """Three expiries with three or four strikes each, and spreads of all widths."""
    rng = np.random.default_rng(seed)
    quotes = vols([0.25, 0.5, 1.0], [80, 90, 100, 110, 120]).sample(11, random_state=rng)
    mid = quotes.pop("implied_vol")
    below, above = rng.uniform(0.001, 0.02, (2, len(quotes)))
    return without_rates(quotes.assign(bid_vol=mid - below, ask_vol=mid + above))


SPOTS = np.array([0, 80, 90, 96, 100, 110, 120, 1e6])


@pytest.mark.parametrize("seed", range(6))
def test_an_option_between_expiries_gains_from_all_of_them(seed):
    model = few_quotes(seed)
    times = [0.25, 0.5, 0.7, 1.0]
    expected = over_all_paths(model, times, SPOTS, lambda paths: np.maximum(paths[:, 2] - 96, 0))
    for product in (European(96, 0.7), European(maturity=0.7, payoff=lambda spot: np.maximum(spot - 96, 0))):
        assert values(model.bounds(product)) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("monitoring", [[0.25, 0.5, 1.0], [0.4, 0.7], [1.0]])
def test_a_discrete_barrier_agrees_with_a_programme_over_paths(seed, monitoring):
    model = few_quotes(seed)
    times = np.union1d([0.25, 0.5, 1.0], monitoring)
    if len(times) > 4:  # Five dates would be too many paths.
        model = without_rates(
            model.report_.query("maturity > 0.25")[["maturity", "strike", "option_type", "bid", "ask"]]
        )
        times = times[1:]

    def payoff(paths):
        is_touched = (paths[:, np.isin(times, monitoring)] >= 110).any(1)
        return np.where(is_touched, 2.0, np.maximum(100 - paths[:, -1], 0))

    expected = over_all_paths(model, times, np.where(SPOTS == 96, 110 - 1e-4, SPOTS), payoff)
    terms = {"barrier": 110, "barrier_type": "up-and-out", "rebate": 2, "monitoring": monitoring}
    bounds = model.bounds(Barrier(100, 1.0, option_type="put", **terms))
    assert values(bounds) == pytest.approx(expected, abs=2e-3)


def test_a_forward_start_agrees_with_a_programme_over_paths():
    quotes = vols([0.5, 1.0], [80, 90, 100, 110, 120])
    mid = quotes.pop("implied_vol")
    model = without_rates(quotes.assign(bid_vol=mid - 0.005, ask_vol=mid + 0.005))
    spots = np.r_[0, 30, 50, np.arange(60, 141), 150, 170, 200, 300, 1e3, 1e4, 1e6]
    expected = over_all_paths(model, [0.5, 1.0], spots, lambda paths: np.maximum(np.diff(paths)[:, 0], 0))
    bounds = model.bounds(ForwardStart(1.0, 1.0, start=0.5))
    assert bounds.lower.value < expected[0] < expected[1] < bounds.upper.value  # A grid has fewer models.
    assert values(bounds) == pytest.approx(expected, abs=0.02)
    as_function = PathPayoff(lambda paths: np.maximum(np.diff(paths)[:, 0], 0), times=[0.5, 1.0])
    assert values(model.bounds(as_function)) == pytest.approx(values(bounds), abs=0.002)


def test_a_quoted_option_is_within_its_bid_and_ask(listed):
    for row in listed.report_.query("status == 'used'").sample(30, random_state=0).itertuples():
        lower, upper = values(listed.bounds(European(row.strike, row.maturity, row.option_type)))
        assert row.bid - 1e-9 <= lower <= row.model_price <= upper <= row.ask + 1e-9


@pytest.fixture(scope="module")
def nested_fits():
    """Fits to ever more of the same quotes."""
    quotes = heston_quotes(expiries=[0.25, 0.5, 0.75, 1.0]).sample(frac=1, random_state=0)
    quotes = quotes[["maturity", "strike", "implied_vol"]]
    carry = {"spot": 100, "rate": 0.04, "dividend_yield": 0.01}
    return [MartingaleSinkhornCalibrator(**carry).fit(quotes[:count]) for count in (3, 6, 12, 25, 60)]


@pytest.mark.parametrize(
    "product",
    [
        Digital(103, 0.7),
        ForwardStart(1.0, 1.0, start=0.4),
        OneTouch(85, 0.8),
        Barrier(100, 1.0, barrier=120, barrier_type="up-and-out"),
    ],
)
def test_more_quotes_never_widen_the_bounds(nested_fits, product):
    found = pd.DataFrame(values(model.bounds(product, tolerance=1e-3)) for model in nested_fits)
    assert (found.diff().dropna() * [1, -1] > -1e-3).all(axis=None)
    assert np.ptp(found.iloc[-1]) < 0.7 * np.ptp(found.iloc[0])


def test_both_models_price_inside_the_bounds():
    factor = Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7)
    estimator = StochasticLocalVolCalibrator(factor, calibrator=MartingaleSinkhornCalibrator(spot=100))
    stochastic = estimator.fit(heston_quotes(expiries=[0.25, 0.5]))
    local = stochastic.calibrator_
    for product in (
        European(101, 0.5),
        Digital(95, 0.4, "put"),
        ForwardStart(1.0, 0.5, start=0.25),
        Asian(100, 0.5, fixings=2),
        OneTouch(110, 0.5),
        Barrier(100, 0.5, barrier=90, barrier_type="down-and-in", monitoring=10),
    ):
        for model in (local, stochastic):
            lower, upper = values(model.bounds(product))
            assert lower < model.price(product, n_paths=16_384).value < upper


@pytest.mark.parametrize(
    ("product", "is_infinite"),
    [
        (European(maturity=0.5, payoff=np.square), [False, True]),
        (European(maturity=0.5, payoff=np.log), [True, False]),
        (European(maturity=0.5, payoff=lambda spot: spot * np.log(spot)), [False, True]),
        (European(maturity=0.5, payoff=lambda spot: np.exp(spot / 100)), [False, True]),
        (European(maturity=0.5, payoff=lambda spot: spot**2 - 1e6 / spot), [True, True]),
        (European(maturity=0.5, payoff=lambda spot: spot**0.95), [False, False]),
        (European(maturity=0.5, payoff=lambda spot: np.minimum(spot**2, 1e6)), [False, False]),
        (PathPayoff(lambda paths: np.abs(paths[:, 0] ** 2 - paths[:, 1]), times=[0.25, 0.5]), [False, True]),
        (PathPayoff(lambda paths: np.abs(paths[:, 1] / paths[:, 0] - 1), times=[0.25, 0.5]), [False, False]),
    ],
)
def test_a_payoff_that_outgrows_every_hedge_has_an_infinite_bound(yielding, product, is_infinite):
    bounds = yielding.bounds(product)
    assert [
        value == sign * np.inf for sign, value in zip((-1, 1), values(bounds), strict=True)
    ] == is_infinite
    assert [bound.hedge is None for bound in (bounds.lower, bounds.upper)] == is_infinite
    assert bounds.lower.value < yielding.price(product).value < bounds.upper.value


def test_a_cash_dividend_to_come_keeps_the_spot_from_0_and_so_bounds_its_log(exact):
    lower = exact.bounds(European(maturity=0.5, payoff=np.log)).lower.value
    assert lower > exact.curves_.discount(0.5) * np.log(exact.curves_.escrow(0.5))
    assert exact.bounds(European(maturity=1.0, payoff=np.log)).lower.value == -np.inf


@pytest.mark.parametrize(
    "product",
    [
        OneTouch(120, 1.0, paid_at="maturity", touched=True),
        PathPayoff(lambda paths: paths[:, 1] - paths[:, 0], times=[0.3, 0.9]),
    ],
)
def test_what_cash_and_forwards_replicate_has_one_price(exact, product):
    bounds = exact.bounds(product)
    price = exact.price(product)
    assert values(bounds) == pytest.approx([price.value] * 2, abs=1e-6 + 4 * price.std_error)
    assert bounds.upper.value == pytest.approx(bounds.lower.value, abs=1e-6)
    assert bounds.lower.hedge.options.empty
    assert bounds.upper.hedge.options.empty


def test_the_bounds_scale_with_the_notional(exact):
    small, large = (values(exact.bounds(OneTouch(115, 0.7, cash=cash))) for cash in (1e-6, 1e9))
    assert large == pytest.approx(1e15 * np.array(small), rel=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_any_market_has_tight_bounds_around_its_model(seed):
    """Vols from 5% to 120% and expiries from a day, with strikes and barriers up to far in the wings."""
    rng = np.random.default_rng(seed)
    vol = np.exp(rng.uniform(np.log(0.05), np.log(1.2)))
    start, end = np.sort(np.exp(rng.uniform(np.log(1 / 365), np.log(3), 2)))
    rows = [(t, 100 * np.exp(vol * t**0.5 * z)) for t in (start, end) for z in np.linspace(-4, 3, 25)]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike"]).assign(implied_vol=vol)
    model = MartingaleSinkhornCalibrator(spot=100, rate=rng.uniform(-0.01, 0.07), dividend_yield=0.02).fit(
        quotes
    )
    std = vol * end**0.5
    for product in (
        Digital(100 * np.exp(rng.choice([-20, 0.3, 20]) * vol * start**0.5), start, "put"),
        OneTouch(100 * np.exp(rng.normal() * std), end),
        PathPayoff(lambda paths: np.clip(paths[:, 1] / paths[:, 0] - 1, -std / 3, std / 2), [start, end]),
    ):
        bounds = model.bounds(product)
        assert (
            bounds.lower.value - 1e-7 < model.price(product, n_paths=4096).value < bounds.upper.value + 1e-7
        )
        assert max(bounds.lower.gap, bounds.upper.gap) < 3e-3
