import runpy
from pathlib import Path

import numpy as np
import pandas as pd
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


@pytest.mark.slow
def test_the_overnight_runs_book_is_hedged_and_explained(tmp_path):
    runpy.run_path(EXAMPLES / "overnight.py")["main"](out=tmp_path)
    days = [pd.read_csv(path) for path in sorted(tmp_path.glob("profit_*.csv"))]
    assert [len(day) for day in days] == [5, 5, 5]
    assert abs(days[0].delta.sum()) < 0.01 * days[0].delta.abs().sum()
    profits = pd.concat(days)
    assert profits.unexplained.abs().sum() < 0.1 * profits.total.abs().sum()
    assert len(list(tmp_path.glob("*.html"))) == 6


@pytest.mark.slow
def test_mixing_raises_both_exotics_and_meets_a_one_touch(tmp_path):
    main = runpy.run_path(EXAMPLES / "mixing.py")["main"]
    prices, mixing = main(picture=tmp_path / "mixing.png")
    assert (prices.iloc[:, :2].diff().dropna() > 0).all(axis=None)
    one_touch = prices.iloc[:, -1]
    assert np.interp(mixing, prices.index, one_touch) == pytest.approx(
        one_touch.iloc[[0, -1]].mean(), abs=0.05
    )
    assert (tmp_path / "mixing.png").stat().st_size > 0


@pytest.mark.slow
def test_both_models_lie_between_the_bounds(tmp_path):
    prices = runpy.run_path(EXAMPLES / "bounds.py")["main"](picture=tmp_path / "bounds.png")
    assert prices.idxmin(axis=1).eq("lower bound").all()
    assert prices.idxmax(axis=1).eq("upper bound").all()
    assert (tmp_path / "bounds.png").stat().st_size > 0


@pytest.mark.slow
def test_three_term_sheets_are_fair_and_short_of_vol():
    table = runpy.run_path(EXAMPLES / "term_sheets.py")["main"](n_paths=2**12)
    np.testing.assert_allclose(table["value"], [100, 100, 0], atol=0.05)
    assert (table["per vol point"] < 0).all()
    assert 0.5 < table["life"]["callable_note"] < 2
    assert table["life"]["range_accrual"] == pytest.approx(1)


@pytest.mark.filterwarnings("error")
def test_a_sold_worst_of_is_hedged_by_selling_puts(tmp_path):
    example = runpy.run_path(EXAMPLES / "worst_of.py")
    coupon, hedges, left = example["main"](example["made_up_files"](tmp_path))
    assert 0.01 < coupon < 0.04
    assert (hedges["puts"] < 0).all()
    assert left.filter(like="vega").to_numpy() == pytest.approx(0, abs=1e-6)
    assert left["correlation"] < 0
