"""A local vol whose fit gives up says so, wherever the model goes."""

import pickle
import warnings
from pathlib import Path

import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from mmotvol import MartingaleSinkhornCalibrator, load
from mmotvol.localvol import slice_fit
from mmotvol.market.synthetic import ssvi_quotes


def test_a_clean_fit_converges_without_a_word(tmp_path):
    with warnings.catch_warnings(action="error"):
        model = MartingaleSinkhornCalibrator().fit(ssvi_quotes())
    model.save(tmp_path / "model.mmot")
    assert model.local_vol_.converged is True
    assert load(tmp_path / "model.mmot").local_vol_.converged is True


def test_a_fit_that_runs_out_of_iterations_warns_and_remembers(monkeypatch, tmp_path):
    monkeypatch.setattr(slice_fit, "MAX_ITERATIONS", 1)
    with pytest.warns(ConvergenceWarning, match="local_vol_ stopped short") as caught:
        model = MartingaleSinkhornCalibrator().fit(ssvi_quotes())
    assert caught[0].filename == __file__
    assert model.converged_
    model.save(tmp_path / "model.mmot")
    for twin in model, load(tmp_path / "model.mmot"), pickle.loads(pickle.dumps(model)):
        assert twin.local_vol_.converged is False
    assert "bp max; DID NOT CONVERGE" in model._repr_html_()


def test_a_fit_that_is_stuck_at_its_vol_bounds_warns(market_data):
    """Jäckel's second smile has next to no density in places, which would take a vol without bound."""
    quotes = pd.read_csv(market_data / "tables" / "jaeckel_case_2.csv")
    with pytest.warns(ConvergenceWarning, match="local_vol_ stopped short"):
        assert MartingaleSinkhornCalibrator().fit(quotes).local_vol_.converged is False


def test_a_model_of_the_first_release_does_not_know():
    assert load(Path(__file__).parents[1] / "fixtures" / "model_v1.mmot").local_vol_.converged is None
