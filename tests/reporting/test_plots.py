import copy
import dataclasses
import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.exceptions import NotFittedError

from mmotvol import MartingaleSinkhornCalibrator, reporting
from mmotvol.market.synthetic import ssvi_vol

PLOTS = [getattr(reporting, name) for name in reporting.__all__ if name.startswith("plot_")]
OF_A_BOOK_OR_A_FACTOR = (reporting.plot_scenarios, reporting.plot_vegas, reporting.plot_leverage)
OF_OTHER_THINGS = (
    *OF_A_BOOK_OR_A_FACTOR,
    reporting.plot_hedge,
    reporting.plot_index_fit,
    reporting.plot_marks,
    reporting.plot_vix_futures,
    reporting.plot_vix_smiles,
)
PLOTS = [plot for plot in PLOTS if plot not in OF_OTHER_THINGS]
FLAT = pd.DataFrame({"maturity": 1.0, "strike": [70, 85, 100, 115, 140], "implied_vol": 0.2})


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found.get_data()


def test_smiles_are_the_models_vols(ssvi, ax):
    reporting.plot_smiles(ssvi, ax, maturities=[0.2001, 0.5])
    strikes, vols = line(ax, "73d")
    assert (strikes[0], strikes[-1]) == pytest.approx((79, 121))
    np.testing.assert_allclose(vols / 100, ssvi_vol(np.log(strikes / 100), 0.2), atol=5e-4)
    strikes, vols = line(ax, "182.5d")
    np.testing.assert_allclose(
        vols / 100, ssvi.predict_implied_vol(pd.DataFrame({"maturity": 0.5, "strike": strikes}))
    )


def test_bars_run_from_bid_to_ask(spreads, ax):
    reporting.plot_smiles(spreads, ax, maturities=1)
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 1], [[19, 21]] * 7)


def test_a_density_is_the_lognormal_one_under_flat_vol(ax):
    reporting.plot_densities(MartingaleSinkhornCalibrator(spot=100).fit(FLAT), ax)
    spots, density = line(ax, "1y")
    exact = np.exp(-((np.log(spots / 100) + 0.02) ** 2) / 0.08) / (spots * np.sqrt(0.08 * np.pi))
    np.testing.assert_allclose(density, exact, atol=0.03 * exact.max())
    assert np.trapezoid(density, spots) == pytest.approx(1, abs=0.01)


def test_without_smoothing_a_density_is_each_nodes_mass_over_its_width(ax):
    model = MartingaleSinkhornCalibrator(spot=100, smoothing=0).fit(FLAT)
    spots, density = line(reporting.plot_densities(model, ax), "1y")
    nodes = 100 * np.exp(model.chain_.nodes[-1])
    expected = np.interp(spots, nodes, model.chain_.marginals[-1] / np.gradient(nodes))
    np.testing.assert_allclose(density, expected, rtol=1e-8)


def test_the_map_shows_the_local_vol(ssvi, ax):
    mesh = reporting.plot_local_vol(ssvi, ax).collections[0]
    corners = np.asarray(mesh.get_coordinates())
    t, spot = ((corners[:-1, :-1] + corners[1:, 1:] + corners[1:, :-1] + corners[:-1, 1:]) / 4).transpose(
        2, 0, 1
    )
    np.testing.assert_allclose(mesh.get_array() / 100, ssvi.local_vol_(t, spot))


def test_residuals_count_half_spreads_and_cross_the_misses(spreads, missing, ax):
    errors = reporting.plot_residuals(spreads, ax).collections[0].get_offsets()[:, 1]
    assert len(errors) == 13 and np.abs(errors).max() <= 1 and "half-spreads" in ax.get_ylabel()
    crosses = reporting.plot_residuals(missing, Figure().add_subplot()).lines[-1].get_ydata()
    missed = missing.report_[~missing.report_["inside_spread"]]
    assert len(missed)
    np.testing.assert_allclose(crosses, 1e4 * (missed["model_vol"] - missed["market_vol"]))


def with_history(model, rows):
    changed = copy.copy(model)
    changed._result = dataclasses.replace(model._fit, history=np.array(rows, float).reshape(-1, 6))
    return changed


def test_convergence_breaks_at_a_new_level(ssvi, ax):
    rows = [(0, 4, 1, 0.1, 0, np.inf), (0, 4, 2, 0.01, 0, 1), (1, 8, 1, 0.2, 0, 0.5)]
    reporting.plot_convergence(with_history(ssvi, rows), ax)
    np.testing.assert_array_equal(line(ax, "price"), [[1, 2, np.nan, 3], [0.1, 0.01, np.nan, 0.2]])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("plot", PLOTS)
def test_one_quote_and_no_history_can_be_drawn(plot, ax):
    quote = pd.DataFrame({"maturity": [0.001], "strike": 100, "implied_vol": 0.2})
    assert plot(with_history(MartingaleSinkhornCalibrator(spot=100).fit(quote), []), ax) is ax
    ax.figure.savefig(io.BytesIO(), dpi=30)
    assert ax.get_xlabel() and np.isfinite(ax.axis()).all()
    with pytest.raises(NotFittedError):
        plot(MartingaleSinkhornCalibrator(), ax)


@pytest.mark.parametrize("maturities", [[], [0], [np.nan], [[1]], [np.inf]])
def test_bad_maturities_are_refused(ssvi, ax, maturities):
    with pytest.raises(ValueError, match="maturities"):
        reporting.plot_smiles(ssvi, ax, maturities=maturities)


def test_the_term_structure_leaps_at_an_event(ax):
    model = MartingaleSinkhornCalibrator(spot=100, events=[(0.5, 0.1)]).fit(FLAT)
    days, vols = line(reporting.plot_term_structure(model, ax), "model")
    before = days < 182.5
    np.testing.assert_allclose(vols[before], 100 * np.sqrt(0.2**2 - 0.1**2), atol=0.02)
    np.testing.assert_allclose(vols[~before] ** 2, 300 + 100 * 365 / days[~before], rtol=0.002)
    assert [text.get_text() for text in ax.texts] == [" move 10.0% "]
