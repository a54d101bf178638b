"""The estimator with the solver and the back ends that are not its default."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.market.synthetic import ssvi_quotes

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def test_sinkhorn_at_the_estimators_defaults():
    quotes = ssvi_quotes()
    model = MartingaleSinkhornCalibrator(solver="sinkhorn").fit(quotes)
    assert_allclose(model.predict_implied_vol(quotes), quotes.implied_vol, atol=1e-4)


def test_sinkhorn_on_ten_years_of_index_vols(market_data):
    """Its far calls add up to a forward, which stalls a price block that cannot hold one."""
    quotes = pd.read_csv(market_data / "tables" / "kahale_spx_1995-10.csv")
    model = MartingaleSinkhornCalibrator(solver="sinkhorn", max_iter=500).fit(quotes)
    assert_allclose(model.predict_implied_vol(quotes), quotes.implied_vol, atol=1e-4)
