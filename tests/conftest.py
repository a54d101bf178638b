import os
from pathlib import Path

import pytest

MARKET = Path(__file__).resolve().parents[2] / "shared" / "market"


@pytest.fixture(scope="session")
def market_data():
    """The folder of real quotes, which is not part of the repository."""
    if not MARKET.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI needs the market data in {MARKET}")
        pytest.skip(f"no market data in {MARKET}")
    return MARKET
