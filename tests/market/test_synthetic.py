import numpy as np
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

from mmotvol.market.cleaning.arbitrage import find_arbitrage
from mmotvol.market.prepare import prepare_quotes
from mmotvol.market.synthetic import heston_quotes, ssvi_quotes, ssvi_vol


def test_ssvi_has_the_papers_quotes_level_and_skew():
    quotes = ssvi_quotes()
    assert list(quotes.groupby("maturity").size()) == [12, 16, 20, 22, 26]
    assert (quotes.strike.min(), quotes.strike.max()) == (51, 149)
    assert ssvi_vol(0.0, 0.37) == pytest.approx(0.2)
    skew = (ssvi_vol(1e-6, 1.0) - ssvi_vol(-1e-6, 1.0)) / 2e-6
    assert skew == pytest.approx(0.2 * -0.15 * 1.6 * 0.04**-0.4 / 2)


@pytest.mark.parametrize("make", [ssvi_quotes, heston_quotes])
def test_surfaces_hold_no_arbitrage(make):
    assert find_arbitrage(prepare_quotes(make())).empty


def test_heston_matches_a_published_price_and_leaves_the_date_alone():
    """Fang and Oosterlee's at-the-money call, the usual benchmark for Heston pricers."""
    today = ql.Settings.instance().evaluationDate
    parameters = {"v0": 0.0175, "kappa": 1.5768, "theta": 0.0398, "sigma": 0.5751, "rho": -0.5711}
    quotes = heston_quotes(**parameters, rate=0, dividend_yield=0, expiries=[1, 10], strikes=[100])
    assert_allclose(prepare_quotes(quotes).price, np.array([5.785155450, 22.318945791]), atol=1e-6)
    assert ql.Settings.instance().evaluationDate == today
