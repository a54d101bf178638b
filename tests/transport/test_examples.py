"""The examples run and reach the answers that they print, and the estimator converges with Sinkhorn."""

import runpy
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.market.synthetic import ssvi_quotes

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("schrodinger_bridge", 1e-6),
        ("classical_transport", 1e-3),
        ("martingale_transport", 1e-6),
        ("semimartingale_transport", 1e-6),
    ],
)
def test_an_example_ends_with_its_known_answer(capsys, name, tolerance):
    runpy.run_path(str(EXAMPLES / f"{name}.py"))
    *_, found, known = (part.split()[-1] for part in capsys.readouterr().out.splitlines()[-1].split(","))
    assert float(found) == pytest.approx(float(known), abs=tolerance)


def test_the_papers_experiment(capsys, tmp_path):
    runpy.run_path(str(EXAMPLES / "paper.py"))["main"](tmp_path)
    status, chain, *_ = capsys.readouterr().out.splitlines()
    assert status.startswith("converged: True")
    assert float(chain.split()[-2]) < 2
    assert len(list(tmp_path.glob("*.png"))) == 3


def test_sinkhorn_at_the_estimators_defaults():
    quotes = ssvi_quotes()
    model = MartingaleSinkhornCalibrator(solver="sinkhorn").fit(quotes)
    assert_allclose(model.predict_implied_vol(quotes), quotes.implied_vol, atol=1e-4)


def test_sinkhorn_on_ten_years_of_index_vols(market_data):
    """Its far calls add up to a forward, which stalls a price block that cannot hold one."""
    quotes = pd.read_csv(market_data / "tables" / "kahale_spx_1995-10.csv")
    model = MartingaleSinkhornCalibrator(solver="sinkhorn", max_iter=500).fit(quotes)
    assert_allclose(model.predict_implied_vol(quotes), quotes.implied_vol, atol=1e-4)
