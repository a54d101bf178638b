"""The examples of cross-validation, batches and earnings reach what their docstrings promise."""

import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"

pytestmark = pytest.mark.slow


def test_noisy_quotes_choose_a_softer_penalty(capsys):
    runpy.run_path(str(EXAMPLES / "choose_penalty.py"))
    clean, noisy = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[-2:])
    assert noisy < clean


def test_a_second_run_of_many_chains_fits_nothing(tmp_path, capsys):
    main = runpy.run_path(str(EXAMPLES / "many_chains.py"))["main"]
    main(str(tmp_path))
    first = capsys.readouterr().out
    main(str(tmp_path))
    assert first.count(", fitted") == 4
    assert capsys.readouterr().out == first.replace(", fitted", ", resumed")


def test_the_made_up_announcement_is_found(tmp_path):
    model = runpy.run_path(str(EXAMPLES / "earnings.py"))["main"](picture=tmp_path / "earnings.png")
    assert model.events_.implied_move.item() == pytest.approx(0.06, abs=5e-4)
    assert (tmp_path / "earnings.png").stat().st_size > 0
