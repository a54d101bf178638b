"""A local correlation that gives a basket its index's smile."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, MultiAssetModel
from mmotvol import products as p
from mmotvol.market.black import implied_std
from mmotvol.multiasset.local_correlation import Blender
from mmotvol.reporting import plot_index_fit

pytestmark = pytest.mark.filterwarnings("error::mmotvol.MissedQuotesWarning")
SCORES = np.linspace(-2, 1.5, 8)
WEIGHTS = {"A": 1, "B": 4, "C": 1}


def index_of(vol, skew=0.0, **market):
    rows = [(t, 1000 * np.exp(z * vol * t**0.5), vol - skew * z) for t in (0.25, 0.5, 1.0) for z in SCORES]
    quotes = pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])
    return MartingaleSinkhornCalibrator(spot=1000, **{"rate": 0.0, "dividend_yield": 0.0} | market).fit(
        quotes
    )


def vols_of(spots, moneyness, t):
    k = np.log(np.asarray(moneyness))
    prices = np.maximum(np.where(k >= 0, 1, -1) * (spots[:, None] / spots.mean() - np.exp(k)), 0).mean(0)
    return implied_std(k, prices) / t**0.5


@pytest.fixture(scope="module")
def given(flat):
    paying = flat(0.3, spot=50.0, dividends=((0.4, 2.0),))
    return MultiAssetModel({"A": flat(0.3), "B": paying, "C": flat(0.2, dividend_yield=0.02)}, 0.4)


@pytest.fixture(scope="module")
def fitted(given):
    return given.calibrate_to_index(index_of(0.228, skew=0.008), WEIGHTS)


@pytest.mark.parametrize("seed", range(5))
def test_a_blend_has_the_matrix_that_it_stands_for(seed):
    rng = np.random.default_rng(seed)
    matrix = np.corrcoef(rng.normal(size=(5, 4 + 5 * seed)) + 2 * rng.normal(size=4 + 5 * seed))
    for blend in (-1, -0.3, 0, 0.6, 1):
        for move in (0.0, -0.01) if seed else (0.0,):
            root = Blender(matrix).shocks(np.eye(5), np.full(5, float(blend)), move)
            end = np.ones((5, 5)) if blend > 0 else np.eye(5)
            truth = (1 - abs(blend)) * matrix + abs(blend) * end + move * (1 - np.eye(5))
            assert root @ root.T == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize("start", [-0.3, 0.2, 0.95])
def test_the_correlation_that_made_an_index_is_found_from_any_start(flat, start):
    """The index's quotes are those of a lognormal pair at 0.6, by quadrature."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(201)
    first, second = np.meshgrid(nodes, nodes)
    masses = np.outer(masses, masses) / masses.sum() ** 2
    rows = []
    for t in (0.25, 1.0):
        a, b = 0.3 * t**0.5, 0.2 * t**0.5
        basket = (np.exp(a * first - a * a / 2) + np.exp(b * (0.6 * first + 0.8 * second) - b * b / 2)) / 2
        for k in 0.22 * t**0.5 * SCORES:
            price = np.sum(masses * np.maximum((1 if k >= 0 else -1) * (basket - np.exp(k)), 0))
            rows.append((t, 100 * np.exp(k), float(implied_std(k, price)) / t**0.5))
    quotes = pd.DataFrame(rows, columns=["maturity", "strike", "implied_vol"])
    index = MartingaleSinkhornCalibrator(spot=100, rate=0.0, dividend_yield=0.0).fit(quotes)
    joint = MultiAssetModel({"A": flat(0.3), "B": flat(0.2)}, start).calibrate_to_index(index, 1)
    assert joint.index_fit_["correlation"].to_numpy() == pytest.approx(0.6, abs=0.03)
    assert np.corrcoef(np.log(joint.sample_paths(2**14, [2.0], random_state=0, sobol=True)[:, 0].T))[
        0, 1
    ] == (pytest.approx(0.6, abs=0.02))


@pytest.mark.parametrize("times", [[0.25, 0.5, 1.0], np.arange(1, 253) / 252])
def test_fresh_paths_have_the_indexs_smile_and_the_members_own(fitted, times):
    paths = fitted.sample_paths(2**16, times, random_state=1, sobol=True)
    for t, rows in fitted.index_fit_.groupby("maturity"):
        spots = paths[:, np.abs(np.asarray(times) - t).argmin()]
        vols = vols_of(spots @ list(WEIGHTS.values()), rows["moneyness"], t)
        assert vols == pytest.approx(rows["index_vol"], abs=0.0015)
        assert vols == pytest.approx(rows["basket_vol"], abs=0.0015)
        assert vols_of(spots[:, 0], [0.8, 1, 1.2], t) == pytest.approx(0.3, abs=0.0015)
        assert rows["correlation"].is_monotonic_decreasing


def test_a_note_on_two_members_takes_the_local_correlation(given, fitted):
    def script(trade):
        trade.pay(np.maximum(80 - np.minimum(trade.fixing(1, "A"), trade.fixing(1, "C")), 0), 1)

    paths = fitted.sample_paths(2**17, [1.0], random_state=0, sobol=True)[:, 0]
    truth = np.exp(-0.05) * np.maximum(80 - paths[:, [0, 2]].min(1), 0).mean()
    assert fitted.price(p.TermSheet(script)).value == pytest.approx(truth, abs=0.02)
    assert given.price(p.TermSheet(script)).value > truth + 0.05


def test_the_greeks_under_a_blend_that_is_flat_are_those_of_a_constant_correlation(flat):
    """The index is a lognormal with the variance of such a basket, which is near enough."""
    models = dict.fromkeys("AB", flat(0.2))
    fitted = MultiAssetModel(models, 0.2).calibrate_to_index(index_of(0.2 * 0.8**0.5), 1)
    sheet = p.TermSheet(lambda trade: trade.pay(np.maximum(trade.fixing(1, "A"), trade.fixing(1, "B")), 1))
    found, truth = (
        model.risk(sheet).iloc[0].drop(["rho", "std_error"])
        for model in (fitted, MultiAssetModel(models, 0.6))
    )
    assert found.to_dict() == pytest.approx(truth.to_dict(), rel=0.05)


@pytest.mark.parametrize(
    ("vol", "start", "words", "limit"),
    [(0.35, 0.4, "too high", 1), (0.1, 0.4, "too low", 0), (0.1, -0.2, "too low", -0.2)],
)
def test_an_index_out_of_reach_is_named(given, vol, start, words, limit):
    with pytest.warns(MissedQuotesWarning, match=f"misses 24 of the index's 24 quotes.*{words}"):
        joint = MultiAssetModel(given.models, start).calibrate_to_index(index_of(vol), WEIGHTS, n_paths=4096)
    table = joint.index_fit_
    assert table["note"].str.contains(words).all()
    assert table["clipped"].to_numpy() == pytest.approx(1)
    assert table["correlation"].to_numpy() == pytest.approx(limit)
    ax = plot_index_fit(joint, maturities=[0.25, 1])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["91.2d", "1y", "out of reach"]
    plt.close(ax.figure)


def test_an_expiry_without_a_quote_in_reach_has_no_row(given):
    quotes = pd.DataFrame({"maturity": [0.02, 0.5], "strike": [1100, 1000], "implied_vol": 0.23})
    index = MartingaleSinkhornCalibrator(spot=1000).fit(quotes)
    assert given.calibrate_to_index(index, WEIGHTS, n_paths=1024).index_fit_["maturity"].tolist() == [0.5]


def test_the_given_model_stays_as_it_was(given, fitted):
    assert not hasattr(given, "index_fit_")
    assert fitted.correlation.equals(given.correlation)
    with pytest.raises(ValueError, match="calibrate_to_index returns"):
        plot_index_fit(given)


@pytest.mark.parametrize("weights", [[2, 8, 2], pd.Series({"C": 0.1, "B": 0.4, "A": 0.1})])
def test_weights_count_up_to_a_common_factor(given, fitted, weights):
    again = given.calibrate_to_index(index_of(0.228, skew=0.008), weights)
    pd.testing.assert_frame_equal(again.index_fit_, fitted.index_fit_, atol=1e-6)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, 1], "2 entries, but there are 3"),
        ({"A": 1, "B": 1}, r"lacks \['C'\]"),
        (WEIGHTS | {"D": 1}, "the name 'D'"),
        ([1, -1, 1], "at least 0"),
        ([1, 0, 0], "two underlyings or more"),
    ],
)
def test_wrong_weights_are_refused(given, weights, message):
    with pytest.raises(ValueError, match=message):
        given.calibrate_to_index(index_of(0.2), weights)


def test_the_index_must_be_of_the_same_day(given):
    with pytest.raises(ValueError, match="that of 'the index' is 2026-03-02"):
        given.calibrate_to_index(index_of(0.2, valuation_date="2026-03-02"), 1)
