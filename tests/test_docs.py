"""The README and the tutorial run as printed, on a sample whose truth is known."""

import contextlib
import importlib.util
import io
import os
import re
import runpy
import subprocess
import sysconfig
import tomllib
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from mmotvol import MartingaleSinkhornCalibrator, read_quotes
from mmotvol.market.synthetic import sample_chain_path

pytestmark = pytest.mark.filterwarnings("error")

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$(?:\n\n```text\n(.*?)^```$)?", re.DOTALL | re.MULTILINE)
"""A block's language and code, and its output if a text block follows at once."""
OLD_SWIG = "ignore:builtin type:DeprecationWarning"
"""As an error, this warning crashes the import of QuantLib 1.38."""
DECIMAL = re.compile(r"(-?\d+\.\d+)")


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def assert_same_output(printed, shown):
    """Another CPU may round the last decimal the other way, and another pandas may pad differently."""
    printed_parts = DECIMAL.split(" ".join(printed.split()))
    shown_parts = DECIMAL.split(" ".join(shown.split()))
    assert printed_parts[::2] == shown_parts[::2], printed
    for actual, expected in zip(printed_parts[1::2], shown_parts[1::2], strict=True):
        last_digit = 10.0 ** -len(expected.partition(".")[2])
        assert float(actual) == pytest.approx(float(expected), abs=1.5 * last_digit), printed


def run_python(code, namespace):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(code, namespace)
    return printed.getvalue()


def run_shell(code):
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    environment = os.environ | {"PATH": path, "PYTHONWARNINGS": f"error,{OLD_SWIG}"}
    done = subprocess.run(["sh", "-ec", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr.lower()
    return done.stdout


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder, and no window for figures."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield tmp_path
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "files"),
    [
        ("README.md", {"sample.mmot", "sample.html"}),
        ("docs/stochastic.md", set()),
        ("docs/bounds.md", set()),
        ("docs/tutorial.md", {"sample.mmot", "fit.png", "checks.png", "vegas.png"}),
    ],
)
def test_the_page_runs_as_printed(page, files, folder):
    namespace = {}
    for language, code, shown in BLOCK.findall(read(page)):
        if language == "python":
            assert_same_output(run_python(code, namespace), shown)
        elif re.search(r"^mmotvol ", code, re.MULTILINE):
            printed = run_shell(code)
            if shown:
                assert_same_output(printed, shown)
    assert {path.name for path in folder.iterdir()} == files


def test_the_tutorial_shows_the_pictures_that_it_draws():
    page = read("docs/tutorial.md")
    assert re.findall(r'savefig\("(.+?)"', page) == re.findall(r"\(images/tutorial_(.+?)\)", page)


def test_the_diagram_has_the_layers_that_are_enforced():
    contract = tomllib.loads(read("pyproject.toml"))["tool"]["importlinter"]["contracts"][0]
    _, diagram, _ = BLOCK.findall(read("docs/architecture.md"))[0]
    assert re.findall(r"^  (\w+(?: \| \w+)*)  ", diagram, re.MULTILINE) == contract["layers"]


def test_the_modules_and_files_that_guide_a_contributor_exist():
    modules = re.findall(r"`(mmotvol\.[\w.]+)`", read("docs/architecture.md"))
    assert [name for name in modules if importlib.util.find_spec(name) is None] == []
    paths = re.findall(r"`((?:mmotvol|scripts|tests)/[\w./]*)`", read("CONTRIBUTING.md"))
    assert [path for path in paths if not (ROOT / path).exists()] == []


@pytest.fixture(scope="module")
def maker():
    """The names in the script that writes the sample."""
    return runpy.run_path(str(ROOT / "scripts" / "make_sample_chain.py"))


def test_the_sample_is_what_its_script_writes(maker):
    pd.testing.assert_frame_equal(pd.read_csv(sample_chain_path()), maker["sample_chain"]())


def test_the_sample_is_met_and_gives_back_its_true_curves(maker):
    quotes = read_quotes(sample_chain_path())
    model = MartingaleSinkhornCalibrator().fit(quotes)

    assert set(model.report_.status) == {"used", "in the money"}
    assert model.report_.query("status == 'used'").inside_spread.all()
    assert model.local_vol_.inside_spread == 1
    assert model.arbitrage_.empty
    t = np.unique(quotes.maturity)
    forward = maker["SPOT"] * np.exp((maker["RATE"] - maker["DIVIDEND_YIELD"]) * t)
    assert_allclose(model.curves_.forward(t), forward, rtol=2e-4)
    assert_allclose(model.curves_.discount(t), np.exp(-maker["RATE"] * t), rtol=3e-4)
