"""What a released main pickled still opens, and today's pickles name no class that may move."""

import copy
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import mmotvol
from mmotvol import MartingaleSinkhornCalibrator, load
from mmotvol._base import pickling
from mmotvol.products import American, TradingDays
from mmotvol.storage import old_names
from mmotvol.transport import Cost, solve_transport

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED = json.loads((FIXTURES / "model_v1.json").read_text())
OPTIONS = pd.DataFrame(EXPECTED["options"])
RELEASES = sorted(FIXTURES.glob("objects_*.pickle"))
WITHOUT_FRAMES = ("objects_74e513a", "objects_state_1")
"""In later pickles, even a fit that was never reported on holds a table."""
needs_pandas_3 = pytest.mark.skipif(
    int(pd.__version__.partition(".")[0]) < 3,
    reason="the pickled estimator's report_ has pandas 3's str dtype, which pandas 2.2 cannot unpickle",
)


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def opened(request):
    """Opens one of the objects of make_pickles.py, by its name there."""
    pickles = pickle.loads(request.param.read_bytes())

    def open_one(name):
        return pickle.loads(pickles[name])

    open_one.is_hedge = "estimator with later slices" in pickles  # Earlier deltas kept the local vol fixed.
    return open_one


@pytest.fixture
def model():
    return load(FIXTURES / "model_v1.mmot")


def assert_saved_alike(pickled, loaded, folder):
    pickled.save(folder / "pickled.mmot")
    loaded.save(folder / "loaded.mmot")
    assert (folder / "pickled.mmot").read_bytes() == (folder / "loaded.mmot").read_bytes()


@needs_pandas_3
def test_a_released_estimator_gives_its_prices_and_paths(opened):
    model = opened("estimator")
    assert type(model) is MartingaleSinkhornCalibrator
    # Another processor rounds the compiled loops differently.
    np.testing.assert_allclose(model.predict(OPTIONS), EXPECTED["prices"], rtol=1e-11)
    np.testing.assert_allclose(model.sample_paths(6, random_state=7), EXPECTED["paths"], rtol=1e-11)
    assert model.report_["status"].tolist() == EXPECTED["status"]


@needs_pandas_3
def test_a_released_estimator_is_whole(opened, model, tmp_path):
    assert_saved_alike(opened("estimator"), model, tmp_path)


@needs_pandas_3
def test_a_released_estimator_keeps_its_trading_clock(tmp_path):
    pickles = pickle.loads((FIXTURES / "objects_state_2.pickle").read_bytes())
    assert_saved_alike(
        pickle.loads(pickles["estimator with a clock"]), load(FIXTURES / "model_v2.mmot"), tmp_path
    )
    assert pickle.loads(pickles["trading days"]) == TradingDays(12)


@needs_pandas_3
def test_a_released_stochastic_estimator_is_whole(tmp_path):
    pickles = pickle.loads((FIXTURES / "objects_with_factors.pickle").read_bytes())
    loaded = load(FIXTURES / "model_v3.mmot")
    assert_saved_alike(pickle.loads(pickles["stochastic estimator"]), loaded, tmp_path)
    assert pickle.loads(pickles["leverage"])(0.3, 95) == loaded.leverage_(0.3, 95)
    assert pickle.loads(pickles["stochastic chain"]).martingale_error < 1e-13


@needs_pandas_3
def test_a_released_estimator_keeps_its_cash_dividends(tmp_path):
    pickles = pickle.loads((FIXTURES / "objects_state_3.pickle").read_bytes())
    assert_saved_alike(
        pickle.loads(pickles["estimator with cash"]), load(FIXTURES / "model_v4.mmot").calibrator_, tmp_path
    )
    assert pickle.loads(pickles["curves with cash"]).dividend_cash.tolist() == [0.5]


@needs_pandas_3
def test_a_released_estimator_keeps_its_later_slices_and_marginal_model(tmp_path):
    pickles = pickle.loads((FIXTURES / "objects_state_4.pickle").read_bytes())
    assert_saved_alike(
        pickle.loads(pickles["estimator with later slices"]), load(FIXTURES / "model_v5.mmot"), tmp_path
    )


@pytest.mark.parametrize(
    "opened",
    [pytest.param(path, marks=() if path.stem in WITHOUT_FRAMES else needs_pandas_3) for path in RELEASES],
    ids=lambda path: path.stem,
    indirect=True,
)
def test_a_released_estimator_that_was_never_saved_reports_and_refits(opened):
    model = opened("fresh fit").model
    assert model.report_["model_vol"].item() == pytest.approx(0.2, abs=1e-6)
    quotes = pd.DataFrame({"maturity": [0.5], "strike": 100.0, "implied_vol": 0.21})
    model.set_params(warm_start=True).fit(quotes)
    assert model.predict_implied_vol(quotes).item() == pytest.approx(0.21, abs=1e-5)


def test_the_parts_of_a_released_estimator_open_alone(opened, model):
    for local_vol in opened("local_vol"), opened("unfitted").reference_vol:
        vols = local_vol(OPTIONS["maturity"], OPTIONS["strike"])
        np.testing.assert_allclose(vols, EXPECTED["local_vols"], rtol=1e-11)
        assert local_vol.max_error == model.local_vol_.max_error
    np.testing.assert_array_equal(opened("chain").smoothing_variance, model.chain_.smoothing_variance)
    assert opened("curves").forward(0.4) == model.curves_.forward(0.4)
    assert opened("product") == American(100, 0.5, "put")
    valuation = model.price(opened("product"), dynamics="sticky_strike" if opened.is_hedge else "local_vol")
    assert opened("valuation").value == pytest.approx(valuation.value, rel=1e-9)
    tolerance = {"rel": 1e-9} if opened.is_hedge else {"abs": 5e-4}
    assert opened("valuation").delta == pytest.approx(valuation.delta, **tolerance)


def test_released_helpers_open(opened):
    assert opened("splitter").get_n_splits() == 3
    assert isinstance(opened("cost"), Cost)
    assert all(each is getattr(mmotvol, each.__name__) for each in opened("names"))
    with pytest.raises(ValueError, match="reference_vol was the function"):
        opened("unsaved function")(0.0, 100.0)


def test_a_released_transport_can_be_solved_again(opened):
    transport = opened("transport")
    again = solve_transport(transport.lattice, marginals=[opened("marginal")])
    assert again.value == pytest.approx(transport.value, rel=1e-9)


@pytest.mark.slow
@needs_pandas_3
def test_a_released_pickle_opens_where_mmotvol_was_not_imported():
    program = "import pickle, sys; print(pickle.loads(pickle.load(sys.stdin.buffer)['estimator']).times_[-1])"
    data = (FIXTURES / "objects_74e513a.pickle").read_bytes()
    result = subprocess.run([sys.executable, "-c", program], input=data, capture_output=True, check=True)
    assert float(result.stdout) == 0.5


def test_no_old_module_hides_a_present_one():
    package = Path(mmotvol.__file__).parent
    assert "mmotvol.stochvol.leverage" in old_names.OLD_MODULES
    for old in old_names.OLD_MODULES:
        home = package.joinpath(*old.split(".")[1:])
        assert not home.with_suffix(".py").exists()
        assert not (home / "__init__.py").exists()


def test_a_pickle_names_only_the_estimator():
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module.partition(".")[0], name))
            return super().find_class(module, name)

    model = MartingaleSinkhornCalibrator(spot=100, n_steps=4).fit(OPTIONS.assign(implied_vol=0.2))
    assert model.local_vol_.max_error < 1e-4
    Recorder(io.BytesIO(pickle.dumps(model))).load()
    assert {name for package, name in named if package == "mmotvol"} == {"MartingaleSinkhornCalibrator"}


def test_a_pickle_keeps_the_findings_and_what_the_user_added(model, monkeypatch, tmp_path):
    model.desk = "exotics"
    joblib.dump(model, tmp_path / "model.joblib")
    monkeypatch.delattr("mmotvol.calibration.result.implied_std")
    for twin in joblib.load(tmp_path / "model.joblib"), copy.deepcopy(model):
        pd.testing.assert_frame_equal(twin.report_, model.report_)
        assert twin.local_vol_.mean_error == model.local_vol_.mean_error
        assert twin.desk == "exotics"
        np.testing.assert_array_equal(twin.predict(OPTIONS), model.predict(OPTIONS))


def test_a_later_state_asks_for_an_upgrade(model, monkeypatch):
    with monkeypatch.context() as later_release:
        later_release.setattr(pickling, "STATE_VERSION", pickling.STATE_VERSION + 1)
        data = pickle.dumps(model)
    with pytest.raises(ValueError, match="upgrade mmotvol"):
        pickle.loads(data)
