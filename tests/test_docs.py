"""The manual runs as printed, what it links to or names exists, and its sample has a known truth."""

import contextlib
import doctest
import io
import os
import pkgutil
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
PAGES = sorted(path.relative_to(ROOT).as_posix() for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
WITHOUT_PROGRAM = {
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/api.md",
    "docs/changelog.md",
    "docs/contributing.md",
    "docs/index.md",
}
MANUAL = [page for page in PAGES if page not in WITHOUT_PROGRAM]
FILES_WRITTEN = {
    "README.md": {"sample.mmot", "sample.html"},
    "docs/cli.md": {"sample.mmot", "models"},
    "docs/storage.md": {"ssvi.mmot"},
    "docs/tutorial.md": {"sample.mmot", "fit.png", "checks.png", "vegas.png"},
}


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def prose(page):
    return BLOCK.sub("", read(page))


def find_some(pattern, text):
    """All matches. Without any, a test would check nothing, so it fails."""
    found = re.findall(pattern, text, re.MULTILINE)
    assert found, f"Nothing matches {pattern}"
    return found


def anchors(page):
    """The names that GitHub and the site give to a page's headings."""
    headings = find_some(r"^#+ (.+)$", prose(page))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def assert_same_output(printed, shown):
    """Another CPU may round the last decimal the other way, and another pandas may pad differently."""
    if "..." in shown:  # It stands for a timing.
        assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed
        return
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


def programs(page):
    """The blocks of Python, and those of shell that run the command, each with the output that is shown."""
    return [
        (language, code, shown)
        for language, code, shown in BLOCK.findall(read(page))
        if language == "python" or re.search(r"^mmotvol ", code, re.MULTILINE)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("page", MANUAL)
def test_the_page_runs_as_printed(page, folder):
    assert programs(page)
    namespace = {}
    for language, code, shown in programs(page):
        if language == "python":
            assert_same_output(run_python(code, namespace), shown)
        else:
            printed = run_shell(code)
            if shown:
                assert_same_output(printed, shown)
    assert {path.name for path in folder.iterdir()} == FILES_WRITTEN.get(page, set())


def test_the_readme_lists_every_page_of_the_manual():
    listed = find_some(r"^\| \[.+?\]\((docs/\w+\.md)\) \|", read("README.md"))
    assert {"README.md", *listed} == set(MANUAL)


def test_the_tutorial_shows_the_pictures_that_it_draws():
    page = read("docs/tutorial.md")
    assert find_some(r'savefig\("(.+?)"', page) == find_some(r"\(images/tutorial_(.+?)\)", page)


def test_the_diagram_has_the_layers_that_are_enforced():
    contract = tomllib.loads(read("pyproject.toml"))["tool"]["importlinter"]["contracts"][0]
    (diagram,) = find_some(r"^```text\n([^`]+)```$", read("CONTRIBUTING.md"))
    assert find_some(r"^  (\w+(?: \| \w+)*)  ", diagram) == contract["layers"]


@pytest.mark.parametrize("page", PAGES)
def test_the_links_lead_to_files_and_headings_that_exist(page):
    for path, anchor in find_some(r"\]\(([\w./-]*)(?:#([^)]+))?\)", prose(page)):
        target = (ROOT / page).parent / path if path else ROOT / page
        assert target.exists(), path
        if anchor:
            assert anchor in anchors(target), f"{path}#{anchor}"


def test_the_modules_and_files_that_the_docs_name_exist():
    """The changelog is left out, as it also names what is gone."""
    text = "\n".join(prose(page) for page in PAGES if page != "CHANGELOG.md")
    for name in find_some(r"`(mmotvol(?:\.\w+)+)", text):
        pkgutil.resolve_name(name)
    paths = find_some(r"[` ]((?:benchmarks|examples|mmotvol|scripts|tests)/[\w./]*)[` ]", text)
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
