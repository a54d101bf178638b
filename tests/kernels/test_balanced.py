"""Rows with any targets whose conditions have a mean of zero, against SciPy and dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.special import logsumexp, softmax

from mmotvol._native.threads import standing_threads
from mmotvol.kernels import get_kernels
from mmotvol.kernels.conditions import BalancedRows
from mmotvol.transport.moments import balanced_move

N_TARGETS = 30


@pytest.fixture(params=["auto", "torch"])
def kernels(request, device):
    return get_kernels(request.param, device)


def random_rows(n_conditions, n_rows=7, softness=0.0, seed=0):
    rng = np.random.default_rng(seed)
    band = rng.dirichlet(np.ones(24), n_rows)
    conditions = rng.normal(size=(n_rows, n_conditions, 24))
    conditions -= conditions @ band[:, :, None]
    return BalancedRows(
        rng.integers(N_TARGETS, size=band.shape), N_TARGETS, np.log(band), conditions, softness
    )


@pytest.mark.parametrize("softness", [0.0, 0.3])
@pytest.mark.parametrize("n_conditions", [1, 2, 3])
def test_a_tilt_is_the_root_that_scipy_finds(kernels, n_conditions, softness):
    rows = random_rows(n_conditions, softness=softness)
    values = np.random.default_rng(1).normal(size=N_TARGETS)
    tilt = balanced_move(kernels, rows).down(kernels.asarray(values))
    for i, conditions in enumerate(rows.conditions):
        logits = rows.log_reference[i] + values[rows.columns[i]]

        def miss(hedges, logits=logits, conditions=conditions):
            return conditions @ softmax(logits + hedges @ conditions) + softness * hedges

        hedges = root(miss, np.zeros(n_conditions), tol=1e-13).x
        tilted = logits + hedges @ conditions
        assert_allclose(tilt.probabilities()[i], softmax(tilted), atol=1e-10)
        assert_allclose(kernels.to_numpy(tilt.values)[i], logsumexp(tilted) + softness * hedges @ hedges / 2)


@pytest.mark.parametrize("seed", range(5))
def test_steep_values_and_a_stale_guess_still_meet_the_conditions(kernels, seed):
    rows = random_rows(3, n_rows=50, seed=seed)
    rows.conditions[::5, 1] = 0
    move = balanced_move(kernels, rows)
    earlier, values = np.random.default_rng(seed).normal(0, 15, (2, N_TARGETS))
    band = move.down(kernels.asarray(values), move.down(kernels.asarray(earlier)).guess).probabilities()
    assert_allclose(band.sum(1), 1, atol=1e-12)
    assert_allclose(rows.conditions @ band[:, :, None], 0, atol=1e-8)


@pytest.mark.parametrize("count", [3, 16, 37])
@pytest.mark.parametrize("n_conditions", [1, 2, 3])
def test_laws_and_regressions_are_those_of_dense_matrices(kernels, n_conditions, count):
    rows = random_rows(n_conditions)
    rng = np.random.default_rng(2)
    tilt = balanced_move(kernels, rows).down(kernels.asarray(rng.normal(size=N_TARGETS)))
    band = tilt.probabilities()
    payoffs = rng.normal(size=(N_TARGETS, count))
    mass = rng.dirichlet(np.ones(len(band))) * (np.arange(len(band)) != 2)
    matrix = np.einsum("ij,ijk->ik", band, np.eye(N_TARGETS)[rows.columns])
    explained = np.zeros((count, count))
    for weight, chances, conditions, columns in zip(mass, band, rows.conditions, rows.columns, strict=True):
        cross = (chances * conditions) @ payoffs[columns]
        explained += weight * cross.T @ np.linalg.solve((chances * conditions) @ conditions.T, cross)

    means, hedged = map(kernels.to_numpy, tilt.regress(kernels.asarray(payoffs), kernels.asarray(mass)))
    assert_allclose(kernels.to_numpy(tilt.push(kernels.asarray(mass))), mass @ matrix, atol=1e-14)
    assert_allclose(means, matrix @ payoffs, atol=1e-12)
    assert_allclose(hedged, explained, atol=1e-9)


def test_threads_change_no_bit():
    move = balanced_move(get_kernels(), random_rows(3, n_rows=1000))
    values = np.random.default_rng(3).normal(size=(N_TARGETS, 20))

    def passes():
        tilt = move.down(values[:, 0].copy())
        return [part.tobytes() for part in (tilt.probabilities(), *tilt.regress(values, np.full(1000, 1e-3)))]

    alone = passes()
    with standing_threads():
        assert passes() == alone
