"""The transport in two factors, on lattices small enough for a generic solver."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from mmotvol._native.threads import standing_threads
from mmotvol.kernels import get_kernels
from mmotvol.stochastic.chain.rows import WINDOW, branched_rows
from mmotvol.transport.descent import solve
from mmotvol.transport.lbfgs import Lbfgs
from mmotvol.transport.penalties import QuadraticPenalty, Requirement
from mmotvol.transport.problem import Problem

STRIKES = np.array([0.92, 1.0, 1.08])
TARGETS = np.array([0.089, 0.033, 0.007, 0.101, 0.049, 0.018])


def layered_step(source, half_width, rng):
    """To three layers of one window each, with random shares, leans, widths and temperatures."""
    rows = len(source)
    target = np.concatenate(
        [np.linspace(-half_width, half_width, WINDOW) + offset for offset in (0, 0.004, -0.007)]
    )
    return branched_rows(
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


class Scaled:
    def solve(self, right):
        return 135 * right


def reference(step):
    """The martingale nearest to the Gaussians."""
    return get_kernels().martingale_move(step).down(np.zeros(len(step.target)))


def posed(steps, kernels):
    payoffs = {k: np.maximum(np.exp(step.target) - STRIKES[:, None], 0) for k, step in enumerate(steps, 1)}
    requirement = Requirement(TARGETS, TARGETS, QuadraticPenalty(np.full(6, 1e-4)))
    normalised = [step._replace(log_norm=reference(step).values / step.temperature) for step in steps]
    moves = [kernels.martingale_move(rows, overwrite=True) for rows in normalised]
    nodes = [np.zeros(1), *(step.target for step in steps)]
    return Problem(kernels, nodes, moves, [0.25, 0.25], payoffs, requirement, precision=np.full(6, 1e-9))


def solved(steps, backend, device="cpu"):
    solution = solve(posed(steps, get_kernels(backend, device)), Lbfgs(Scaled()), max_iter=100)
    assert solution.converged
    return solution


def test_the_optimum_is_that_of_a_generic_convex_solve(steps):
    """The primal, in each step's joint masses, against the martingale reference."""
    problem = posed(steps, get_kernels())
    mass = np.ones(1)
    cost, constraints, prices, joints = 0, [], [], []
    for k, (step, band) in enumerate(zip(steps, map(reference, steps), strict=True), 1):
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
    cost += cp.sum_squares(cp.hstack(prices) - TARGETS) / (2 * 1e-4)
    primal = cp.Problem(cp.Minimize(cost), constraints)
    primal.solve(solver="CLARABEL")

    solution = solved(steps, "cpu")
    assert primal.value > 0.005
    assert -solution.point.objective == pytest.approx(primal.value, rel=1e-4)
    assert_allclose(solution.prices, cp.hstack(prices).value, atol=1e-6)
    for mass, band, joint in zip(solution.marginals, solution.transitions, joints, strict=False):
        assert_allclose(mass[:, None] * band, joint.value, atol=2e-5)


@pytest.mark.parametrize("backend", ["torch", pytest.param("keops", marks=pytest.mark.slow)])
def test_torch_reaches_the_compiled_kernels_chain(steps, backend, device):
    ours = solved(steps, backend, device)
    compiled = solved(steps, "cpu")
    assert_allclose(ours.prices, compiled.prices, atol=1e-9, rtol=0)
    for mine, other in zip(ours.transitions, compiled.transitions, strict=True):
        assert_allclose(mine, other, atol=1e-8, rtol=0)


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3])
def test_any_values_give_a_martingale_with_the_factors_own_shares(steps, backend, device, size):
    kernels = get_kernels(backend, device if backend == "torch" else "cpu")
    move = kernels.martingale_move(steps[1])
    guess = None
    for seed in range(5):
        tilt = move.down(
            kernels.asarray(size * np.random.default_rng(seed).standard_normal(3 * WINDOW)), guess
        )
        guess = tilt.guess
        probabilities = tilt.probabilities()
        assert probabilities.min() >= 0
        assert_allclose(probabilities.reshape(-1, 3, WINDOW).sum(2), steps[1].shares, atol=1e-12)
        assert_allclose((probabilities * returns(steps[1])).sum(1), 0, atol=1e-11)


def test_threads_change_no_bit():
    rng = np.random.default_rng(1)
    step = layered_step(np.linspace(-0.2, 0.2, 5000), 0.36, rng)
    values = rng.standard_normal(3 * WINDOW)
    alone = get_kernels("cpu").martingale_move(step).down(values).values
    with standing_threads():
        np.testing.assert_array_equal(get_kernels("cpu").martingale_move(step).down(values).values, alone)


def test_what_is_learnt_beforehand_shapes_the_first_step():
    """On a quadratic, conjugate steps teach the whole Hessian, so the next step is Newton's."""
    curvatures = np.array([1.0, 4.0, 25.0])
    method = Lbfgs(SimpleNamespace(solve=lambda right: right))
    *earlier, duals = np.tril(np.ones((4, 3)), -1)
    for each in earlier:
        method.learn(each, curvatures * each - 1)
    (direction,) = method.directions(SimpleNamespace(duals=duals, gradient=curvatures * duals - 1))
    assert_allclose(direction.origin + direction.step, 1 / curvatures)
