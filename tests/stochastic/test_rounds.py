"""Later rounds of a fit, which bring back inside the quotes that the first left out."""

import numpy as np
import pytest

from mmotvol import MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator
from mmotvol.market.synthetic import heston_quotes
from mmotvol.stochastic.calibration import pipeline


@pytest.mark.slow
def test_they_meet_the_quotes_between_the_held_ones_on_either_back_end(factor, monkeypatch):
    monkeypatch.setattr(pipeline, "HELD_STRIKES", 3)
    quotes = heston_quotes(expiries=[0.1])
    models = [
        StochasticLocalVolCalibrator(factor, calibrator=MartingaleSinkhornCalibrator(spot=100, **place)).fit(
            quotes
        )
        for place in ({"backend": "cpu"}, {"backend": "torch", "device": "cpu"})
    ]
    for model in models:
        assert model.history_["level"].max() > 0
        np.testing.assert_allclose(model.predict_implied_vol(quotes), quotes.implied_vol, atol=1e-4)
    np.testing.assert_allclose(*(model.chain_.marginals[-1] for model in models), atol=1e-8)
