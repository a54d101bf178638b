"""One index gives a universe its rates."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from mmotvol import MartingaleSinkhornCalibrator, QuoteError, calibrate_many, load, read_quotes
from mmotvol.cli import main
from mmotvol.market.synthetic import sample_chain_path

QUOTES = pd.DataFrame({"maturity": 0.6, "strike": [45.0, 50.0, 55.0], "implied_vol": 0.3, "spot": 50.0})
pytestmark = pytest.mark.filterwarnings("ignore:Vols and a spot do not give the forward")
TIMES = np.array([0.01, 0.3, 0.6, 1.5])


@pytest.fixture(scope="module")
def index():
    return MartingaleSinkhornCalibrator().fit(read_quotes(sample_chain_path()))


def assert_has_rates_of(index, model):
    assert_allclose(model.curves_.discount(TIMES), index.curves_.discount(TIMES), rtol=1e-12)


def test_a_share_takes_the_rates_and_not_the_yield(index):
    for rate in index, index.curves_:
        model = MartingaleSinkhornCalibrator(rate=rate).fit(QUOTES)
        assert_has_rates_of(index, model)
        assert model.curves_.forward(0.6) == pytest.approx(50 / index.curves_.discount(0.6))


def test_the_rates_survive_a_clone_a_pickle_and_a_file(index, tmp_path):
    model = MartingaleSinkhornCalibrator(rate=index).fit(QUOTES)
    model.save(tmp_path / "share.mmot")
    for twin in clone(model), pickle.loads(pickle.dumps(model)), load(tmp_path / "share.mmot"):
        assert_has_rates_of(index, twin.fit(QUOTES))
    assert len(pickle.dumps(model)) < len(pickle.dumps(index))


def test_a_batch_shares_them(index):
    outcomes = calibrate_many({"a": QUOTES, "b": QUOTES}, MartingaleSinkhornCalibrator(rate=index))
    for outcome in outcomes.values():
        assert_has_rates_of(index, outcome.model)


def test_a_model_without_rates_is_refused():
    with pytest.raises(QuoteError, match="not fitted yet"):
        MartingaleSinkhornCalibrator(rate=MartingaleSinkhornCalibrator()).fit(QUOTES)
    with pytest.raises(QuoteError, match="own rate was assumed"):
        MartingaleSinkhornCalibrator(rate=MartingaleSinkhornCalibrator().fit(QUOTES)).fit(QUOTES)


@pytest.fixture
def folder(index, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    index.save("index.mmot")
    for name in "a.csv", "b.csv":
        QUOTES.to_csv(name, index=False)


@pytest.mark.usefixtures("folder")
def test_the_command_line_takes_the_indexs_file(index, capsys):
    assert main(["check", "a.csv", "--rate", "index.mmot"]) == 0
    assert f"{-np.log(index.curves_.discount(0.6)) / 0.6:.2%}" in capsys.readouterr().out
    assert main(["fit", "a.csv", "--rate", "index.mmot", "-o", "a.mmot"]) == 0
    assert main(["fit", "a.csv", "b.csv", "--rate", "index.mmot", "-o", "models"]) == 0
    for path in "a.mmot", next(Path("models").glob("b*.mmot")):
        assert_has_rates_of(index, load(path))


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize(
    "line",
    ["a.csv --rate index.mmot -o index.mmot", "a.csv b.csv --rate index.mmot -o .", "a.csv --rate no.mmot"],
)
def test_the_indexs_file_must_exist_and_is_never_overwritten(index, line, capsys):
    assert main(["fit", *line.split()]) != 0
    assert ".mmot" in capsys.readouterr().err
    assert load("index.mmot").curves_.spot == index.curves_.spot
