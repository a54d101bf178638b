"""The examples run and reach the answers that they print."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("schrodinger_bridge", 1e-6),
        ("classical_transport", 1e-3),
        ("martingale_transport", 1e-6),
        pytest.param("semimartingale_transport", 1e-6, marks=pytest.mark.slow),
    ],
)
def test_an_example_ends_with_its_known_answer(capsys, name, tolerance):
    runpy.run_path(str(EXAMPLES / f"{name}.py"))
    *_, found, known = (part.split()[-1] for part in capsys.readouterr().out.splitlines()[-1].split(","))
    assert float(found) == pytest.approx(float(known), abs=tolerance)


@pytest.mark.slow
def test_the_papers_experiment(capsys, tmp_path):
    runpy.run_path(str(EXAMPLES / "paper.py"))["main"](tmp_path)
    status, chain, *_ = capsys.readouterr().out.splitlines()
    assert status.startswith("converged: True")
    assert float(chain.split()[-2]) < 2
    assert len(list(tmp_path.glob("*.png"))) == 3
