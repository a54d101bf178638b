"""What a joint model accepts, and the causes that its errors name."""

import copy

import numpy as np
import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator, MultiAssetModel, StochasticLocalVolCalibrator
from mmotvol import products as p

MATRIX = np.array([[1, 0.2, 0.5], [0.2, 1, 0.7], [0.5, 0.7, 1]])
TABLE = pd.DataFrame(MATRIX, list("ABC"), list("ABC"))


@pytest.fixture
def models(flat):
    return dict.fromkeys("ABC", flat(0.3))


def with_pair(value, row=0, column=1, both=True):
    matrix = MATRIX.copy()
    matrix[row, column] = value
    if both:
        matrix[column, row] = value
    return matrix


@pytest.mark.parametrize(
    "correlation",
    [
        MATRIX.tolist(),
        TABLE.loc[["C", "A", "B"], ["B", "C", "A"]],
        TABLE.reset_index(drop=True),
        TABLE.assign(D="?"),
    ],
)
def test_a_matrix_is_read_in_the_models_order(models, correlation):
    pd.testing.assert_frame_equal(MultiAssetModel(models, correlation).correlation, TABLE)


@pytest.mark.parametrize("decimals", [2, 3, 8])
@pytest.mark.parametrize("seed", range(5))
def test_a_singular_matrix_that_was_rounded_is_mended(flat, decimals, seed):
    rounded = np.corrcoef(np.random.default_rng(seed).normal(size=(30, 8))).round(decimals)
    assert np.linalg.eigvalsh(rounded)[0] < 0
    mended = MultiAssetModel(dict.fromkeys(range(30), flat(0.3)), rounded).correlation.to_numpy()
    assert np.linalg.eigvalsh(mended)[0] > -1e-10
    assert (np.diag(mended) == 1).all()
    assert mended == pytest.approx(rounded, abs=2 * 10.0**-decimals)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (70, "such as 0.7 for 70%"),
        (np.nan, "from -1 to 1"),
        (-0.6, "not positive semi-definite"),
        ("high", "must be a number, or a matrix"),
        (None, "must be a number, or a matrix"),
        (np.eye(2), r"shape \(2, 2\), but there are 3"),
        (with_pair(np.nan), "'A' with 'B' is nan"),
        (with_pair(1.2), "'A' with 'B' is 1.2, not from -1 to 1"),
        (with_pair(0.6, both=False), "other way round"),
        (0.04 * MATRIX, "no covariances"),
        (with_pair(-0.4), r"least eigenvalue is -0.0.*\['A', 'B', 'C'\]"),
        (TABLE.drop(columns="B"), "no column 'B'"),
        (TABLE.set_axis(["A", "B", "B"]), "more than one row 'B'"),
    ],
)
def test_what_is_no_correlation_is_refused(models, correlation, message):
    with pytest.raises(ValueError, match=message):
        MultiAssetModel(models, correlation)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quanto": {"D": (0.1, 0.2)}}, "quanto has the name 'D'"),
        ({"quanto": {"A": 0.1}}, "must have \\(fx_vol, correlation\\)"),
        ({"quanto": {"A": (10, 0.2)}}, "must have decimals"),
        ({"quanto": {"A": (0.1, 30)}}, "must have decimals"),
        ({"rate": 5}, "such as 0.05 for 5%"),
    ],
)
def test_a_wrong_option_is_named(models, options, message):
    with pytest.raises(ValueError, match=message):
        MultiAssetModel(models, 0.5, **options)


def test_each_member_must_be_a_fitted_local_vol(flat):
    with pytest.raises(TypeError, match="dict of fitted models"):
        MultiAssetModel([flat(0.3)], 1)
    with pytest.raises(ValueError, match="model of 'B' is not fitted"):
        MultiAssetModel({"A": flat(0.3), "B": MartingaleSinkhornCalibrator()}, 0.5)
    with pytest.raises(TypeError, match="pass its calibrator_"):
        MultiAssetModel({"A": StochasticLocalVolCalibrator()}, 1)


@pytest.mark.parametrize(("date", "words"), [("2026-03-03", "2026-03-03"), (None, "not given")])
def test_the_members_must_be_of_one_day(flat, date, words):
    models = {
        "A": flat(0.3, valuation_date="2026-03-02", clock="calendar"),
        "B": flat(0.3, valuation_date=date),
    }
    with pytest.raises(ValueError, match=f"'A' is 2026-03-02, but that of 'B' is {words}"):
        MultiAssetModel(models, 0.5)


def test_a_later_fit_of_a_member_leaves_the_joint_model_alone(flat):
    member = copy.copy(flat(0.3))
    joint = MultiAssetModel({"A": member}, 1)
    member.fit(pd.DataFrame({"maturity": 1.0, "strike": [90, 100, 110], "implied_vol": 0.1}))
    call = p.European(100, 1.0)
    assert joint.risk(call)["vega_A"].item() == flat(0.3).risk(call)["vega"].item()


@pytest.mark.parametrize(
    ("product", "message"),
    [
        (p.European(100, 1.0), r"does not say which of \['A', 'B', 'C'\]"),
        (p.Autocallable(1.0, coupon=0.02, initial_level=100), "does not say which"),
        (p.TermSheet(lambda trade: trade.pay(trade.fixing(1), 1)), "trade.fixing\\(date, name\\)"),
        (p.TermSheet(lambda trade: trade.pay(trade.fixing(1, "a"), 1)), "no underlying 'a'"),
        (p.European(100, 1.0, underlying="D"), "no underlying 'D'"),
        (p.Autocallable(1.0, coupon=0.02, initial_level={"A": 100, "D": 100}), "no underlying 'D'"),
    ],
)
def test_a_trade_must_name_its_underlyings(models, product, message):
    with pytest.raises(ValueError, match=message):
        MultiAssetModel(models, 0.5).price(product)


def test_one_model_refuses_trades_on_two_underlyings(flat):
    with pytest.raises(ValueError, match="Use a MultiAssetModel"):
        flat(0.3).price(p.Autocallable(1.0, coupon=0.02, initial_level={"A": 100, "B": 100}))
    with pytest.raises(ValueError, match="Use a MultiAssetModel"):
        flat(0.3).risk(p.Book({name: p.European(100, 1.0, underlying=name) for name in "AB"}))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"initial_level": {}}, "is empty"),
        ({"initial_level": {"A": 0}}, "initial_level of 'A' must be above 0"),
        ({"initial_level": {"A": 1}, "underlying": "A"}, "Leave underlying out"),
        ({"underlying": ["A", "B"]}, "must be one name"),
    ],
)
def test_a_notes_names_are_checked(terms, message):
    with pytest.raises(ValueError, match=message):
        p.Autocallable(1.0, coupon=0.02, **terms)


def test_a_product_shows_its_underlying_if_it_has_one():
    assert "underlying" not in repr(p.European(100, 1.0))
    assert repr(p.European(100, 1.0, underlying="A")).endswith("payoff=None, underlying='A')")


def test_too_much_is_refused_before_any_work(models):
    joint = MultiAssetModel(models, 0.5)
    with pytest.raises(ValueError, match="pass the limit of 1,000,000,000 values"):
        joint.sample_paths(10**9, [1.0])
    with pytest.raises(ValueError, match="underlyings has the name 'D'"):
        joint.scenarios(p.European(100, 1.0, underlying="A"), underlyings=["D"])
    with pytest.raises(ValueError, match="steps each pass the limit"):
        MultiAssetModel(dict.fromkeys(range(40), models["A"]), 0.5).sample_paths(
            1, np.arange(1, 15_000) / 1000
        )
