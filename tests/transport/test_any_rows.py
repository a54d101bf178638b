"""Rows with scattered targets and two conditions, as a chain with a VIX has, under each method."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmotvol.kernels import get_kernels
from mmotvol.transport.descent import solve
from mmotvol.transport.lbfgs import Lbfgs
from mmotvol.transport.moments import MomentMove
from mmotvol.transport.newton.direct import DirectHessian
from mmotvol.transport.newton.directions import Newton, hessian_at
from mmotvol.transport.newton.kalman import KalmanHessian
from mmotvol.transport.penalties import QuadraticPenalty, Requirement
from mmotvol.transport.problem import Problem
from mmotvol.transport.sinkhorn.sweep import Sinkhorn

SIZES = (1, 12, 20, 25)
ENTRIES = 9
DURATIONS = (0.2, 0.3, 0.25)
VARIANCE = 1e-3


@pytest.fixture(scope="module")
def steps():
    """Each step's columns, reference and two conditions, whose means are 0 under the reference."""
    rng = np.random.default_rng(0)
    made = []
    for n_sources, n_targets in itertools.pairwise(SIZES):
        columns = np.array([rng.choice(n_targets, ENTRIES, replace=False) for _ in range(n_sources)])
        reference = rng.dirichlet(np.full(ENTRIES, 5.0), n_sources)
        conditions = rng.normal(0, 0.1, (n_sources, 2, ENTRIES))
        made.append((columns, reference, conditions - conditions @ reference[:, :, None]))
    return made


def posed(steps, kernels):
    rng = np.random.default_rng(1)
    payoffs = {k: rng.normal(size=(2, SIZES[k])) for k in (2, 3)}
    hard = Requirement(np.zeros(2), np.zeros(2), QuadraticPenalty(np.zeros(2)))
    moves = [
        MomentMove(kernels, columns, n_targets, np.log(reference), h, conditions, hard)
        for (columns, reference, conditions), n_targets, h in zip(steps, SIZES[1:], DURATIONS, strict=True)
    ]
    targets = np.array([0.1, -0.1, 0.05, 0.2])
    requirement = Requirement(targets, targets, QuadraticPenalty(np.full(4, VARIANCE)))
    nodes = [np.zeros(size) for size in SIZES]
    return Problem(kernels, nodes, moves, DURATIONS, payoffs, requirement, precision=np.full(4, 1e-10))


@pytest.fixture(scope="module")
def optimum(steps):
    """The value and the prices, from the primal in each step's joint masses."""
    problem = posed(steps, get_kernels())
    mass = np.ones(1)
    cost = 0
    constraints = []
    prices = []
    for k, (columns, reference, conditions) in enumerate(steps, 1):
        joint = cp.Variable(columns.shape, nonneg=True)
        before = cp.reshape(mass, (len(columns), 1), order="C")
        cost += DURATIONS[k - 1] * cp.sum(cp.rel_entr(joint, cp.multiply(before, reference)))
        constraints.append(cp.sum(joint, axis=1) == mass)
        constraints += [cp.sum(cp.multiply(joint, conditions[:, c]), axis=1) == 0 for c in range(2)]
        mass = np.eye(SIZES[k])[:, columns.ravel()] @ cp.vec(joint, order="C")
        if k in problem.payoffs:
            prices.append(problem.payoffs[k] @ mass)
    cost += cp.sum_squares(cp.hstack(prices) - problem.requirement.lower) / (2 * VARIANCE)
    primal = cp.Problem(cp.Minimize(cost), constraints)
    primal.solve(solver="CLARABEL")
    return primal.solution.opt_val, cp.hstack(prices).value


METHODS = {
    "newton": lambda problem: Newton(),
    "sinkhorn": Sinkhorn,
    "l-bfgs": lambda problem: Lbfgs(hessian_at(problem.down(np.zeros(4)), np.full(4, VARIANCE))),
}


@pytest.mark.parametrize("backend", ["cpu", "torch"])
@pytest.mark.parametrize("method", METHODS)
def test_each_method_reaches_the_optimum_of_a_generic_solver(steps, optimum, method, backend, device):
    problem = posed(steps, get_kernels(backend, device if backend == "torch" else "cpu"))
    solution = solve(problem, METHODS[method](problem), max_iter=10 if method == "newton" else 200)
    value, prices = optimum
    assert solution.converged
    assert value > 0.01
    assert -solution.point.objective == pytest.approx(value, abs=1e-7)
    assert_allclose(solution.prices, prices, atol=1e-6)
    for band, (_, _, conditions) in zip(solution.transitions, steps, strict=True):
        assert_allclose(conditions @ band[:, :, None], 0, atol=1e-11)


@pytest.mark.parametrize("kind", [KalmanHessian, DirectHessian])
def test_each_hessian_hedges_with_both_conditions(steps, kind):
    problem = posed(steps, get_kernels())
    duals, right = np.random.default_rng(2).normal(0, 0.1, (2, 4))
    point = problem.down(duals)
    step = kind(problem, point.tilts, point.up.marginals, np.full(4, VARIANCE)).solve(right)
    ahead, behind = (problem.down(duals + size * step).gradient for size in (1e-4, -1e-4))
    assert_allclose((ahead - behind) / 2e-4, right, atol=1e-7)
