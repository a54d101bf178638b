"""Every back end's operations against dense numpy, with the hedges found by a scalar root finder."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from mmotvol.kernels import Step, get_kernels
from mmotvol.kernels.torch import TorchKernels
from mmotvol.transport.lattice.adaptive import adaptive_lattice
from mmotvol.transport.lattice.uniform import uniform_lattice
from mmotvol.transport.moments import MomentMove
from mmotvol.transport.penalties import QuadraticPenalty, Requirement


def smile(t, x):
    return 0.2 + 0.1 * np.tanh(3 * x) ** 2


@pytest.fixture(
    scope="module", params=["compiled or fused", "torch", pytest.param("keops", marks=pytest.mark.slow)]
)
def kernels(request, device):
    if request.param == "compiled or fused":
        return get_kernels("auto", device)
    kernels = get_kernels(request.param, device)
    return TorchKernels(kernels.device) if request.param == "torch" else kernels


@pytest.fixture(scope="module", params=["first", "adaptive", pytest.param("uniform", marks=pytest.mark.slow)])
def step(request):
    if request.param == "uniform":
        return uniform_lattice(np.linspace(0, 1, 5), smile, cover=(-4.0, 3.0)).steps[-1]
    return adaptive_lattice(np.linspace(0, 1, 21), smile).steps[0 if request.param == "first" else -1]


def dense_reference(step):
    """The log of the kernel in ``Rows``'s docstring, and the returns r."""
    returns = np.expm1(step.target - step.source[:, None])
    offset = np.arange(len(step.target)) - step.start[:, None]
    log_kernel = -0.5 * ((step.coordinate - step.centre[:, None]) / step.kernel_std[:, None]) ** 2
    log_kernel += step.log_weight + step.reference_hedge[:, None] * returns - step.log_norm[:, None]
    return np.where((offset >= 0) & (offset < step.width), log_kernel, -np.inf), returns


def dense_tilt(step, log_values, softness):
    log_kernel, returns = dense_reference(step)

    def root(logits, r):
        return brentq(
            lambda h: softmax(logits + h * r) @ r + softness * h, -1e9, 1e9, xtol=1e-13, maxiter=500
        )

    hedge = np.array(list(map(root, log_kernel + log_values, returns)))
    logits = log_kernel + log_values + hedge[:, None] * returns
    return softmax(logits, axis=1), logsumexp(logits, axis=1), hedge


def spread_out(step, band):
    matrix = np.zeros((len(step.source), len(step.target)))
    np.put_along_axis(matrix, step.start[:, None] + np.arange(step.width), band, axis=1)
    return matrix


def tilted(kernels, step, log_values, softness):
    return kernels.martingale_move(step.rows, softness).down(kernels.asarray(step.duration * log_values))


def rough_values(step, seed, scale=1.0):
    rng = np.random.default_rng(seed)
    return scale * (rng.normal(size=len(step.target)) + 20 * np.abs(step.target - rng.normal(0, 0.1)))


@pytest.mark.parametrize("softness", [0.0, 1e-3])
@pytest.mark.parametrize("scale", [0.0, 1.0, 8.0])
def test_tilt(kernels, step, softness, scale):
    values = rough_values(step, 0, scale)
    matrix, log_sum, hedge = dense_tilt(step, values, softness)
    tilt = tilted(kernels, step, values, softness)
    assert_allclose(spread_out(step, tilt.probabilities()), matrix, atol=1e-9, rtol=0)
    minimum = log_sum + softness * hedge**2 / 2
    assert_allclose(kernels.to_numpy(tilt.values) / step.duration, minimum, atol=1e-8, rtol=1e-10)
    assert_allclose(kernels.to_numpy(tilt.hedges)[:, 0], hedge, atol=1e-7, rtol=1e-9)


@pytest.mark.parametrize("scale", [1e2, 1e4, 1e6])
def test_rows_stay_martingales_under_violent_values(kernels, step, scale):
    tilt = tilted(kernels, step, rough_values(step, 1, scale), 0.0)
    matrix = spread_out(step, tilt.probabilities())
    assert_allclose(matrix.sum(1), 1, atol=1e-12, rtol=0)
    assert_allclose(matrix @ np.exp(step.target), np.exp(step.source), rtol=1e-8)


@pytest.mark.parametrize("softness", [0.0, 1e-3])
def test_push_pull_and_covariance(kernels, step, softness):
    rng = np.random.default_rng(2)
    send = kernels.asarray
    fetch = kernels.to_numpy
    values = rough_values(step, 2)
    matrix = dense_tilt(step, values, softness)[0]
    tilt = tilted(kernels, step, values, softness)
    mass = rng.dirichlet(np.ones(len(step.source)))
    payoff = rng.normal(size=len(step.target))
    assert_allclose(fetch(tilt.push(send(mass))), mass @ matrix, atol=1e-10, rtol=0)
    assert_allclose(fetch(tilt.pull(send(payoff))), matrix @ payoff, atol=1e-9, rtol=0)
    pushed = fetch(tilt.push_log(send(np.log(mass))))
    assert_allclose(np.exp(pushed), mass @ matrix, atol=1e-10, rtol=0)

    root = rng.normal(size=(len(mass), 3))
    expected = matrix.T @ root @ root.T @ matrix
    for weight, row, r in zip(mass, matrix, dense_reference(step)[1], strict=True):
        moves = row * (r - row @ r)
        expected += weight * (
            np.diag(row) - np.outer(row, row) - np.outer(moves, moves) / (moves @ r + softness)
        )
    cov = tilt.push_covariance(send(root @ root.T), send(mass))
    assert_allclose(fetch(cov), expected, atol=1e-8, rtol=0)


@pytest.mark.parametrize("softness", [0.0, 1e-3])
@pytest.mark.parametrize("count", [1, 16, 37])
def test_regress(kernels, step, softness, count):
    values = rough_values(step, 4)
    matrix = dense_tilt(step, values, softness)[0]
    tilt = tilted(kernels, step, values, softness)
    payoffs = np.random.default_rng(4).normal(size=(len(step.target), count))
    covariances = np.array(
        [
            np.cov(r, payoffs.T, aweights=row, ddof=0)[0]
            for row, r in zip(matrix, dense_reference(step)[1], strict=True)
        ]
    )
    mass = np.random.default_rng(5).dirichlet(np.ones(len(matrix)))
    means, hedged = map(kernels.to_numpy, tilt.regress(kernels.asarray(payoffs), kernels.asarray(mass)))
    assert_allclose(means, matrix @ payoffs, atol=1e-9, rtol=0)
    by_row = covariances[:, 1:] / np.sqrt(covariances[:, :1] + softness)
    assert_allclose(hedged, by_row.T @ (mass[:, None] * by_row), atol=1e-8, rtol=0)


def test_any_moments_in_the_log_domain(kernels, step):
    rng = np.random.default_rng(3)
    fetch = kernels.to_numpy
    moves = step.target - step.source[:, None]
    moments = np.stack([moves, np.cos(5 * moves)], axis=1)
    index = (step.start[:, None] + np.arange(step.width))[:, None]
    on_band = np.take_along_axis(moments, index, axis=2)
    targets = rng.normal(0, 0.1, (len(step.source), 2))
    requirement = Requirement(targets, targets, QuadraticPenalty(np.array([0.1, 0.3])))
    h = step.duration
    move = MomentMove(kernels, step.columns, len(step.target), step.log_reference, h, on_band, requirement)
    values = rough_values(step, 3)
    tilt = move.down(kernels.asarray(h * values))
    hedges = fetch(tilt.hedges)
    logits = dense_reference(step)[0] + values + np.einsum("ik,ikj->ij", hedges, moments)
    log_sum = logsumexp(logits, axis=1)
    matrix = softmax(logits, axis=1)

    potentials = h * hedges
    costs = (np.array([0.1, 0.3]) * potentials**2 / 2 - potentials * targets).sum(1)
    assert_allclose(fetch(tilt.values) / h, log_sum + costs, atol=1e-11)
    rates = np.einsum("ij,ikj->ik", matrix, moments) / h
    assert_allclose(rates - targets, -np.array([0.1, 0.3]) * potentials, atol=1e-8)
    assert_allclose(spread_out(step, tilt.probabilities()), matrix, atol=1e-12)
    mass = rng.dirichlet(np.ones(len(step.source)))
    assert_allclose(fetch(tilt.push(kernels.asarray(mass))), mass @ matrix, atol=1e-12)

    log_mass = -5000 * rng.random(len(step.source))  # Far below what a float can hold outside the log.
    expected = logsumexp(logits + (log_mass - log_sum)[:, None], axis=0)
    pushed = fetch(tilt.push_log(kernels.asarray(log_mass)))
    assert_allclose(np.maximum(pushed, -1e20), np.maximum(expected, -1e20), rtol=1e-12)


def test_factor_and_solve(kernels):
    rng = np.random.default_rng(4)
    send = kernels.asarray
    fetch = kernels.to_numpy
    root = rng.normal(size=(6, 4))
    diagonal = rng.random(6)
    factor = kernels.cholesky(send(root @ root.T), send(diagonal))
    lower = np.linalg.cholesky(root @ root.T + np.diag(diagonal))
    for right in rng.normal(size=6), rng.normal(size=(6, 3)):
        assert_allclose(lower @ fetch(kernels.solve_lower(factor, send(right))), right, atol=1e-12)
        assert_allclose(lower.T @ fetch(kernels.solve_lower(factor, send(right), True)), right, atol=1e-12)
    assert kernels.cholesky(send(root @ root.T), send(-diagonal)) is None


def test_a_soft_row_finds_its_hedge_while_all_its_weight_is_on_one_end(kernels):
    """Only the slack then moves with the hedge."""
    step = Step(
        duration=1.0,
        source=np.array([0.19]),
        target=np.array([-0.5, 0.0, 0.5]),
        start=np.zeros(1, int),
        width=3,
        coordinate=np.arange(3.0),
        log_weight=np.zeros(3),
        centre=np.ones(1),
        kernel_std=np.ones(1),
        reference_hedge=np.array([100.0]),
        log_norm=np.zeros(1),
    )
    values = 300 * np.exp(step.target - step.source)
    _, _, hedge = dense_tilt(step, values, softness=1e-3)
    tilt = tilted(kernels, step, values, softness=1e-3)
    assert_allclose(kernels.to_numpy(tilt.hedges)[:, 0], hedge, rtol=1e-9)


def test_a_row_of_thousands_of_targets(kernels):
    step = uniform_lattice([0.0, 1.0], 0.2, points_per_std=300).steps[0]
    values = rough_values(step, 6)
    matrix, _, _ = dense_tilt(step, values, 0.0)
    assert step.width > 2048
    assert_allclose(
        spread_out(step, tilted(kernels, step, values, 0.0).probabilities()), matrix, atol=1e-9, rtol=0
    )


def test_a_push_repeats_to_the_last_bit(kernels, step):
    mass = kernels.asarray(np.random.default_rng(5).random(len(step.source)))
    laws = [kernels.to_numpy(tilted(kernels, step, rough_values(step, 5), 0.0).push(mass)) for _ in range(4)]
    assert len({law.tobytes() for law in laws}) == 1
