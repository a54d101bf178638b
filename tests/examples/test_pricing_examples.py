import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_autocallable(tmp_path, capsys):
    runpy.run_path(EXAMPLES / "autocallable.py")["main"](picture=tmp_path / "vegas.png")
    simulated, induced = (line.split() for line in capsys.readouterr().out.splitlines()[:2])
    assert float(simulated[2]) == pytest.approx(float(induced[1]), abs=4 * float(simulated[4]))
    assert (tmp_path / "vegas.png").stat().st_size > 0


@pytest.mark.slow
def test_heston_slv_keeps_the_vanilla_and_moves_the_barrier():
    table = runpy.run_path(EXAMPLES / "quantlib_workflow.py")["main"]()
    call, knock_out = table["model.price"]
    assert [row[0] for row in table.values()] == pytest.approx([call] * len(table), rel=0.01)
    assert table["Heston-SLV"][1] > 1.02 * knock_out
