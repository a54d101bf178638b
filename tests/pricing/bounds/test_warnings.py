"""Products that are not covered, quotes in arbitrage, and a solver that fails."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning, NotFittedError

from mmotvol import MartingaleSinkhornCalibrator, MissedQuotesWarning, products
from mmotvol.pricing.bounds import programme


@pytest.mark.parametrize(
    ("product", "error", "cause"),
    [
        (products.American(100, 1.0), ValueError, "This American depends on the whole path"),
        (products.DoubleNoTouch(90, 110, 1.0), ValueError, "This DoubleNoTouch depends on the whole path"),
        (products.Asian(100, 1.0, fixings=12), ValueError, "This Asian depends on 12 dates"),
        (
            products.PathPayoff(np.sum, times=[0.1, 0.2, 0.3]),
            ValueError,
            "This PathPayoff depends on 3 dates",
        ),
        (products.Book({"call": (1, products.European(100, 1.0))}), TypeError, "A Book has no bounds"),
    ],
)
def test_another_product_is_told_what_is_covered(exact, product, error, cause):
    with pytest.raises(error, match=f"{cause}.* covers a Barrier, a OneTouch, and any payoff"):
        exact.bounds(product)


def test_bad_input_is_named(exact):
    call = products.European(100, 0.5)
    with pytest.raises(NotFittedError):
        MartingaleSinkhornCalibrator().bounds(call)
    with pytest.raises(ValueError, match="tolerance must be above 0"):
        exact.bounds(call, tolerance=0)
    with pytest.raises(ValueError, match=r"returned NaN\. A bound needs it at every spot"):
        exact.bounds(products.European(maturity=0.5, payoff=lambda spot: np.sqrt(spot - 10)))
    noise = np.random.default_rng(0).random
    with pytest.raises(ValueError, match="too rough to bound"):
        exact.bounds(products.European(maturity=0.5, payoff=lambda spot: noise(spot.shape)))


@pytest.mark.parametrize(
    ("paths", "times", "cause"),
    [
        ([[100, 100]], None, "a column for each of the 1 times"),
        ([[100]], [0.4], "lack 0.5"),
        ([[100, 100]], [0.5, 0.4], "rising years"),
        ([[np.nan]], None, "finite spots"),
    ],
)
def test_a_hedge_refuses_paths_that_do_not_fit(exact, paths, times, cause):
    hedge = exact.bounds(products.European(100, 0.5)).upper.hedge
    with pytest.raises(ValueError, match=cause):
        hedge.payoff(paths, times)


def test_quotes_in_arbitrage_give_way_to_the_fit():
    quotes = pd.DataFrame({"maturity": np.repeat([0.5, 0.6], 3), "strike": [90, 100, 110] * 2})
    quotes["implied_vol"] = np.repeat([0.25, 0.2], 3)
    with pytest.warns(ConvergenceWarning):
        model = MartingaleSinkhornCalibrator(spot=100).fit(quotes)
    for product in (products.European(100, 0.5), products.OneTouch(115, 0.6)):
        with pytest.warns(MissedQuotesWarning, match="allow arbitrage, .* each is widened") as caught:
            bounds = model.bounds(product)
        assert [warning.filename for warning in caught] == [__file__]
        assert bounds.lower.value - 1e-9 <= model.price(product).value <= bounds.upper.value + 1e-9
    with pytest.warns(ConvergenceWarning):
        model.set_params(martingale_penalty=1e4).fit(quotes)
    with pytest.raises(ValueError, match="only an exact martingale"):
        model.bounds(product)


def test_if_the_solver_fails_the_bounds_still_hold_and_warn(yielding, monkeypatch):
    monkeypatch.setattr(programme.Programme, "_run", lambda self, settings: False)
    with pytest.warns(ConvergenceWarning, match="holds, but may not be the best") as caught:
        bounds = yielding.bounds(products.ForwardStart(1.0, 1.0, start=0.5, option_type="put"))
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert bounds.lower.value == pytest.approx(0, abs=1e-6)
    assert bounds.upper.value == pytest.approx(yielding.curves_.discount(1.0) * yielding.curves_.forward(0.5))
