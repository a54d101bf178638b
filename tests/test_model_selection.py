import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV

from mmotvol.market.errors import QuoteError
from mmotvol.market.synthetic import ssvi_quotes
from mmotvol.model_selection import StrikeKFold


def both_sides(layout):
    quotes = pd.concat([ssvi_quotes().assign(option_type=side) for side in ("call", "put")])
    quotes = quotes.sample(frac=1, random_state=0)
    expiry = pd.Timestamp("2024-01-02") + pd.to_timedelta((quotes.maturity * 365).round(), unit="D")
    if layout == "yfinance":
        parts = zip(expiry, quotes.option_type.str.upper(), quotes.strike * 1000, strict=True)
        symbols = [f"SPXW{day:%y%m%d}{side[0]}{strike:08.0f}" for day, side, strike in parts]
        return quotes, quotes[["strike"]].assign(contractSymbol=symbols, bid=1.0, ask=2.0)
    return quotes, quotes if layout == "maturity" else quotes.drop(columns="maturity").assign(expiry=expiry)


@pytest.mark.parametrize("layout", ["maturity", "expiry", "yfinance"])
@pytest.mark.parametrize("shuffle", [{}, {"shuffle": True, "random_state": 1}])
def test_each_interior_strike_is_held_out_once_with_its_call_and_put(layout, shuffle):
    quotes, given = both_sides(layout)
    keys = pd.MultiIndex.from_frame(quotes[["maturity", "strike"]])
    held_out = np.zeros(len(quotes))
    for train, test in StrikeKFold(4, **shuffle).split(given):
        assert sorted([*train, *test]) == list(range(len(quotes)))
        assert not set(keys[train]) & set(keys[test])
        assert quotes.maturity.iloc[test].nunique() == 5
        held_out[test] += 1
    strikes = quotes.groupby("maturity").strike
    edge = (quotes.strike == strikes.transform("min")) | (quotes.strike == strikes.transform("max"))
    assert list(held_out) == list(1 - edge)


def test_a_seed_fixes_the_shuffle():
    def first_fold(seed):
        return list(next(StrikeKFold(shuffle=True, random_state=seed).split(ssvi_quotes()))[1])

    assert first_fold(0) == first_fold(0) != first_fold(1)


class PolynomialSmile(BaseEstimator):
    def __init__(self, degree=0):
        self.degree = degree

    def fit(self, quotes, y=None):
        self.coefficients_ = np.polyfit(quotes.strike, quotes.implied_vol, self.degree)
        return self

    def score(self, quotes, y=None):
        return -np.abs(np.polyval(self.coefficients_, quotes.strike) - quotes.implied_vol).mean()


def test_it_drives_a_grid_search():
    search = GridSearchCV(PolynomialSmile(), {"degree": [0, 2, 1]}, cv=StrikeKFold(3))
    assert search.fit(ssvi_quotes().query("maturity == 1")).best_params_ == {"degree": 2}


def test_impossible_splits_are_refused():
    with pytest.raises(ValueError, match="n_splits"):
        StrikeKFold(1)
    with pytest.raises(QuoteError, match="2 interior strikes"):
        next(StrikeKFold(3).split(ssvi_quotes().head(4)))
