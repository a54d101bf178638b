import os
from pathlib import Path

import pytest

MARKET = Path(__file__).resolve().parents[2] / "shared" / "market"


@pytest.fixture(scope="session")
def market_data():
    """The folder of real quotes, which is not part of the repository."""
    if not MARKET.is_dir():
        if os.environ.get("MMOTVOL_REQUIRE_MARKET_DATA"):
            pytest.fail(f"MMOTVOL_REQUIRE_MARKET_DATA is set, but there is no {MARKET}")
        pytest.skip(f"no market data in {MARKET}")
    return MARKET
