"""Everything that a model gives follows its clock. Without a smile, Black's formula is the answer."""

import pickle

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose, assert_array_equal

from mmotvol import MartingaleSinkhornCalibrator, load
from mmotvol.products import American, Asian, Cliquet, European, PathPayoff

MOMENTS = ["2024-10-20 12:00", "2024-10-29 10:00", "2024-11-05 16:00", "2024-11-06 09:30", "2024-12-02 16:00"]


def money_call(variance):
    return ql.blackFormula(ql.Option.Call, 100, 100, float(np.sqrt(variance)))


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("method", ["chain", "induction", "monte_carlo"])
def test_each_method_prices_a_call(earnings_model, earnings, moment, method):
    value = earnings_model.price(European(100, moment), method=method, n_paths=8192).value
    assert value == pytest.approx(money_call(earnings.variance(earnings.years(moment))), rel=2e-3)


@pytest.mark.parametrize("method", ["induction", "monte_carlo"])
def test_a_cliquet_is_a_sum_of_calls(earnings_model, earnings, method):
    variances = np.diff(earnings.variance([0, *map(earnings.years, MOMENTS)]))
    cliquet = earnings_model.price(Cliquet(MOMENTS[-1], fixings=MOMENTS), method=method)
    expected = sum(map(money_call, variances)) / 100
    assert cliquet.value == pytest.approx(expected, abs=1e-4 + 3 * cliquet.std_error)


def test_the_local_vol_adds_up_between_the_chains_times(earnings_model, earnings):
    times = earnings_model.times_
    early, late = (times[:-1] + share * np.diff(times) for share in (0.01, 0.99))
    vols = earnings_model.local_vol_(early, 100.0)
    assert_allclose(earnings_model.local_vol_(late, 100.0), vols, rtol=1e-3)
    outside_event = ~np.isclose(
        times[1:], earnings.years("2024-11-05 16:04:30"), atol=0.499 / 365 / 1440, rtol=0
    )
    variances = np.cumsum(vols**2 * np.diff(times))
    assert_allclose(variances[outside_event], earnings.variance(times[1:] + 1e-12)[outside_event], rtol=0.01)


def test_the_local_vol_of_a_step_has_that_steps_variance(earnings_model, earnings):
    times = np.arange(45) / 365
    vols = earnings_model.local_vol_(times[:-1], [[95.0], [105.0]], step=1 / 365)
    assert_allclose(vols**2 / 365, [np.diff(earnings.variance(times))] * 2, rtol=0.02)
    with pytest.raises(ValueError, match="step must be"):
        earnings_model.local_vol_(0.1, 100.0, step=0)


@pytest.mark.slow
def test_the_bridge_follows_each_day(earnings_model, earnings):
    bridge = earnings_model.to_quantlib(horizon=0.2)
    for days in (2, 9, 18, 19, 30, 44):
        exercise = ql.EuropeanExercise(bridge.valuation_date + days)
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100), exercise)
        variance = earnings.variance(days / 365)
        assert bridge.price(option, resolution=0.25) == pytest.approx(money_call(variance), rel=3e-3)
        black_variance = bridge.process.blackVolatility().blackVariance(bridge.valuation_date + days, 100)
        assert black_variance == pytest.approx(variance, rel=6e-3)
    for days in (7, 14, 21, 35):
        middles = (np.arange(days) + 0.5) / 365
        total = sum(bridge.local_vol.localVol(t, 100.0, True) ** 2 for t in middles) / 365
        assert total == pytest.approx(earnings.variance(days / 365), rel=5e-3)


@pytest.mark.parametrize(
    "product",
    [
        European(100, "2024-11-05"),
        American(101, "2024-11-06", "put"),
        Asian(100, "2024-11-12", fixings=5),
        PathPayoff(lambda spots: np.abs(spots[:, 1] - spots[:, 0]), times=["2024-11-04", "2024-11-06"]),
    ],
    ids=lambda product: type(product).__name__,
)
def test_vegas_see_the_event_move_with_the_quotes(earnings_model, earnings, fridays, product):
    """A rise of the expiry after the event goes to the event, and so not to the days before it."""
    quotes = earnings.quotes(fridays)
    vegas = earnings_model.quote_sensitivities(product)
    options = {} if isinstance(product, European | PathPayoff) else {"method": "induction"}
    expected = []
    for maturity in quotes.maturity.unique()[:4]:
        bump = 0.002 * (quotes.maturity == maturity)
        refits = [
            MartingaleSinkhornCalibrator(**earnings_model.get_params()).fit(quotes.assign(implied_vol=vols))
            for vols in (quotes.implied_vol + bump, quotes.implied_vol - bump)
        ]
        up, down = (refit.price(product, **options).value for refit in refits)
        expected.append((up - down) / 0.004)
    by_expiry = vegas.groupby(quotes.maturity).sum()
    assert_allclose(by_expiry.iloc[:4], expected, atol=0.03 * np.abs(expected).max())


def test_a_saved_or_pickled_model_keeps_its_clock(earnings_model, tmp_path):
    earnings_model.save(tmp_path / "model.mmot")
    call = European(100, "2024-11-06")
    for twin in load(tmp_path / "model.mmot"), pickle.loads(pickle.dumps(earnings_model)):
        assert twin.get_params() == earnings_model.get_params()
        pd.testing.assert_frame_equal(twin.events_, earnings_model.events_)
        assert_array_equal(twin.times_, earnings_model.times_)
        assert twin.price(call).value == earnings_model.price(call).value
        assert twin.local_vol_(0.005, 100) == earnings_model.local_vol_(0.005, 100)
        assert_array_equal(twin.quote_sensitivities(call), earnings_model.quote_sensitivities(call))
    local_vol = pickle.loads(pickle.dumps(earnings_model.local_vol_))
    assert local_vol(0.005, 100, step=0.05) == earnings_model.local_vol_(0.005, 100, step=0.05)


def test_a_local_vol_with_a_clock_serves_as_a_reference(earnings_model, earnings, fridays):
    parameters = earnings_model.get_params() | {"reference_vol": earnings_model.local_vol_}
    model = MartingaleSinkhornCalibrator(**parameters).fit(earnings.quotes(fridays))
    options = pd.DataFrame({"maturity": list(map(earnings.years, MOMENTS)), "strike": 100.0})
    assert_allclose(model.predict(options), earnings_model.predict(options), rtol=1e-3)
