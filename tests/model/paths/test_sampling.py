import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtri

from mmotvol.model.paths.draws import bridge_order, bridges, to_normals


def z_score(sample, expected):
    return abs(sample.mean() - expected) * np.sqrt(len(sample)) / sample.std()


@pytest.mark.parametrize("times", [[0.1, 0.5, 1.0], [0.013, 0.1, 0.3, 0.3001, 1.0, 1.7]], ids=["on", "off"])
def test_paths_are_martingales_that_reprice_on_and_off_the_grid(model, times):
    paths = model.sample_paths(200_000, times, random_state=0)
    for t, spots in zip(times, paths.T, strict=True):
        strikes = 100 * np.exp(0.2 * t**0.5 * np.array([-1.5, 0, 1]))
        puts = model.predict(pd.DataFrame({"maturity": t, "strike": strikes, "option_type": "put"}))
        for strike, put in zip(strikes, puts / model.curves_.discount(t), strict=True):
            assert z_score(np.maximum(strike - spots, 0), put) < 4
    levels = (paths / model.curves_.forward(times)).T
    for before, move in zip(levels, np.diff(levels, axis=0), strict=False):
        assert z_score(move[before < np.quantile(before, 0.2)], 0) < 4


@pytest.mark.parametrize("gap", [1e-9, 1e-6, 1e-4])
def test_paths_do_not_jump_into_an_expiry(model, gap):
    moves = np.diff(np.log(model.sample_paths(200_000, [0.5 - gap, 0.5], random_state=0)))
    assert np.mean(moves**2) < 0.06 * gap + 1e-8


def test_uniforms_become_scipys_normals():
    tail = 2.0 ** -np.arange(2, 53)
    uniforms = np.r_[tail, 1 - tail, np.random.default_rng(0).random(10_000)][None]
    normals = uniforms.copy()
    to_normals(normals)
    np.testing.assert_allclose(normals, ndtri(uniforms), rtol=1.2e-9)


def test_daily_paths_have_the_variance_that_the_log_contract_prices(model):
    days = np.arange(127) / 252
    variance = (np.diff(np.log(model.sample_paths(20_000, days, random_state=1))) ** 2).sum(1)
    chain = model.chain_
    k = np.searchsorted(model.times_, 0.5)
    assert z_score(variance, chain.smoothing_variance[k] - 2 * chain.marginals[k] @ chain.nodes[k]) < 4


@pytest.mark.parametrize(
    "options", [{}, {"antithetic": True}, {"sobol": True}, {"sobol": True, "antithetic": True}]
)
def test_batches_are_the_rows_of_one_seeded_draw(model, options):
    whole = model.sample_paths(3001, [0.1, 1.0], random_state=5, **options)
    batches = list(model.iter_paths(3001, [0.1, 1.0], batch_size=777, random_state=5, **options))
    assert max(map(len, batches)) == 777 and np.array_equal(np.vstack(batches), whole)
    assert not np.array_equal(model.sample_paths(3001, [0.1, 1.0], random_state=6, **options), whole)


@pytest.mark.parametrize("count", [1, 10, 128, 129, 2049])
def test_a_few_paths_are_the_first_of_many(model, count):
    many = model.sample_paths(4096, [0.1, 1.0], random_state=5)
    assert np.array_equal(model.sample_paths(count, [0.1, 1.0], random_state=5), many[:count])


def test_the_thread_count_changes_no_path(model, monkeypatch):
    draws = []
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        draws.append(model.sample_paths(5000, random_state=0))
    assert np.array_equal(*draws)


@pytest.mark.parametrize(("option", "gain"), [("antithetic", 1.5), ("sobol", 5)])
def test_variance_reduction_reduces_variance(model, option, gain):
    def scatter(**options):
        return np.std([model.sample_paths(4096, [1.0], random_state=s, **options).mean() for s in range(30)])

    assert scatter(**{option: True}) < scatter() / gain


def test_times_may_repeat_and_come_in_any_order(model):
    paths = model.sample_paths(10, [1.0, 0, 0.5, 1.0], random_state=np.random.default_rng(0))
    assert np.array_equal(paths[:, 0], paths[:, 3]) and (paths[:, 1] == model.curves_.forward(0)).all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0,), "n_paths"),
        ((2.5,), "n_paths"),
        ((5, []), "times"),
        ((5, [-1]), "times"),
        ((10**12, [1]), "batches"),
    ],
)
def test_bad_requests_are_refused(model, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        model.sample_paths(*arguments)


@pytest.mark.parametrize("motions", [1, 2])
def test_a_bridge_is_a_rotation_of_its_normals(motions):
    times = np.array([0.0, 0.1, 0.15, 0.6, 1.0])
    increments = bridges(times, bridge_order(times), np.eye(4 * motions), motions)
    np.testing.assert_allclose(increments @ increments.T, np.eye(4 * motions), atol=1e-12)


def test_a_bridge_that_has_lost_its_first_step_is_exact_and_stays_near_the_whole_one():
    times = np.linspace(0, 1, 101)
    order = bridge_order(times, firsts=np.array([30, 80]))
    whole = bridges(times, order, np.eye(100), 1)
    aged = bridges(np.maximum(times - 0.015, 0), order, np.eye(100), 1)
    assert [middle for _, middle, _ in order[:3:2]] == [30, 80]
    np.testing.assert_allclose(aged @ aged.T, np.eye(99), atol=1e-12)
    assert np.diag(aged[10:] @ whole[11:].T).min() > 0.99
