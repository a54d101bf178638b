import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmotvol.transport.lattice.adaptive import adaptive_lattice
from mmotvol.transport.lattice.uniform import uniform_lattice
from mmotvol.transport.restarts import reference_from
from mmotvol.transport.sinkhorn.anderson import Anderson


def assert_same_chain(problem):
    ours = problem.sinkhorn()
    newton = problem.newton()
    assert ours.converged and newton.converged
    assert_allclose(ours.prices, newton.prices, atol=1e-9, rtol=0)
    for mass, band, other in zip(newton.marginals, ours.transitions, newton.transitions, strict=False):
        assert_allclose(mass[:, None] * band, mass[:, None] * other, atol=1e-7, rtol=0)
    assert_allclose(ours.marginals[-1], newton.marginals[-1], atol=1e-7, rtol=0)
    assert_allclose(problem.errors(ours), problem.errors(newton), atol=1e-9, rtol=1e-5)


@pytest.mark.parametrize("penalty", ["hard", "quadratic", "robust"])
@pytest.mark.parametrize("martingale_penalty", [np.inf, 1e4, 1.0])
def test_it_reaches_newtons_chain(smile_problem, penalty, martingale_penalty):
    assert_same_chain(smile_problem(8, martingale_penalty, penalty))


@pytest.mark.parametrize("seed", range(5))
def test_it_reaches_newtons_chain_on_uneven_steps_and_any_reference(smile_problem, seed):
    rng = np.random.default_rng(seed)
    times = np.sort(np.r_[0, 0.5, 1, rng.uniform(0.1, 1.1, 8) ** 2])
    level = rng.uniform(0.15, 0.3)
    skew = rng.uniform(-0.3, 0.3)
    lattice = adaptive_lattice(times, lambda t, x: level * (1 + skew * np.tanh(3 * x)))
    assert_same_chain(smile_problem(lattice))


def test_contradictory_prices_settle_under_the_robust_penalty(smile_problem):
    problem = smile_problem(penalty="robust")
    targets = problem.targets.copy()
    targets[2] = 1.2 * targets[7]  # The shorter option is worth more than the longer one.
    assert_same_chain(dataclasses.replace(problem, targets=targets))


def test_an_unfinished_solve_is_still_a_martingale(smile_problem, dense):
    problem = smile_problem()
    seen = []
    solution = problem.sinkhorn(max_iter=3, callback=lambda point, previous: seen.append(point))
    assert not solution.converged
    assert len(seen) == solution.n_iter == 3
    assert seen[-1] is solution.point
    for k, step in enumerate(problem.lattice.steps):
        matrix = dense(step, solution.transitions[k])
        assert_allclose(matrix @ np.exp(step.target), np.exp(step.source), rtol=1e-11)
        assert_allclose(solution.marginals[k] @ matrix, solution.marginals[k + 1], atol=1e-14)


@pytest.mark.parametrize("memory", [0, 100])
def test_every_sweep_lowers_the_objective(smile_problem, memory):
    problem = smile_problem(martingale_penalty=50.0)
    points = []
    problem.sinkhorn(max_iter=12, memory=memory, callback=lambda point, previous: points.append(previous))
    values = [problem.on().down(point.duals).objective for point in points]
    assert_allclose([point.objective for point in points], values, atol=1e-14, rtol=0)
    assert len(values) == 12
    assert (np.diff(values) < 0).all()


def test_anderson_saves_most_sweeps(smile_problem):
    needed = smile_problem().sinkhorn().n_iter
    assert not smile_problem().sinkhorn(memory=0, max_iter=5 * needed).converged


def test_anderson_solves_a_quadratic_whatever_its_units():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6))
    units = np.geomspace(1e-4, 1e4, 6)
    hessian = (root @ root.T + np.eye(6)) * np.outer(units, units)
    answer = rng.normal(size=6) / units
    anderson = Anderson()
    point = np.zeros(6)
    for _ in range(25):
        gradient = hessian @ (point - answer)
        image = point - gradient / (6 * np.diag(hessian))
        guess = anderson.propose(point, gradient, image)
        point = image if guess is None else guess
    assert_allclose(point, answer, rtol=1e-8)


def test_the_papers_stopping_rule(smile_problem):
    problem = smile_problem()
    loose = problem.sinkhorn(iterate_tol=1e-2)
    count = loose.n_iter
    assert loose.converged
    assert count < problem.sinkhorn().n_iter
    earlier, before = (problem.sinkhorn(max_iter=count - n).multipliers for n in (2, 1))
    assert np.abs(loose.multipliers - before).max() < 1e-2 * np.abs(loose.multipliers).max()
    assert np.abs(before - earlier).max() >= 1e-2 * np.abs(before).max()


def test_a_start_at_the_optimum_needs_no_sweep(smile_problem):
    problem = smile_problem()
    solution = problem.sinkhorn(start=problem.newton().multipliers)
    assert solution.converged
    assert solution.n_iter == 0


def test_a_start_that_is_not_finite_is_refused(smile_problem):
    with pytest.raises(ValueError, match="starting multipliers are not finite"):
        smile_problem().sinkhorn(start=np.full(10, np.nan))


def test_both_restarts_begin_closer_than_a_cold_start(smile_problem):
    def first_error(problem, start=None):
        return np.abs(problem.sinkhorn(start=start, max_iter=0).prices - problem.targets).max()

    coarse, fine = (smile_problem(uniform_lattice(np.linspace(0, 1, n + 1), 0.2)) for n in (10, 20))
    solved = coarse.sinkhorn()
    cold = first_error(fine)
    assert first_error(fine, solved.multipliers) < cold / 3
    vol = reference_from(coarse.lattice, solved.transitions, solved.marginals)
    assert first_error(smile_problem(uniform_lattice(fine.lattice.times, vol))) < cold / 3
