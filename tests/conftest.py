import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.market.synthetic import heston_quotes

MARKET = Path(__file__).resolve().parents[2] / "shared" / "market"


@pytest.fixture(scope="session")
def market_data():
    """The folder of real quotes, which is not part of the repository."""
    if not MARKET.is_dir():
        if os.environ.get("MMOTVOL_REQUIRE_MARKET_DATA"):
            pytest.fail(f"MMOTVOL_REQUIRE_MARKET_DATA is set, but there is no {MARKET}")
        pytest.skip(f"no market data in {MARKET}")
    return MARKET


@pytest.fixture(scope="session", params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def device(request):
    """Where the torch and KeOps back ends run."""
    if request.param == "cuda":
        import torch

        if not torch.cuda.is_available():
            pytest.skip("torch sees no CUDA device")
    return request.param


@pytest.fixture(scope="session")
def heston():
    return MartingaleSinkhornCalibrator(spot=100).fit(heston_quotes())


@pytest.fixture(scope="session")
def paying():
    """Heston's smiles on a share that pays two cash dividends."""
    dividends = [(100 / 365, 2.0), (292 / 365, 3.0)]
    return MartingaleSinkhornCalibrator(spot=100, dividends=dividends).fit(heston_quotes(dividend_yield=0.04))


@pytest.fixture(scope="session")
def spx_quotes(market_data):
    return pd.read_csv(market_data / "chains" / "spx_2022-06-10.csv")


@pytest.fixture(scope="session")
def spx(spx_quotes):
    return MartingaleSinkhornCalibrator().fit(spx_quotes)


def black_price(forward, strike, vol, maturity, discount, is_call):
    std = vol * np.sqrt(maturity)
    side = np.where(is_call, 1, -1)
    d1 = np.log(forward / strike) / std + std / 2
    return discount * side * (forward * norm.cdf(side * d1) - strike * norm.cdf(side * (d1 - std)))


def chain(maturities=(0.25, 0.5, 1.0), strikes=range(70, 135, 5), half_spread=0.02, forward=None):
    """Calls and puts at a flat 25% vol on a spot of 100, with a rate of 4% and a yield of 1%."""
    levels = [maturities, np.array(strikes, float), ["call", "put"]]
    quotes = pd.MultiIndex.from_product(levels, names=["maturity", "strike", "option_type"]).to_frame(
        index=False
    )
    t = quotes.maturity.to_numpy()
    is_call = quotes.option_type == "call"
    forwards = 100 * np.exp(0.03 * t) if forward is None else forward(t)
    price = black_price(forwards, quotes.strike.to_numpy(), 0.25, t, np.exp(-0.04 * t), is_call)
    if not half_spread:
        return quotes.assign(price=price)
    half = np.minimum(half_spread, price / 4)
    return quotes.assign(bid=price - half, ask=price + half)


@pytest.fixture
def make_chain():
    return chain


@pytest.fixture
def black():
    return black_price
