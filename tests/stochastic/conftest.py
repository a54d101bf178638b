import numpy as np
import pytest
from sklearn.base import clone

from mmotvol import MartingaleSinkhornCalibrator, StochasticLocalVolCalibrator
from mmotvol.factors import Heston
from mmotvol.market.synthetic import heston_quotes


@pytest.fixture(scope="package")
def factor():
    """That of ``heston_quotes``, which breaks Feller's condition."""
    return Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.6, rho=-0.7)


@pytest.fixture(scope="package")
def quotes():
    return heston_quotes(expiries=np.array([30, 61, 91, 182, 273, 365]) / 365)


@pytest.fixture(scope="package")
def model(factor, quotes):
    """Heston's own model, found again."""
    return StochasticLocalVolCalibrator(factor, calibrator=MartingaleSinkhornCalibrator(spot=100)).fit(quotes)


@pytest.fixture(scope="package")
def few_quotes():
    return heston_quotes(expiries=[0.1, 0.25], strikes=[90, 95, 100, 105])


@pytest.fixture(scope="package")
def small(factor, few_quotes):
    calibrator = MartingaleSinkhornCalibrator(spot=100, valuation_date="2024-01-02")
    return StochasticLocalVolCalibrator(factor, mixing=0.5, calibrator=calibrator).fit(few_quotes)


@pytest.fixture(scope="package")
def unmixed(model, quotes):
    return clone(model).set_params(mixing=0).fit(quotes)
