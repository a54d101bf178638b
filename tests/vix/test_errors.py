"""Bad input to a joint fit gets an error that names the cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mmotvol import JointVixCalibrator, QuoteError, calibrate_many
from mmotvol.vix.calibration import scales


@pytest.mark.parametrize("named", [["index", "vix"], ["index"], ["vix"], []])
def test_swapped_arguments(index_quotes, vix_quotes, named):
    index = index_quotes if "index" in named else index_quotes.drop(columns="underlying")
    vix = vix_quotes if "vix" in named else vix_quotes.drop(columns="underlying")
    with pytest.raises(QuoteError, match=r"Call fit\(spx, vix=vix\)"):
        JointVixCalibrator().fit(vix, vix=index.assign(strike=44 * index.strike, forward=44 * index.forward))


def test_vix_is_passed_by_name(index_quotes, vix_quotes):
    with pytest.raises(TypeError, match=r"fit\(spx, vix=vix\)"):
        JointVixCalibrator().fit(index_quotes, vix_quotes)


def test_different_days(index_quotes, vix_quotes):
    index = index_quotes.assign(valuation_date="2024-01-16")
    with pytest.raises(QuoteError, match="of 2024-01-16, but the VIX options of 2024-01-17"):
        JointVixCalibrator().fit(index, vix=vix_quotes.assign(valuation_date="2024-01-17"))


def test_a_later_minute_of_the_day_keeps_the_expiries(index_quotes, vix_quotes):
    index = index_quotes.assign(valuation_date="2024-01-16 15:45")
    model = JointVixCalibrator().fit(index, vix=vix_quotes.assign(valuation_date="2024-01-16 16:15"))
    assert model.vix_futures_.expiry[0].round("min") == pd.Timestamp("2024-02-15 16:15")


def test_too_short_an_index_chain_loses_nothing(joint, index_quotes, vix_quotes):
    before = joint.vix_futures_
    with pytest.raises(QuoteError, match=r"end at 30d, but the first VIX expiry, at 30d.* up to 60d"):
        joint.fit(index_quotes[index_quotes.maturity < 0.1], vix=vix_quotes)
    assert joint.vix_futures_.equals(before)


def test_vix_as_a_decimal(index_quotes, vix_quotes):
    vix = vix_quotes.assign(strike=vix_quotes.strike / 100, forward=vix_quotes.forward / 100)
    with pytest.raises(QuoteError, match=r"future is at 0\.19.* near 20.*strikes in points"):
        JointVixCalibrator().fit(index_quotes, vix=vix)


def test_an_error_in_the_vix_options_says_so(index_quotes, vix_quotes):
    with pytest.raises(QuoteError, match="In the VIX options"):
        JointVixCalibrator().fit(index_quotes, vix=vix_quotes.assign(implied_vol=np.nan))


@pytest.mark.parametrize(
    "parameters", [{"resolution": 0.1}, {"resolution": "fine"}, {"max_iter": 0}, {"calibrator": 1}]
)
def test_bad_parameters(index_quotes, vix_quotes, parameters):
    with pytest.raises((ValueError, TypeError), match=next(iter(parameters))):
        JointVixCalibrator(**parameters).fit(index_quotes, vix=vix_quotes)


def test_too_large_a_lattice(index_quotes, vix_quotes, monkeypatch):
    monkeypatch.setattr(scales, "MOST_ROWS", 1000)
    with pytest.raises(ValueError, match=r"limit of 1,000 in all\. Give fewer expiries"):
        JointVixCalibrator().fit(index_quotes, vix=vix_quotes)


def test_vix_smiles_need_not_rise_with_maturity(index_quotes, vix_quotes):
    """Each expiry is on its own future, so less variance at the later one is no calendar arbitrage."""
    first = vix_quotes[vix_quotes.maturity < 0.1]
    later = first.assign(maturity=58 / 365, implied_vol=0.62 * first.implied_vol)
    both = pd.concat([first, later], ignore_index=True)
    both = both.assign(bid_vol=both.implied_vol - 0.02, ask_vol=both.implied_vol + 0.02).drop(
        columns="implied_vol"
    )
    index = index_quotes.assign(
        bid_vol=index_quotes.implied_vol - 0.01, ask_vol=index_quotes.implied_vol + 0.01
    )
    report = JointVixCalibrator().fit(index.drop(columns="implied_vol"), vix=both).vix_report_
    assert (report.status == "used").all()
    assert_allclose(report.model_vol, report.market_vol, atol=0.021)


def test_each_market_refuses_the_others_rows(joint, index_quotes, vix_quotes):
    with pytest.raises(ValueError, match="on 'VIX', but the model is of 'SPX'"):
        joint.predict(vix_quotes)
    with pytest.raises(ValueError, match="on 'SPX', but the model is of 'VIX'"):
        joint.predict_vix(index_quotes)
    with pytest.raises(QuoteError, match="not among the fitted VIX expiries, 30d, 58d"):
        joint.predict_vix(vix_quotes)


def test_a_batch_has_one_chain_for_each_fit(index_quotes):
    with pytest.raises(TypeError, match="estimator must be"):
        calibrate_many([index_quotes], estimator=JointVixCalibrator())
