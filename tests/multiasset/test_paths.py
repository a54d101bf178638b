"""Joint paths keep each member's law, and have the correlation that was given."""

import numpy as np
import pandas as pd
import pytest

from mmotvol import MultiAssetModel
from mmotvol.market.black import implied_std
from mmotvol.model.paths.draws import ShiftedSobol

TODAY = "2026-03-02 16:00"


def test_each_member_keeps_its_vanillas_and_its_forward(share, flat):
    models = {"flat": flat(0.2, valuation_date=TODAY, clock="calendar"), "share": share}
    times = [0.03, 0.05, 0.29, 0.31, 1.0]
    paths = MultiAssetModel(models, 0.6).sample_paths(2**17, times, random_state=0, sobol=True)
    for column, model in enumerate(models.values()):
        for row, t in enumerate(times):
            forward = model.curves_.forward(t)
            levels = paths[:, row, column] / forward
            k = np.array([-1.5, -0.5, 0.5, 1.0]) * levels.std()
            prices = np.maximum(np.sign(k) * (levels[:, None] - np.exp(k)), 0).mean(0)
            vols = model.predict_implied_vol(pd.DataFrame({"maturity": t, "strike": forward * np.exp(k)}))
            assert levels.mean() == pytest.approx(1, abs=1e-4)
            assert implied_std(k, prices) / t**0.5 == pytest.approx(vols, abs=0.001)


def test_each_path_falls_by_the_cash_of_a_dividend(share):
    paths = MultiAssetModel({"A": share}, 1).sample_paths(1000, [0.3 - 1e-9, 0.3], random_state=0)
    assert paths[:, 0, 0] - paths[:, 1, 0] == pytest.approx(1.0, abs=0.01)


@pytest.mark.parametrize("time", [0.02, 0.5])
def test_unlike_clocks_do_not_thin_the_correlation(flat, time):
    models = {clock: flat(0.2, valuation_date=TODAY, clock=clock) for clock in ("calendar", "XNYS", "XTKS")}
    paths = MultiAssetModel(models, 0.8).sample_paths(2**15, [time], random_state=0, sobol=True)
    assert np.corrcoef(np.log(paths[:, 0].T))[np.triu_indices(3, 1)] == pytest.approx(0.8, abs=0.003)


def test_a_quantos_forward_is_the_same_on_any_dates(flat):
    joint = MultiAssetModel(
        {"A": flat(0.3, valuation_date=TODAY, clock="XNYS")}, 1, rate=0, quanto={"A": (0.2, 0.8)}
    )
    for times in ([1.0], np.arange(1, 366) / 365):
        paths = joint.sample_paths(2**14, times, random_state=0, sobol=True)
        assert paths[:, -1].mean() == pytest.approx(100 * np.exp(0.05 - 0.048), abs=0.05)


def test_an_announcement_moves_its_own_share_alone(share, flat):
    joint = MultiAssetModel({"A": share, "B": flat(0.2, valuation_date=TODAY, clock="XNYS")}, 0.8)
    edges = [0, *share.clock_.event_edges, 0.1]
    returns = np.diff(np.log(joint.sample_paths(2**16, edges, random_state=0, sobol=True)), axis=1)
    stds = returns.std(0)
    assert stds[1, 0] > 3 * stds[1, 1]
    whole = np.log(joint.sample_paths(2**16, [0.1], random_state=0, sobol=True)[:, 0])
    assert np.cov(whole.T)[0, 1] == pytest.approx(0.8 * stds[:, 0] @ stds[:, 1], rel=0.02)


@pytest.mark.parametrize(
    "options", [{}, {"sobol": True}, {"antithetic": True}, {"sobol": True, "antithetic": True}]
)
def test_a_seed_gives_the_same_paths_whatever_their_count_and_the_threads(flat, monkeypatch, options):
    joint = MultiAssetModel({"A": flat(0.3), "B": flat(0.2, spot=50.0)}, 0.5)
    paths = joint.sample_paths(9001, [1.0, 0, 0.5, 1.0], random_state=1, **options)
    assert paths.shape == (9001, 4, 2)
    assert (paths[:, 1] == [100, 50]).all()
    assert (paths[:, 0] == paths[:, 3]).all()
    assert len(np.unique(paths[:, 0, 0])) == 9001
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert (joint.sample_paths(5000, [0.5, 1.0], random_state=1, **options) == paths[:5000, 2:]).all()
    twins = np.corrcoef(np.log(paths[:9000, 0, 0]).reshape(-1, 2).T)[0, 1]
    assert (twins < -0.99) == ("antithetic" in options)


def test_the_blocks_of_a_group_make_one_set_of_sobol_points():
    sobol = ShiftedSobol(entropy=3, dimensions=600, size=64, n_blocks=4)
    groups = [np.hstack([sobol.points(group, block, 64) for block in range(4)]) for group in range(2)]
    for points in groups:
        assert (np.sort((256 * points[:512]).astype(int)) == np.arange(256)).all()
        assert len(np.unique(points[512:])) == points[512:].size
    assert not np.isin(groups[0][0], groups[1][0]).any()
