import warnings

import numpy as np
import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.market.black import unit_price
from mmotvol.market.synthetic import ssvi_quotes


@pytest.fixture(scope="package")
def ssvi():
    return MartingaleSinkhornCalibrator().fit(ssvi_quotes())


@pytest.fixture(scope="package")
def markup():
    return '</td><script>document.title="run"</script><img src=x>&amp;'


@pytest.fixture(scope="package")
def spreads(markup):
    """Flat 20% with a spread of one vol point each way; one row crossed, one without a bid; odd labels."""
    maturity = np.repeat([0.25, 1.0], 7)
    strike = np.tile(np.arange(82.0, 120, 6), 2)
    k = np.log(strike / 100)
    root = np.sqrt(maturity)
    bid, ask = (100 * unit_price(k, vol * root) for vol in (0.19, 0.21))
    bid[2] = 2 * ask[2]
    bid[6] = 0
    columns = {"maturity": maturity, "strike": strike, "option_type": np.where(k >= 0, "call", "put")}
    quotes = pd.DataFrame(
        columns | {"bid": bid, "ask": ask, "forward": 100.0, "discount": 1.0}, [markup] * 14
    )
    return MartingaleSinkhornCalibrator().fit(quotes)


@pytest.fixture(scope="package")
def missing():
    """Two smiles with calendar arbitrage between them, which no model can meet."""
    columns = {"maturity": np.repeat([0.5, 0.6], 3), "strike": [90, 100, 110] * 2}
    quotes = pd.DataFrame(columns | {"implied_vol": np.repeat([0.25, 0.2], 3)})
    with warnings.catch_warnings(action="ignore"):
        return MartingaleSinkhornCalibrator(spot=100).fit(quotes)
