import numpy as np
import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol import products as p
from mmotvol.market.synthetic import heston_quotes
from mmotvol.model.induction import induction

BUMP = 1e-5
SINGLE_ROWS = [pytest.param([row], marks=pytest.mark.slow) for row in (9, 24, 38, 48, 53, 54, 67)]
PRODUCTS = [
    p.European(100, 1.0),
    p.Digital(95, 1.0),
    p.European(maturity=182 / 365, payoff=lambda spot: np.abs(spot - 97)),
    p.American(105, 1.0, "put"),
    p.Bermudan(105, [0.25, 0.5, 1.0], "put"),
    p.Barrier(100, 1.0, barrier=90, barrier_type="down-and-out"),
    p.Barrier(100, 1.0, "put", barrier=80, barrier_type="down-and-in", monitoring=12, rebate=1),
    p.DoubleBarrier(100, 1.0, lower_barrier=75, upper_barrier=125, rebate=1),
    p.Asian(100, 1.0, fixings=6),
    p.Lookback(100, 0.7, fixings=6),
    p.Cliquet(1.0, fixings=4, local_cap=0.05),
    p.VarianceSwap(0.7, fixings=12),
    p.Autocallable(2.0, coupon=0.02, observations=8, coupon_barrier=0.8),
]


def values(model, products):
    by_paths = p.Asian, p.Lookback, p.Cliquet, p.VarianceSwap, p.Autocallable
    return np.array(
        [model.price(x, method="induction" if isinstance(x, by_paths) else None).value for x in products]
    )


@pytest.fixture(scope="module")
def vegas(heston):
    return np.array([heston.quote_sensitivities(product) for product in PRODUCTS])


@pytest.fixture(scope="module")
def unbumped(heston):
    return values(heston, PRODUCTS)


@pytest.mark.parametrize("rows", [*SINGLE_ROWS, slice(None)], ids=str)
def test_vegas_agree_with_bump_and_refit(vegas, unbumped, rows):
    quotes = heston_quotes()
    bump = np.zeros(vegas.shape[1])
    bump[rows] = BUMP
    refit = MartingaleSinkhornCalibrator(spot=100).fit(quotes.assign(implied_vol=quotes.implied_vol + bump))
    errors = (values(refit, PRODUCTS) - unbumped - vegas @ bump) / BUMP
    np.testing.assert_array_less(np.abs(errors) / np.abs(vegas).max(1), 0.02)


@pytest.mark.slow
def test_vegas_to_bids_and_asks_agree_with_bump_and_refit(spx, spx_quotes):
    maturity = spx_quotes.maturity[spx_quotes.maturity > 0.5].min()
    products = [
        p.American(3900, maturity, "put"),
        p.Barrier(3900, maturity, "put", barrier=3200, barrier_type="down-and-out"),
    ]
    vegas = np.array([spx.quote_sensitivities(product) for product in products])
    for row in np.abs(vegas).argmax(1):
        quote = spx_quotes.iloc[row]
        vol = spx.report_.market_vol.iloc[row]
        std = vol * quote.maturity**0.5
        density = (
            np.exp(-0.5 * (np.log(quote.forward / quote.strike) / std + std / 2) ** 2) / (2 * np.pi) ** 0.5
        )
        bumped = spx_quotes.copy()
        bumped.loc[row, ["bid", "ask"]] += (
            BUMP * quote.discount * quote.forward * density * quote.maturity**0.5
        )
        moved = values(MartingaleSinkhornCalibrator().fit(bumped), products) - values(spx, products)
        np.testing.assert_array_less(np.abs(moved / BUMP - vegas[:, row]) / np.abs(vegas).max(1), 0.02)


def test_a_quoted_option_has_its_black_vega_on_its_own_row(heston):
    quote = heston_quotes().iloc[54]
    vegas = heston.quote_sensitivities(p.European(quote.strike, 1.0, quote.option_type))
    d1 = np.log(quote.forward / quote.strike) / quote.implied_vol + quote.implied_vol / 2
    black = quote.discount * quote.forward * np.exp(-(d1**2) / 2) / (2 * np.pi) ** 0.5
    np.testing.assert_allclose(vegas, black * (vegas.index == 54), atol=0.01 * black)


def test_vegas_follow_the_index_and_are_zero_for_unused_rows(heston):
    quotes = heston_quotes()
    unusable = quotes.iloc[[53]].assign(implied_vol=np.nan).set_axis([-1])
    shuffled = pd.concat([quotes, unusable]).sample(frac=1, random_state=0)
    vegas = MartingaleSinkhornCalibrator(spot=100).fit(shuffled).quote_sensitivities(PRODUCTS[3])
    assert vegas.index.equals(shuffled.index)
    assert vegas[-1] == 0
    np.testing.assert_allclose(vegas[quotes.index], heston.quote_sensitivities(PRODUCTS[3]), atol=1e-6)


def test_an_option_that_is_exercised_now_has_no_vega(heston):
    assert not heston.quote_sensitivities(p.American(200, 1.0, "put")).any()


def test_a_short_tape_gives_the_same_vegas(heston, vegas, monkeypatch):
    monkeypatch.setattr(induction, "TAPE_VALUES", 1)
    np.testing.assert_allclose(heston.quote_sensitivities(PRODUCTS[8]), vegas[8], atol=1e-10)


@pytest.mark.parametrize(
    ("payoff", "times", "twin"),
    [
        (lambda s: np.maximum(s.mean(1) - 100, 0), np.arange(1, 7) / 6, p.Asian(100, 1.0, fixings=6)),
        (lambda s: 1.0 * (s[:, 0] > 110), [1.0], p.Digital(110, 1.0)),
    ],
)
def test_vegas_from_paths_are_right_within_their_noise(heston, payoff, times, twin):
    noisy = heston.quote_sensitivities(p.PathPayoff(payoff, times), n_paths=2**15, resolution=4)
    exact = heston.quote_sensitivities(twin)
    assert exact.attrs["std_error"] == 0
    assert (noisy - exact).abs().max() < 4 * noisy.attrs["std_error"]
    assert noisy.sum() == pytest.approx(exact.sum(), rel=0.03)


AWAY_FROM_EXPIRIES = [
    *(p.European(strike, t) for t in (0.375, 0.75, 2.5, 4.0) for strike in (90, 103)),
    *(p.Digital(97, t) for t in (0.04, 0.375, 0.75, 2.5)),
    p.American(105, 0.75, "put"),
    p.Barrier(100, 2.5, barrier=80, barrier_type="down-and-out"),
]


@pytest.mark.slow
def test_vegas_away_from_the_expiries_agree_with_bump_and_refit(heston):
    """Every quote of the last two expiries, and the money of each earlier one, is bumped to both sides."""
    quotes = heston_quotes()
    rows = [8, 23, 38, *range(45, 75)]
    vegas = np.array([heston.quote_sensitivities(product) for product in AWAY_FROM_EXPIRIES])

    def refitted(bump):
        refit = MartingaleSinkhornCalibrator(spot=100).fit(
            quotes.assign(implied_vol=quotes.implied_vol + bump)
        )
        return values(refit, AWAY_FROM_EXPIRIES)

    bumps = BUMP * np.eye(len(quotes))[rows]
    slopes = np.transpose([(refitted(bump) - refitted(-bump)) / (2 * BUMP) for bump in bumps])
    np.testing.assert_array_less(np.abs(slopes - vegas[:, rows]).max(1) / np.abs(vegas).max(1), 0.02)


def test_a_books_vegas_are_the_sum_of_its_trades(heston, vegas):
    on_paths = p.PathPayoff(lambda paths: np.maximum(paths[:, 0] - 100, 0), [0.5])
    book = p.Book({"put": (-3, PRODUCTS[3]), "asian": (2, PRODUCTS[8]), "paths": (4, on_paths)})
    noisy = heston.quote_sensitivities(on_paths, n_paths=4096)
    total = heston.quote_sensitivities(book, n_paths=4096)
    np.testing.assert_allclose(total, -3 * vegas[3] + 2 * vegas[8] + 4 * noisy, atol=1e-6)
    assert total.attrs["std_error"] == pytest.approx(4 * noisy.attrs["std_error"])


def test_buckets_sum_the_quotes_within_them(heston, vegas):
    quotes = heston_quotes()
    expiry = pd.cut(quotes.maturity, [0, 0.5, 1.0, np.inf])
    moneyness = pd.cut(quotes.strike / quotes.forward, [0, 0.9, 1.1, np.inf])
    expected = pd.Series(vegas[12]).groupby([expiry, moneyness], observed=False).sum()
    both = heston.quote_sensitivities(PRODUCTS[12], expiry_buckets=[0.5, 1], moneyness_buckets=[0.9, 1.1])
    np.testing.assert_allclose(both, expected)
    assert list(both.index) == list(expected.index)
    by_expiry = heston.quote_sensitivities(PRODUCTS[12], expiry_buckets=[0.5, 1])
    np.testing.assert_allclose(by_expiry, both.unstack().sum(axis=1))
    assert by_expiry.sum() == pytest.approx(heston.risk(PRODUCTS[12]).vega.iloc[0], rel=0.01)
