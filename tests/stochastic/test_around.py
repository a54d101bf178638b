"""A stochastic-local vol in files, pickles, batches, plots and the command line."""

import copy
import dataclasses
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from mmotvol import StochasticLocalVolCalibrator, calibrate_many, load, reporting
from mmotvol.cli import main
from mmotvol.factors import Bergomi
from mmotvol.products import Barrier

OPTIONS = pd.DataFrame({"maturity": [0.1, 0.17, 0.6], "strike": [95.0, 100.0, 110.0]})
BARRIER = Barrier(100, 0.25, barrier=110, barrier_type="up-and-out")
FACTOR_FLAG = "heston:v0=0.04,kappa=1.5,theta=0.05,sigma=0.6,rho=-0.7"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def through_a_file(model):
    model.save("model.mmot")
    return load("model.mmot")


@pytest.mark.parametrize(
    "duplicate", [through_a_file, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))]
)
def test_a_copy_is_whole(small, duplicate):
    twin = duplicate(small)
    assert type(twin) is StochasticLocalVolCalibrator
    assert repr(twin) == repr(small)
    assert_array_equal(twin.predict(OPTIONS), small.predict(OPTIONS))
    assert_array_equal(twin.calibrator_.predict(OPTIONS), small.calibrator_.predict(OPTIONS))
    assert_array_equal(twin.leverage_(0.2, [90, 110]), small.leverage_(0.2, [90, 110]))
    assert twin.leverage_.max_error == small.leverage_.max_error
    assert twin.price(BARRIER) == small.price(BARRIER)
    for times in None, [0.03, 0.2]:
        paths = [each.sample_paths(9, times, random_state=0, return_variance=True) for each in (twin, small)]
        assert_array_equal(*paths)
    pd.testing.assert_frame_equal(twin.report_, small.report_)
    pd.testing.assert_frame_equal(twin.history_, small.history_)


@pytest.mark.parametrize("factor", [None, Bergomi(0.04, 1.0, 1.0, -0.5)])
def test_a_file_keeps_the_parameters_that_were_left_out(factor, few_quotes):
    model = StochasticLocalVolCalibrator(factor).fit(few_quotes)
    twin = through_a_file(model)
    assert twin.get_params() == model.get_params()
    assert twin.factor_ == model.factor_


def test_a_pickle_names_only_public_classes(small):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.update([name] if module.startswith("mmotvol") else [])
            return super().find_class(module, name)

    leverage, chain, _ = Recorder(io.BytesIO(pickle.dumps([small.leverage_, small.chain_, small]))).load()
    estimators = {"StochasticLocalVolCalibrator", "MartingaleSinkhornCalibrator"}
    assert named == estimators | {"Heston", "Leverage", "StochasticChain"}
    assert leverage(0.2, 97) == small.leverage_(0.2, 97)
    assert chain.martingale_error == small.chain_.martingale_error


@pytest.mark.parametrize(
    ("member", "damage"),
    [
        ("chain/_moves/starts", lambda array: array + 10_000),
        ("chain/_moves/kernel_stds", np.zeros_like),
        ("chain/_moves/values", lambda array: array * np.nan),
        ("chain/_layout/edges", lambda array: array + 1),
        ("mean_ratios/table", lambda array: array[:, 1:]),
        ("factor/parameters", np.negative),
    ],
)
def test_arrays_that_the_compiled_loops_could_not_survive_are_refused(small, member, damage):
    small.save("sound.mmot")
    name = f"stochastic/fit/model/{member}.npy"
    with zipfile.ZipFile("sound.mmot") as source, zipfile.ZipFile("bad.mmot", "w") as target:
        np.save(changed := io.BytesIO(), np.ascontiguousarray(damage(np.load(io.BytesIO(source.read(name))))))
        for each in source.namelist():
            target.writestr(each, changed.getvalue() if each == name else source.read(each))
    with pytest.raises(ValueError, match="damaged"):
        load("bad.mmot")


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
