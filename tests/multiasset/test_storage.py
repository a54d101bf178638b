"""A joint model in a file and in a pickle."""

import json
import pickle
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mmotvol
from mmotvol import products as p

FIXTURES = Path(__file__).parents[1] / "fixtures"
MAKER = runpy.run_path(str(FIXTURES / "make_joint.py"))
needs_pandas_3 = pytest.mark.skipif(pd.__version__ < "3", reason="the pickle holds pandas 3's str dtype")


def opened(path):
    return mmotvol.load(path) if path.suffix == ".mmot" else pickle.loads(path.read_bytes())


@pytest.mark.parametrize("name", ["joint_v5.mmot", pytest.param("joint_v5.pickle", marks=needs_pandas_3)])
def test_a_model_of_an_earlier_release_opens_whole(name):
    """Its value is by Monte Carlo, so it follows the release to within noise."""
    found = MAKER["findings"](opened(FIXTURES / name))
    expected = json.loads((FIXTURES / name).with_suffix(".json").read_text())
    assert found.pop("value") == pytest.approx(expected.pop("value"), abs=0.02)
    np.testing.assert_equal(found, expected)


@pytest.mark.parametrize("suffix", [".mmot", ".pickle"])
@pytest.mark.parametrize("is_fitted", [False, True])
def test_it_comes_back_the_same_to_the_last_bit(flat, tmp_path, suffix, is_fitted):
    joint = opened(FIXTURES / "joint_v5.mmot")
    if not is_fitted:
        rounded = [[1, 0.9, 0.9], [0.9, 1, 0.61], [0.9, 0.61, 1]]
        joint = mmotvol.MultiAssetModel(
            {7203: flat(0.3), "B": flat(0.2), "C": flat(0.2)}, rounded, rate=[(70, 0.01)]
        )
    path = tmp_path / f"joint{suffix}"
    joint.save(path) if suffix == ".mmot" else path.write_bytes(pickle.dumps(joint))
    again = opened(path)
    book = p.Book({"note": MAKER["NOTE"], "call": p.European(100, 1.0, underlying=joint.names[0])})
    assert again.risk(book, n_paths=1024).equals(joint.risk(book, n_paths=1024))
    assert repr(again) == repr(joint)
    for name, model in again.models.items():
        pd.testing.assert_frame_equal(model.report_, joint.models[name].report_)
    if is_fitted:
        pd.testing.assert_frame_equal(again.index_fit_, joint.index_fit_)


@pytest.mark.parametrize(
    ("old", "new"), [('"quanto"', '"other"'), ('"others":[', '"others":[],"lost":['), ("[0.2,-0.6]", "[0.2]")]
)
def test_a_damaged_file_is_refused(tmp_path, old, new):
    with (
        zipfile.ZipFile(FIXTURES / "joint_v5.mmot") as whole,
        zipfile.ZipFile(tmp_path / "a.mmot", "w") as damaged,
    ):
        for name in whole.namelist():
            content = whole.read(name)
            damaged.writestr(
                name, content.replace(old.encode(), new.encode()) if name == "model.json" else content
            )
    with pytest.raises(ValueError, match="is damaged"):
        mmotvol.load(tmp_path / "a.mmot")
