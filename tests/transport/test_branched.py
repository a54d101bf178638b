"""The transport in two factors, on lattices small enough for a generic solver."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from mmotvol._native.threads import standing_threads
from mmotvol.kernels import get_kernels
from mmotvol.kernels.interface import WINDOW, BranchedStep
from mmotvol.transport.branched import BranchedProblem, Reference, solve_branched
from mmotvol.transport.penalties import QuadraticPenalty

STRIKES = np.array([0.92, 1.0, 1.08])


def layered_step(source, half_width, rng):
    """To three layers of one window each, with random shares, leans, widths and temperatures."""
    rows = len(source)
    target = np.concatenate(
        [np.linspace(-half_width, half_width, WINDOW) + offset for offset in (0, 0.004, -0.007)]
    )
    return BranchedStep(
        source=source,
        target=target,
        coordinate=target,
        start=np.tile(WINDOW * np.arange(3), (rows, 1)),
        shares=rng.dirichlet([2, 6, 2], rows),
        centre=source[:, None] + np.array([0.04, 0.0, -0.04]),
        kernel_std=rng.uniform(0.9, 1.1, (rows, 1)) * np.array([0.07, 0.09, 0.12]),
        temperature=rng.uniform(0.1, 0.4, rows),
    )


def columns(step):
    return (step.start[:, :, None] + np.arange(WINDOW)).reshape(len(step.start), -1)


def returns(step):
    return np.expm1(step.target[columns(step)] - step.source[:, None])


@pytest.fixture(scope="module")
def steps():
    rng = np.random.default_rng(0)
    first = layered_step(np.zeros(1), 0.22, rng)
    return [first, layered_step(first.target, 0.36, rng)]


@pytest.fixture(scope="module")
def problem(steps):
    payoffs = {k: np.maximum(np.exp(step.target) - STRIKES[:, None], 0) for k, step in enumerate(steps, 1)}
    targets = np.array([0.089, 0.033, 0.007, 0.101, 0.049, 0.018])
    penalty = QuadraticPenalty(np.full(6, 1e-4))
    return BranchedProblem(np.repeat([1, 2], 3), payoffs, targets, penalty, np.full(6, 1e-9))


class Scaled:
    def solve(self, right):
        return 300 * right


def reference(steps, kernels):
    bands = [kernels.load_branched(step) for step in steps]
    offsets = [band.tilt(kernels.zeros(len(step.target))) for band, step in zip(bands, steps, strict=True)]
    return Reference(kernels, bands, offsets)


def solved(steps, problem, backend, device="cpu"):
    loaded = reference(steps, get_kernels(backend, device))
    options = {"start": np.zeros(6), "max_iter": 100, "callback": lambda progress: None}
    iterate, converged = solve_branched(loaded, problem, Scaled(), **options)
    assert converged
    return iterate, [band.probabilities() for band in loaded.bands]


def test_the_optimum_is_that_of_a_generic_convex_solve(steps, problem):
    """The primal, in each step's joint masses, against the martingale reference."""
    mass = np.ones(1)
    cost, constraints, prices, joints = 0, [], [], []
    for k, (step, band) in enumerate(zip(steps, reference(steps, get_kernels("cpu")).bands, strict=True), 1):
        rows, width = band.probabilities().shape
        joint = cp.Variable((rows, width), nonneg=True)
        before = cp.reshape(mass, (rows, 1), order="C")
        cost += step.temperature @ cp.sum(
            cp.rel_entr(joint, cp.multiply(before, band.probabilities())), axis=1
        )
        by_branch = np.kron(np.eye(3), np.ones((WINDOW, 1)))
        constraints += [joint @ by_branch == cp.multiply(before, step.shares)]
        constraints += [cp.sum(cp.multiply(joint, returns(step)), axis=1) == 0]
        entries = np.arange(rows * width)
        arrivals = sparse.csr_array((np.ones(len(entries)), (columns(step).ravel(), entries)))
        mass = arrivals @ cp.vec(joint, order="C")
        prices.append(problem.payoffs[k] @ mass)
        joints.append(joint)
    cost += cp.sum_squares(cp.hstack(prices) - problem.targets) / (2 * 1e-4)
    primal = cp.Problem(cp.Minimize(cost), constraints)
    primal.solve(solver="CLARABEL")

    iterate, bands = solved(steps, problem, "cpu")
    assert primal.value > 0.005
    assert -iterate.objective == pytest.approx(primal.value, rel=1e-4)
    assert_allclose(iterate.prices, cp.hstack(prices).value, atol=1e-6)
    for mass, band, joint in zip(iterate.marginals, bands, joints, strict=False):
        assert_allclose(mass[:, None] * band, joint.value, atol=2e-5)


@pytest.mark.parametrize("backend", ["torch", pytest.param("keops", marks=pytest.mark.slow)])
def test_torch_reaches_the_compiled_kernels_chain(steps, problem, backend, device):
    ours, our_bands = solved(steps, problem, backend, device)
    compiled, compiled_bands = solved(steps, problem, "cpu")
    assert_allclose(ours.prices, compiled.prices, atol=1e-9, rtol=0)
    for mine, other in zip(our_bands, compiled_bands, strict=True):
        assert_allclose(mine, other, atol=1e-8, rtol=0)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3])
def test_any_values_give_a_martingale_with_the_factors_own_shares(steps, backend, device, size):
    kernels = get_kernels(backend, device if backend == "torch" else "cpu")
    band = kernels.load_branched(steps[1])
    for seed in range(5):
        band.tilt(kernels.asarray(size * np.random.default_rng(seed).standard_normal(3 * WINDOW)))
        probabilities = band.probabilities()
        assert probabilities.min() >= 0
        assert_allclose(probabilities.reshape(-1, 3, WINDOW).sum(2), steps[1].shares, atol=1e-12)
        assert_allclose((probabilities * returns(steps[1])).sum(1), 0, atol=1e-11)


def test_threads_change_no_bit():
    rng = np.random.default_rng(1)
    step = layered_step(np.linspace(-0.2, 0.2, 5000), 0.36, rng)
    values = rng.standard_normal(3 * WINDOW)
    alone = get_kernels("cpu").load_branched(step).tilt(values)
    with standing_threads():
        np.testing.assert_array_equal(get_kernels("cpu").load_branched(step).tilt(values), alone)
