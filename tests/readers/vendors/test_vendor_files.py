"""Real files, as their vendors deliver them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol.market.prepare import prepare_quotes
from mmotvol.readers import read_quotes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mmotvol.market.errors.QuoteWarning")]


def kept_share(market):
    """The share of the two-sided, out-of-the-money quotes that are used."""
    live = (market.maturity > 0) & (market.bid > 0)
    outside = market.is_call[live] == (market.strike[live] >= market.curves.forward(market.maturity[live]))
    return (market.status[live][outside] == "used").mean()


def in_real_hours(maturity, now):
    """The tidy chains count hours on the wall clock, and know no half days."""
    expiry = (now + maturity * pd.Timedelta(days=365)).round("min")
    half_days = expiry.normalize().isin(pd.to_datetime(["2019-07-03", "2019-11-29"]))
    expiry = expiry.where(~half_days, expiry - pd.Timedelta(hours=3))
    zone = "America/New_York"
    return (expiry.tz_localize(zone) - now.tz_localize(zone)) / pd.Timedelta(days=365)


@pytest.mark.parametrize(
    ("raw", "tidy"),
    [
        ("cboe_spx_2020-03-22.dat", "spx_2020-03-20.csv"),
        ("cboe_spx_2022-06-11.csv", "spx_2022-06-10.csv"),
        ("datashop_spxw_2019-06-26.csv", "spxw_2019-06-26.csv"),
    ],
)
def test_raw_files_give_the_tidy_chains_expiries_and_forwards(market_data, raw, tidy):
    quotes = read_quotes(market_data / "vendor" / raw)
    market = prepare_quotes(quotes)
    forwards = pd.read_csv(market_data / "chains" / tidy).groupby("maturity").forward.first().loc[:1.0]
    forwards.index = in_real_hours(forwards.index, quotes.valuation_date[0])
    assert np.abs(market.curves.times - forwards.index.to_numpy()[:, None]).min(axis=1).max() < 1e-8
    assert_allclose(market.curves.forward(forwards.index), forwards, rtol=5e-4)
    assert kept_share(market) >= 0.99


@pytest.mark.parametrize(
    ("name", "arguments", "spot"),
    [
        ("cboe_spx_2011-01-24.csv", {}, 1290.59),
        ("yfinance_spx_2026-01-30.csv", {}, 6939),
        ("optionmetrics_spx_2020-12-01.csv", {}, 3662.45),
        ("optionsdx_spy_2022-12-30.csv", {}, 382.44),
        ("deribit_btc_2024-03-12.csv", {}, 72011.29),
        ("euronext_cac40_2025-02-12.csv", {"valuation_date": "2025-02-12"}, 8042.19),
        ("semicolon_spx_2022-02.csv", {"spot": 4523}, 4523),
        ("ivmatrix_spx_undated.xlsx", {"spot": 5768.7}, 5768.7),
    ],
)
def test_vendor_files_need_only_the_facts_they_lack(market_data, name, arguments, spot):
    market = prepare_quotes(read_quotes(market_data / "vendor" / name, **arguments))
    assert market.curves.spot == pytest.approx(spot, rel=1e-3)
    assert np.isin(market.status, ["arbitrage", "outlier"]).sum() <= 0.01 * len(market.targets)
    assert 0.1 < np.median(market.targets.std / np.sqrt(market.targets.maturity)) < 1
