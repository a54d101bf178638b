import pytest

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.market.synthetic import heston_quotes


@pytest.fixture(scope="session")
def quotes():
    return heston_quotes(expiries=[0.1, 0.5, 1.0])


@pytest.fixture(scope="session")
def model(quotes):
    return MartingaleSinkhornCalibrator().fit(quotes)
