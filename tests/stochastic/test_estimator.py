"""A stochastic-local vol in batches, plots and the command line."""

import copy
import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from mmotvol import StochasticLocalVolCalibrator, calibrate_many, reporting
from mmotvol.cli import main
from mmotvol.products import Barrier

OPTIONS = pd.DataFrame({"maturity": [0.1, 0.17, 0.6], "strike": [95.0, 100.0, 110.0]})
BARRIER = Barrier(100, 0.25, barrier=110, barrier_type="up-and-out")
FACTOR_FLAG = "heston:v0=0.04,kappa=1.5,theta=0.05,sigma=0.6,rho=-0.7"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_batch_resumes_only_with_the_same_factor(small, few_quotes):
    def outcome(estimator):
        return calibrate_many({"day": few_quotes}, estimator, folder="models")["day"]

    first = outcome(small)
    assert_array_equal(first.model.predict(OPTIONS), small.predict(OPTIONS))
    assert outcome(clone(small).set_params(verbose=True)).resumed
    assert not outcome(clone(small).set_params(mixing=0.4)).resumed
    assert not outcome(
        clone(small).set_params(mixing=0.4, factor=dataclasses.replace(small.factor, rho=0))
    ).resumed
    assert not outcome(small.calibrator).resumed
    with pytest.raises(ValueError, match="mixing"):
        outcome(clone(small).set_params(mixing=9))


def test_a_warm_calibrator_is_the_start_of_every_chain(small, few_quotes):
    warm = copy.copy(small.calibrator_).set_params(warm_start=True)
    estimator = StochasticLocalVolCalibrator(small.factor, calibrator=warm)
    fitted = calibrate_many([few_quotes], estimator)[0].model
    assert fitted.calibrator_.n_iter_ < small.calibrator_.n_iter_
    assert warm.chain_ is small.calibrator_.chain_


def test_the_leverage_is_drawn_and_a_local_vol_has_none(model):
    ax = reporting.plot_leverage(model, Figure().add_subplot())
    assert np.ma.median(ax.collections[0].get_array()) == pytest.approx(1, abs=0.03)
    with pytest.raises(TypeError, match="plot_local_vol"):
        reporting.plot_leverage(model.calibrator_, ax)


def test_the_factor_keeps_the_skew_that_the_local_vol_loses(model):
    ax = reporting.plot_forward_smiles(model, Figure().add_subplot(), start=0.75, tenor=0.25)
    vols = {line.get_label(): np.interp([0.9, 1.05], *line.get_data()) for line in ax.lines}
    today = model.predict_implied_vol(
        {"maturity": [0.25] * 2, "strike": model.curves_.forward(0.25) * np.r_[0.9, 1.05]}
    )
    assert_allclose(vols["Starting today"], 100 * today, atol=0.02)
    assert -np.diff(vols["Stochastic-local vol"]) > -1.5 * np.diff(vols["Local vol"]) > 0


def test_the_report_and_the_notebook_name_the_factor(small):
    reporting.write_report(small, "report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "Forward smiles" in page
    for html in page, small._repr_mimebundle_()["text/html"]:
        assert "Heston (v0 0.04, kappa 1.5, theta 0.05, sigma 0.6, rho -0.7); mixing 0.5" in html


@pytest.fixture
def run(few_quotes, capsys):
    few_quotes.to_csv("quotes.csv", index=False)

    def run(line, code=0):
        assert main([*line.split(), "--json"]) == code
        return json.loads(capsys.readouterr().out)

    return run


def test_the_command_line_fits_prices_and_gives_risk(run, small):
    market = "--spot 100 --valuation-date 2024-01-02"
    fitted = run(f"fit quotes.csv -o slv.mmot {market} --factor {FACTOR_FLAG} --mixing 0.5")
    assert (fitted["factor"], fitted["mixing"], fitted["missed"]) == ("heston", 0.5, 0)
    terms = "--strike 100 --maturity 0.25 --term barrier=110 --term barrier_type=up-and-out"
    assert run(f"price slv.mmot --product barrier {terms}")["value"] == pytest.approx(
        small.price(BARRIER).value
    )

    Path("book.csv").write_text("name,quantity,product,strike,maturity\ncall,2,european,100,0.2\n")
    risk = run("risk slv.mmot book.csv --report risk.html")
    assert risk["total"]["delta"] == pytest.approx(1.1, abs=0.05)
    assert "no vega buckets" in risk["warnings"][0]
    run("paths slv.mmot -n 5 --times 0.05,0.2 --seed 0 -o paths.npy")
    assert_allclose(np.load("paths.npy"), small.sample_paths(5, [0.05, 0.2], random_state=0), rtol=1e-6)

    again = run(f"fit quotes.csv -o models/ {market} --factor heston --warm-start slv.mmot")
    assert again["chains"][0]["factor_parameters"]["rho"] == pytest.approx(-0.7, abs=0.02)
    assert "factor" not in run(f"fit quotes.csv {market} --warm-start slv.mmot")


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("sabr", "heston or bergomi"),
        ("bergomi", "bergomi:v0=X,kappa=X,sigma=X,rho=X"),
        ("heston:v0=0.04", "needs just these"),
        ("heston:v0", "joined by '='"),
        ("heston:v0=1,v0=2", "twice"),
        (FACTOR_FLAG.replace("-0.7", "-70"), "rho must be"),
    ],
)
def test_a_bad_factor_is_a_usage_error(run, flag, cause):
    assert cause in run(f"fit quotes.csv --factor {flag}", code=2)["error"]
