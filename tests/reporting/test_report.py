import html
import os
import re
import shutil
import subprocess
import sys

import matplotlib.image
import numpy as np
import pytest
import sklearn

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.reporting import summary, write_report
from mmotvol.reporting.summary import expiry_table, fit_figures, fit_in_words, tenor

ONLY_WHEN_USED = """
import sys, mmotvol, mmotvol.reporting, mmotvol.cli.commands.fit
model = mmotvol.load(sys.argv[1])
model._repr_html_()
assert "matplotlib" not in sys.modules
import matplotlib
matplotlib.use("svg")
before = dict(matplotlib.rcParams)
mmotvol.reporting.write_report(model, sys.argv[2])
assert "matplotlib.pyplot" not in sys.modules and dict(matplotlib.rcParams) == before
assert mmotvol.reporting.plot_smiles(model).figure.number == 1 and matplotlib.get_backend() == "svg"
"""


@pytest.fixture(scope="module")
def page(spreads, markup, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(spreads, path, title=markup + "\udcff", notes=[markup])
    return path


def test_the_page_is_self_contained_and_users_text_stays_text(page, markup):
    text = page.read_text()
    assert "<script" not in text and text.count(html.escape(markup)) == 4
    sources = re.findall(r'(?:src|href)="([^"]*)"', text)
    assert len(sources) == 7 + 2 and all(source.startswith("data:image/png") for source in sources)
    assert "Rows set aside (1)" in text and "crossed" in text


def test_the_page_shows_each_forward_with_its_source(page, spreads):
    section = page.read_text().partition("Forwards and rates")[2].partition("</table>")[0]
    for expiry in spreads.expiries_.itertuples():
        assert f"{expiry.forward:#,.7g}" in section
        assert expiry.forward_source in section


@pytest.mark.slow
def test_a_browser_shows_the_page(page, markup, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        if os.environ.get("MMOTVOL_REQUIRE_BROWSER"):
            pytest.fail("MMOTVOL_REQUIRE_BROWSER is set, but there is no chromium on PATH")
        pytest.skip("no chromium on PATH")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=1200,1400 --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    places = [
        f"--user-data-dir={tmp_path / 'profile'}",
        f"--screenshot={tmp_path / 'shot.png'}",
        page.as_uri(),
    ]
    done = subprocess.run([browser, *flags.split(), *places], capture_output=True, check=True, timeout=180)
    dom = done.stdout.decode()
    assert html.unescape(re.search("<title>(.*)</title>", dom)[1]) == markup + "?"
    assert dom.count("<img ") == 9
    # The style sheet has nothing this colourful: it is the plots, which were decoded and laid out.
    colourful = np.ptp(matplotlib.image.imread(tmp_path / "shot.png")[:, :, :3], axis=2) > 0.25
    assert colourful.mean() > 0.01


@pytest.mark.slow
def test_matplotlib_is_loaded_only_to_draw_and_left_as_it_was(missing, tmp_path):
    missing.save(tmp_path / "model.mmot")
    subprocess.run(
        [sys.executable, "-c", ONLY_WHEN_USED, tmp_path / "model.mmot", tmp_path / "r.html"], check=True
    )
    text = (tmp_path / "r.html").read_text()
    assert "Missed quotes (" in text and "Arbitrage in the quotes (3)" in text


def test_the_figures_agree_with_the_rows(spreads, missing, monkeypatch):
    figures = fit_figures(spreads._fit)
    assert (figures["rows"], figures["used"], figures["set_aside"]) == (14, 13, {"crossed": 1})
    assert figures["inside_spread"] == 1
    monkeypatch.setattr(summary, "fit_figures", lambda fit: figures | {"inside_spread": 0.99999})
    assert fit_in_words(spreads._fit)["Chain"].startswith("99.99% inside")
    table = expiry_table(spreads._fit)
    assert table["used"].tolist() == [6, 7]
    assert table["atm_vol"].tolist() == pytest.approx([0.2, 0.2], abs=0.01)
    misses = (~missing.report_["inside_spread"]).sum()
    assert fit_figures(missing._fit)["missed"] == expiry_table(missing._fit)["missed"].sum() == misses > 0
    assert [tenor(t) for t in (0.25 / 365, 7 / 365, 2.5)] == ["6h", "7d", "2.5y"]


def test_a_notebook_shows_the_parameters_and_the_fit(ssvi):
    unfitted = MartingaleSinkhornCalibrator(device="<b>")._repr_html_()
    assert "Not fitted" in unfitted and "device=&#x27;&lt;b&gt;" in unfitted
    assert ssvi._repr_mimebundle_() == {"text/plain": repr(ssvi), "text/html": ssvi._repr_html_()}
    assert "96 of 96 rows used; 5 expiries, 73d to 1y" in ssvi._repr_html_()
    with sklearn.config_context(display="text"):
        assert list(ssvi._repr_mimebundle_()) == ["text/plain"]
