import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

from mmotvol import MartingaleSinkhornCalibrator, reporting
from mmotvol.market.synthetic import heston_quotes

VOLS = ["atm", "rr25", "bf25", "variance_swap"]


def test_a_flat_smile_has_its_vol_and_no_shape(flat):
    table = flat.marks([0.1, 0.6, 2.0])
    assert_allclose(table[VOLS], [[0.25, 0, 0, 0.25]] * 3, atol=5e-4)
    assert_allclose(table.forward, 100 * np.exp(0.03 * table.maturity))


@pytest.mark.parametrize("name", ["heston", "paying"])
def test_the_wings_are_the_options_with_a_forward_delta_of_a_quarter(name, request):
    model = request.getfixturevalue(name)
    for row in model.marks([0.05, 0.4, 1.5]).itertuples():

        def vol(strike, row=row):
            return model.predict_implied_vol({"maturity": [row.maturity], "strike": [strike]})[0]

        def excess(strike, delta, row=row):
            std = vol(strike) * row.maturity**0.5
            return norm.cdf(np.log(row.forward / strike) / std + std / 2) - delta

        call, put = (vol(brentq(excess, 50, 200, args=(delta,))) for delta in (0.25, 0.75))
        money = vol(row.forward)
        assert_allclose(
            [row.atm, row.rr25, row.bf25], [money, call - put, (call + put) / 2 - money], atol=2e-6
        )


def test_the_variance_swap_is_hestons():
    quotes = heston_quotes(v0=0.04, kappa=1.5, theta=0.05, sigma=0.3, rho=-0.5, expiries=[0.25, 1.0])
    table = MartingaleSinkhornCalibrator(spot=100).fit(quotes).marks()
    truth = 0.05 + 0.01 * np.expm1(-1.5 * table.maturity) / (1.5 * table.maturity)
    assert_allclose(table.variance_swap, truth**0.5, atol=1e-3)


def test_the_variance_swap_leaves_out_the_drops_by_dividends(paying):
    times = np.arange(366) / 365
    spots = paying.sample_paths(2**14, times, random_state=0, sobol=True)
    paid = np.diff(paying.curves_.dividend_times.searchsorted(times + 1e-9)) * np.where(times[1:] < 0.5, 2, 3)
    realised = (np.log((spots[:, 1:] + paid) / spots[:, :-1]) ** 2).sum(1).mean()
    assert paying.marks([1.0]).variance_swap[0] == pytest.approx(realised**0.5, abs=1e-3)


def test_a_change_is_at_the_same_date_or_the_same_tenor():
    quotes = heston_quotes(expiries=np.array([30, 91, 365]) / 365)
    monday = MartingaleSinkhornCalibrator(spot=100, valuation_date="2024-03-04").fit(quotes)
    later = monday.shifted(days=10, vol=0.01)
    table = later.marks(since=monday)
    assert list(table.index) == list(pd.to_datetime(["2024-04-03", "2024-06-03", "2025-03-04"]))
    assert_allclose(table.atm_change, table.atm - monday.marks().atm)
    mixed = later.marks(["2024-06-03", 0.25], since=monday)
    before = monday.marks(["2024-06-03", 0.25])
    assert_allclose(
        mixed.filter(like="_change"), mixed[["forward", *VOLS]].to_numpy() - before[["forward", *VOLS]]
    )
    assert monday.marks(["2024-03-08"], since=later).atm_change.isna().all()


@pytest.mark.parametrize(
    ("times", "message"),
    [([0], "after the valuation"), ([], "one or more"), (["2024-06-03"], "no valuation")],
)
def test_bad_times_are_refused(flat, times, message):
    with pytest.raises(ValueError, match=message):
        flat.marks(times)


def test_the_plot_and_the_report_show_the_changes(heston, tmp_path):
    from matplotlib.figure import Figure

    later = heston.shifted(vol=0.0123)
    ax = reporting.plot_marks(later.marks(since=heston), Figure().add_subplot())
    earlier = next(line for line in ax.lines if line.get_linestyle() == "--")
    assert_allclose(earlier.get_ydata(), 100 * heston.marks().atm)
    reporting.write_report(later, tmp_path / "fit.html", since=heston)
    assert "+1.23%" in (tmp_path / "fit.html").read_text(encoding="utf-8")
