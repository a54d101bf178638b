import numpy as np
import pytest

from mmotvol import JointVixCalibrator, MartingaleSinkhornCalibrator
from mmotvol.market.synthetic import heston_quotes, heston_vix_quotes

HESTON = {"v0": 0.04, "kappa": 3.0, "theta": 0.04, "sigma": 0.45}


@pytest.fixture(scope="session")
def index_quotes():
    return heston_quotes(expiries=np.array([14, 30, 60, 90]) / 365, **HESTON).assign(underlying="SPX")


@pytest.fixture(scope="session")
def vix_quotes():
    """The first two windows overlap, and the third ends after the index's expiries."""
    return heston_vix_quotes(np.array([30, 58, 86]) / 365, **HESTON).assign(underlying="VIX")


@pytest.fixture(scope="session")
def joint(index_quotes, vix_quotes):
    calibrator = MartingaleSinkhornCalibrator(valuation_date="2024-01-15")
    return JointVixCalibrator(calibrator=calibrator).fit(index_quotes, vix=vix_quotes)
