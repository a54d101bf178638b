"""The estimator with the solver and the back ends that are not its default."""

from unittest import mock

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.kernels import get_kernels
from mmotvol.market.synthetic import heston_quotes, ssvi_quotes

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def test_sinkhorn_at_the_estimators_defaults():
    quotes = ssvi_quotes()
    model = MartingaleSinkhornCalibrator(solver="sinkhorn").fit(quotes)
    assert_allclose(model.predict_implied_vol(quotes), quotes.implied_vol, atol=1e-4)


@pytest.mark.slow
def test_sinkhorn_on_ten_years_of_index_vols(market_data):
    """Its far calls add up to a forward, which stalls a price block that cannot hold one."""
    quotes = pd.read_csv(market_data / "tables" / "kahale_spx_1995-10.csv")
    model = MartingaleSinkhornCalibrator(solver="sinkhorn", max_iter=500).fit(quotes)
    assert_allclose(model.predict_implied_vol(quotes), quotes.implied_vol, atol=1e-4)


@pytest.mark.parametrize("backend", ["torch", pytest.param("keops", marks=pytest.mark.slow)])
def test_a_back_end_gives_the_cpus_model(backend, device):
    quotes = heston_quotes(expiries=[0.25, 1.0], strikes=[85, 95, 100, 105, 115])
    elsewhere = pd.DataFrame({"maturity": [0.1, 0.25, 0.6, 1.0], "strike": [97, 90, 120, 70]})
    expected = MartingaleSinkhornCalibrator(n_steps=8, backend="cpu").fit(quotes)

    kernels = type(get_kernels(backend, device))
    with mock.patch.object(
        kernels, "martingale_move", autospec=True, side_effect=kernels.martingale_move
    ) as load:
        model = MartingaleSinkhornCalibrator(n_steps=8, backend=backend, device=device).fit(quotes)
    assert load.called
    assert model.n_iter_ == expected.n_iter_ > 0
    assert_allclose(model.predict(elsewhere), expected.predict(elsewhere), atol=1e-9, rtol=0)
    for ours, cpus in zip(model.chain_.marginals, expected.chain_.marginals, strict=True):
        assert_allclose(ours, cpus, atol=1e-9, rtol=0)
