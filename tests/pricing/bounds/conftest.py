import numpy as np
import pytest

from mmotvol import MartingaleSinkhornCalibrator, read_quotes
from mmotvol.market.synthetic import heston_quotes, sample_chain_path


@pytest.fixture(scope="package")
def chain():
    """With spreads, both sides of each strike, and labels that are not positions."""
    quotes = read_quotes(sample_chain_path())
    return quotes.set_axis([f"row {i}" for i in range(len(quotes))])


@pytest.fixture(scope="package")
def listed(chain):
    return MartingaleSinkhornCalibrator().fit(chain)


def fit_to_vols(**payout):
    quotes = heston_quotes(expiries=[0.25, 0.5, 1.0], strikes=np.arange(70, 131, 5))
    calibrator = MartingaleSinkhornCalibrator(spot=100, rate=0.05, **payout)
    return calibrator.fit(quotes[["maturity", "strike", "implied_vol"]])


@pytest.fixture(scope="package")
def exact():
    """Vols without spreads. With a rate and two cash dividends, a barrier moves against the forward."""
    return fit_to_vols(dividends=[(0.3, 1.5), (0.8, 1.5)])


@pytest.fixture(scope="package")
def yielding():
    """The same with a yield, so that the spot can come as near to 0 as it likes."""
    return fit_to_vols(dividend_yield=0.03)
