"""A stochastic-local vol in files and pickles."""

import copy
import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mmotvol import StochasticLocalVolCalibrator, load
from mmotvol.factors import Bergomi
from mmotvol.products import Barrier

OPTIONS = pd.DataFrame({"maturity": [0.1, 0.17, 0.6], "strike": [95.0, 100.0, 110.0]})
BARRIER = Barrier(100, 0.25, barrier=110, barrier_type="up-and-out")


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
