import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmotvol.market.black import unit_vega
from mmotvol.transport.lattice.adaptive import adaptive_lattice
from mmotvol.transport.lattice.base import martingale_tilt
from mmotvol.transport.lattice.uniform import uniform_lattice
from mmotvol.transport.martingale import at_reference
from mmotvol.transport.newton.direct import DirectHessian
from mmotvol.transport.newton.directions import hessian_at
from mmotvol.transport.newton.kalman import KalmanHessian
from mmotvol.transport.penalties import QuadraticPenalty, RobustPenalty
from mmotvol.transport.problem import Problem


@pytest.mark.parametrize("martingale_penalty", [np.inf, 3.0])
@pytest.mark.parametrize("times", [[0, 0.25, 0.5, 0.75, 1], [0, 0.15, 0.5, 1]])
def test_the_optimum_is_that_of_a_generic_convex_solver(smile_problem, primal, times, martingale_penalty):
    lattice = uniform_lattice(times, 0.2, delta=3, points_per_std=1)
    problem = smile_problem(lattice, martingale_penalty, tolerance=1e-3)
    generic = primal(lattice, np.ones(1))
    generic.penalise(lambda x, y: np.expm1(y - x), martingale_penalty)
    for k, rows in problem.on().rows.items():
        errors = problem.payoffs[k] @ generic.laws[k] - problem.targets[rows]
        generic.cost += (0.5 / problem.penalty.variance[rows]) @ errors**2
    value = generic.solve()

    solution = problem.newton()
    assert solution.converged
    assert -solution.point.objective == pytest.approx(value, abs=1e-8)
    for mass, law in zip(solution.marginals, generic.laws, strict=True):
        assert_allclose(mass, law.value, atol=1e-5)


@pytest.fixture(
    params=[(np.inf, "quadratic"), (3.0, "quadratic"), (np.inf, "robust"), (1e4, "robust")], ids=str
)
def problem(request, smile_problem):
    lattice = adaptive_lattice(
        np.array([0, 0.1, 0.3, 0.5, 0.8, 1, 1.2]), lambda t, x: 0.2 - 0.05 * np.tanh(x)
    )
    return smile_problem(lattice, *request.param, tolerance=1e-4)


def test_the_references_own_transitions_give_the_same_solve(problem):
    reference = [martingale_tilt(step).band for step in problem.lattice.steps]
    spared = problem.newton(start=at_reference(problem.on(), reference))
    whole = problem.newton()
    assert spared.converged and spared.n_iter == whole.n_iter > 0
    assert_allclose(spared.multipliers, whole.multipliers, rtol=1e-6)


def differences(function, point, size=1e-4):
    return np.array([function(point + e) - function(point - e) for e in size * np.eye(len(point))]) / (
        2 * size
    )


def test_the_gradient_matches_finite_differences(problem):
    posed = problem.on()
    point = np.random.default_rng(0).normal(0, 0.7, 10)
    expected = differences(lambda multipliers: posed.down(multipliers).objective, point)
    assert_allclose(posed.down(point).gradient, expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize("kind", [KalmanHessian, DirectHessian])
def test_each_kind_inverts_the_hessian_of_finite_differences(problem, kind):
    posed = problem.on()
    point, right = np.random.default_rng(1).normal(0, 0.7, (2, 10))
    hessian = differences(lambda multipliers: posed.down(multipliers).gradient, point)
    iterate = posed.down(point)
    factorised = kind(posed, iterate.tilts, iterate.up.marginals, problem.penalty.compliance(point))
    assert_allclose(factorised.solve(right), np.linalg.solve(hessian, right), rtol=1e-5)


@pytest.mark.parametrize("multiplier_scale", [0.05, 0.2, 1.0])
def test_steps_towards_a_price_in_arbitrage_waste_few_passes(smile_problem, monkeypatch, multiplier_scale):
    problem = smile_problem(penalty="robust")
    strained = dataclasses.replace(
        problem,
        targets=problem.targets * np.where(np.arange(10) == 2, 3, 1),
        penalty=RobustPenalty(problem.penalty.tolerance, np.full(10, multiplier_scale)),
    )
    trials = []
    down = Problem.down
    monkeypatch.setattr(Problem, "down", lambda *arguments: trials.append(1) or down(*arguments))
    solution = strained.newton()
    assert solution.converged
    # One pass is for the start. Trying each full step first would waste six or seven.
    assert len(trials) - 1 - solution.n_iter <= 2


def test_running_out_of_iterations_is_reported(smile_problem):
    seen = []
    solution = smile_problem().newton(max_iter=2, callback=lambda point, previous: seen.append(point))
    assert not solution.converged
    assert len(seen) == solution.n_iter == 2
    assert seen[-1] is solution.point


@pytest.mark.parametrize("count", [5, 400], ids=["few prices", "more prices than nodes"])
@pytest.mark.parametrize("kind", [KalmanHessian, DirectHessian])
def test_each_kind_inverts_the_hessian_of_any_number_of_prices(calibration, count, kind):
    lattice = uniform_lattice([0, 0.5, 1], 0.2, delta=4, points_per_std=1)
    strikes = np.linspace(0.8, 1.3, count)[:, None]
    rng = np.random.default_rng(0)
    payoffs = {k: np.maximum(np.exp(lattice.nodes[k]) - strikes, 0) for k in (1, 2)}
    ones = np.ones(2 * count)
    variance = rng.uniform(1e-4, 1e-3, 2 * count)
    posed = calibration(lattice, payoffs, ones, QuadraticPenalty(variance), ones).on()
    right = rng.standard_normal(2 * count)
    iterate = posed.down(0 * ones)
    step = kind(posed, iterate.tilts, iterate.up.marginals, variance).solve(right)
    ahead, behind = (posed.down(size * step).gradient for size in (1e-9, -1e-9))
    assert_allclose((ahead - behind) / 2e-9, right, atol=1e-5)


def options_problem(calibration, times, vol, counts):
    """So many options out of the money at each of these indices of the times, over three stds each way."""
    lattice = adaptive_lattice(times, lambda t, x: vol * (1 - 0.2 * np.tanh(x)))
    payoffs = {}
    vegas = []
    for index, count in counts.items():
        std = vol * times[index] ** 0.5
        k = np.linspace(-3, 3, count)[:, None] * std
        payoffs[index] = np.maximum(np.where(k >= 0, 1, -1) * (np.exp(lattice.nodes[index]) - np.exp(k)), 0)
        vegas.append(unit_vega(k[:, 0], std))
    vega = np.concatenate(vegas)
    return calibration(lattice, payoffs, vega, QuadraticPenalty(1e-6 * vega), vega)


@pytest.mark.parametrize("seed", range(12))
def test_the_two_kinds_agree_on_runs_of_even_steps_at_any_vol(calibration, seed):
    rng = np.random.default_rng(seed)
    durations = np.repeat(rng.uniform(0.005, 0.03, 10), 6)
    expiries = np.sort(rng.choice(np.arange(1, 61), rng.integers(1, 5), replace=False))
    counts = {int(index): int(rng.integers(1, 12)) for index in expiries}
    problem = options_problem(calibration, np.r_[0, durations.cumsum()], rng.choice([0.02, 0.2, 2.0]), counts)
    posed = problem.on()
    iterate = posed.down(np.zeros(len(problem.targets)))
    right = rng.standard_normal(len(problem.targets)) * problem.precision
    by_filter, by_matrix = (
        kind(posed, iterate.tilts, iterate.up.marginals, problem.penalty.variance).solve(right)
        for kind in (KalmanHessian, DirectHessian)
    )
    assert_allclose(by_matrix, by_filter, atol=1e-6 * np.abs(by_filter).max(), rtol=0)


@pytest.mark.parametrize(
    ("counts", "kind"),
    [({30: 8, 60: 8}, DirectHessian), ({30: 100, 60: 100}, KalmanHessian), ({1: 2000, 60: 1}, KalmanHessian)],
    ids=["few prices", "many prices", "many at the first time alone"],
)
def test_only_few_prices_get_a_matrix(calibration, counts, kind):
    problem = options_problem(calibration, np.linspace(0, 1, 61), 0.2, counts)
    posed = problem.on()
    iterate = posed.down(np.zeros(len(problem.targets)))
    assert isinstance(hessian_at(iterate, problem.penalty.variance), kind)
