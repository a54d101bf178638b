"""A joint fit in a model file, in a pickle, in its report and on the command line."""

import copy
import dataclasses
import json
import pickle
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmotvol
from mmotvol import reporting
from mmotvol.cli import main
from mmotvol.storage.records import OPTIONAL_FIT_FIELDS
from mmotvol.vix.records import _FIELDS

FIXTURES = Path(__file__).parents[1] / "fixtures"
findings = runpy.run_path(str(FIXTURES / "make_vix.py"))["findings"]


def test_every_field_is_stored():
    for kind, stored in _FIELDS.items():
        assert {field.name for field in dataclasses.fields(kind)} - set(OPTIONAL_FIT_FIELDS) == set(stored)


@pytest.mark.parametrize("route", ["file", "pickle"])
def test_it_comes_back_whole(joint, tmp_path, route):
    joint.save(tmp_path / "joint.mmot")
    back = mmotvol.load(tmp_path / "joint.mmot") if route == "file" else pickle.loads(pickle.dumps(joint))
    assert repr(back) == repr(joint)
    for table in "report_", "vix_report_", "vix_futures_", "history_":
        pd.testing.assert_frame_equal(getattr(back, table), getattr(joint, table))
    ours, theirs = (each.sample_paths(100, random_state=0, return_vix=True) for each in (back, joint))
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("suffix", [".mmot", ".pickle"])
def test_the_fixture_opens(suffix):
    path = FIXTURES / f"vix_v5{suffix}"
    model = mmotvol.load(path) if suffix == ".mmot" else pickle.loads(path.read_bytes())
    expected = json.loads(path.with_suffix(".json").read_text())
    for name, found in findings(model).items():
        assert_allclose(found, expected[name], rtol=1e-8)


@pytest.mark.parametrize("part", ["chain", "basis"])
def test_arrays_out_of_range_are_refused(tmp_path, part):
    model = copy.copy(mmotvol.load(FIXTURES / "vix_v5.mmot"))
    own = model._fit.model
    if part == "chain":
        own.chain._targets[1][0, 0] = len(own.chain.nodes[-1])
    else:
        own.vix_expiries[0] = 0.15
    model.save(tmp_path / "damaged.mmot")
    with pytest.raises(ValueError, match=f"damaged.*its {part}"):
        mmotvol.load(tmp_path / "damaged.mmot")


def test_the_plots_draw_the_model_through_the_quotes(joint):
    smile = reporting.plot_vix_smiles(joint, maturities="2024-02-14")
    line, _, circles, _ = smile.lines
    assert_allclose(line.get_xydata(), circles.get_xydata(), atol=0.5)
    futures = reporting.plot_vix_futures(joint)
    assert_allclose(futures.lines[1].get_xydata(), np.c_[[30, 58], joint.vix_futures_.market])
    plt.close("all")
    with pytest.raises(ValueError, match="among the VIX expiries: 30d, 58d"):
        reporting.plot_vix_smiles(joint, maturities=0.5)
    with pytest.raises(TypeError, match="Only a JointVixCalibrator"):
        reporting.plot_vix_futures(joint.calibrator_)


@pytest.fixture
def files(index_quotes, vix_quotes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    index_quotes.to_csv("spx.csv", index=False)
    vix_quotes.to_csv("vix.csv", index=False)


@pytest.mark.slow
def test_the_command_fits_reports_and_prices(files, joint, capsys):
    outputs = ["-o", "joint.mmot", "--report", "joint.html", "--rows", "rows.csv"]
    assert (
        main(
            [
                "fit",
                "spx.csv",
                "--vix",
                "vix.csv",
                "--valuation-date=2024-01-15",
                "--clock=calendar",
                "--json",
                *outputs,
            ]
        )
        == 0
    )
    result = json.loads(capsys.readouterr().out)
    assert (result["vix_used"], result["vix_missed"], result["warnings"]) == (30, 0, [])
    assert_allclose([each["basis"] for each in result["vix_futures"]], joint.vix_futures_.basis, atol=1e-3)
    assert pd.read_csv("rows.csv").underlying.value_counts().to_dict() == {"SPX": 60, "VIX": 45}
    page = Path("joint.html").read_text(encoding="utf-8")
    for shown in "Smile at 90d", "VIX smile at 58d", "VIX futures", "VIX rows set aside (15)":
        assert shown in page

    call = ["--strike", "21", "--maturity", "2024-02-14", "--term", "underlying=VIX", "--json"]
    assert main(["price", "joint.mmot", *call]) == 0
    (expected,) = joint.predict_vix({"expiry": ["2024-02-14"], "strike": [21]})
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["vix.csv", "--vix", "spx.csv"], "a volatility index"),
        (["spx.csv", "--vix", "vix.csv", "--mixing", "1"], "takes no --factor or --mixing"),
        (["spx.csv", "vix.csv", "--vix", "vix.csv"], "goes with one file"),
        (["spx.csv", "--vix", "vix.csv", "--rows", "vix.csv", "--force"], "vix.csv"),
    ],
)
def test_the_command_refuses(files, capsys, arguments, cause):
    before = Path("vix.csv").read_bytes()
    assert main(["fit", *arguments]) != 0
    assert cause in capsys.readouterr().err
    assert Path("vix.csv").read_bytes() == before
