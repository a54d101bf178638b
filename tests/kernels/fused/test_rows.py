"""Each fused pass over one step, against the CPU's kernels, dense sums and the conditions of optimality."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

from mmotvol.kernels import get_kernels
from mmotvol.kernels.interface import NEVER
from mmotvol.stochastic.chain.rows import WINDOW, branched_rows
from mmotvol.transport import Cost, uniform_lattice
from mmotvol.transport.costs import read_costs
from mmotvol.transport.moments import MomentMove
from mmotvol.transport.penalties import QuadraticPenalty, Requirement, RobustPenalty

# The interpreter computes in NumPy, which warns of an overflow in a trial that is then refused.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

CPU = get_kernels("cpu")
N_ROWS = 2
N_TARGETS = 20
TEMPERATURE = 0.3


def one_factor(rng):
    return uniform_lattice([0.0, 0.5, 1.0], 0.2, delta=3, points_per_std=1).steps[-1].rows


def two_factors(rng):
    target = np.tile(np.linspace(-0.3, 0.3, WINDOW), 3)
    source = np.linspace(-0.1, 0.1, 4)
    start = np.tile(WINDOW * np.arange(3), (4, 1))
    shares = rng.dirichlet([2, 6, 2], 4)
    centre = np.tile(source[:, None], 3)
    return branched_rows(
        source, target, target, start, shares, centre, np.full((4, 3), 0.08), rng.uniform(0.1, 0.4, 4)
    )


@pytest.mark.parametrize(("make", "softness"), [(one_factor, 0.0), (one_factor, 1e-3), (two_factors, 0.0)])
def test_martingale_rows_match_the_cpus(fused, make, softness):
    rng = np.random.default_rng(0)
    rows = make(rng)
    values = rng.normal(size=len(rows.target))
    ours = fused.martingale_move(rows, softness).down(fused.asarray(values))
    theirs = CPU.martingale_move(rows, softness).down(values)
    assert_allclose(ours.probabilities(), theirs.probabilities(), atol=1e-9, rtol=0)
    assert_allclose(fused.to_numpy(ours.values), theirs.values, atol=1e-9, rtol=0)

    mass = rng.dirichlet(np.ones(len(rows.source)))
    assert_allclose(fused.to_numpy(ours.push(fused.asarray(mass))), theirs.push(mass), atol=1e-9, rtol=0)
    log_law = fused.to_numpy(ours.push_log(fused.asarray(np.log(mass))))
    assert_allclose(np.exp(log_law), theirs.push(mass), atol=1e-9, rtol=0)


@pytest.mark.parametrize(("n_rows", "width", "n_targets"), [(1, 1, 1), (70, 1, 3), (150, 5, 49), (2, 7, 32)])
def test_arrivals_of_very_unequal_numbers(fused, n_rows, width, n_targets):
    """Every row reaches the first target, and few or none reach the last."""
    rng = np.random.default_rng(width)
    columns = (n_targets * rng.random((n_rows, width)) ** 4).astype(int)
    columns[:, 0] = 0
    band = rng.dirichlet(np.ones(width), n_rows)
    mass = rng.random(n_rows)
    send = fused.asarray
    fetch = fused.to_numpy
    arrivals = fused.arrivals(send(columns), n_targets)

    law = np.bincount(columns.ravel(), (mass[:, None] * band).ravel(), n_targets)
    strided = send(np.c_[mass, -mass])[:, 0]
    assert_allclose(fetch(arrivals.push(send(band), strided)), law, rtol=1e-13)
    floored = np.log(np.maximum(law, 1e-300))
    assert_allclose(fetch(arrivals.push(send(band), send(np.log(mass)), in_logs=True)), floored, atol=1e-13)

    log_mass = -5000 * rng.random(n_rows)  # Far below what a float can hold outside the log.
    log_mass[1::3] = NEVER
    joint = log_mass[:, None] + np.log(band)
    log_law = [logsumexp(np.append(joint[columns == j], NEVER)) for j in range(n_targets)]
    assert_allclose(fetch(arrivals.push_log(send(np.log(band)), send(log_mass))), log_law, rtol=1e-13)


def any_rows(rng, n_conditions, width=11):
    """The columns, the log reference, and moments whose means are 0 under it."""
    columns = np.array([rng.choice(N_TARGETS, width, replace=False) for _ in range(N_ROWS)])
    reference = rng.dirichlet(np.full(width, 3.0), N_ROWS)
    moments = rng.normal(size=(N_ROWS, n_conditions, width))
    return columns, np.log(reference), moments - moments @ reference[:, :, None]


def tilted(kernels, rows, requirement, values, guess=None):
    columns, log_reference, moments = rows
    move = MomentMove(kernels, columns, N_TARGETS, log_reference, TEMPERATURE, moments, requirement)
    return move.down(kernels.asarray(values), guess)


def check(fused, rows, requirement, values, guess=None):
    """The rows are optimal by dense sums, and are the CPU's. Returns the potentials."""
    columns, log_reference, moments = rows
    tilt = tilted(fused, rows, requirement, values, guess)
    assert tilt.move.conditions is not None
    potentials = fused.to_numpy(tilt.guess)
    logits = log_reference + (values[columns] + np.einsum("ik,ikj->ij", potentials, moments)) / TEMPERATURE
    band = softmax(logits, axis=1)
    minimum = logsumexp(logits, axis=1) + requirement.conjugate(potentials).sum(1)
    means = np.einsum("ij,ikj->ik", band, moments) / TEMPERATURE
    assert_allclose(requirement.residual(potentials, means), 0, atol=1e-8)
    assert_allclose(tilt.probabilities(), band, atol=1e-11, rtol=0)
    assert_allclose(fused.to_numpy(tilt.values), TEMPERATURE * minimum, atol=1e-11, rtol=1e-13)
    assert_allclose(fused.to_numpy(tilt.hedges), potentials / TEMPERATURE, rtol=1e-15)

    theirs = tilted(CPU, rows, requirement, values, guess)
    assert_allclose(tilt.probabilities(), theirs.probabilities(), atol=1e-9, rtol=0)
    assert_allclose(fused.to_numpy(tilt.values), theirs.values, atol=1e-9, rtol=0)
    assert_allclose(fused.to_numpy(tilt.solved.compliance), theirs.solved.compliance, rtol=1e-8)
    log_mass = np.log([0.3, 0.7])
    assert_allclose(
        fused.to_numpy(tilt.push_log(fused.asarray(log_mass))), theirs.push_log(log_mass), rtol=1e-8
    )
    return potentials


def at_zero(n_conditions, variance=0.0):
    zeros = np.zeros(n_conditions)
    return Requirement(zeros, zeros, QuadraticPenalty(zeros + variance))


@pytest.mark.parametrize("n_conditions", [0, 1, 2, 3, 5])
def test_any_number_of_hard_conditions(fused, n_conditions):
    rng = np.random.default_rng(n_conditions)
    check(fused, any_rows(rng, n_conditions), at_zero(n_conditions), rng.normal(0, 0.3, N_TARGETS))


@pytest.mark.parametrize("seed", range(3))
def test_bounds_hold_or_rest_from_any_guess(fused, seed):
    rng = np.random.default_rng(seed)
    costs = [
        Cost.bounds(upper=-0.5),
        Cost.bounds(lower=-50.0),
        Cost.bounds(0.3, 0.6),
        Cost.quadratic(2.0, 1.0),
    ]
    requirement = read_costs(costs, 0.0, np.zeros(N_ROWS), least_variance=np.full(4, 1e-12))
    guess = rng.normal(0, 0.1, (N_ROWS, 4))
    potentials = check(fused, any_rows(rng, 4), requirement, rng.normal(0, 0.1, N_TARGETS), guess)
    assert (potentials[:, 1] == 0).all()
    assert (potentials[:, 0] <= 0).all()
    assert potentials[:, 0].any()


@pytest.mark.parametrize("scale", [0.05, 1e6])
def test_a_robust_penalty(fused, scale):
    rng = np.random.default_rng(6)
    targets = np.array([2.0, -1.0])
    requirement = Requirement(targets, targets, RobustPenalty(np.array([1e-3, 0.5]), np.full(2, scale)))
    check(fused, any_rows(rng, 2), requirement, rng.normal(0, 0.3, N_TARGETS))


def test_steep_values_and_a_far_root(fused):
    rng = np.random.default_rng(7)
    rows = any_rows(rng, 2)
    values = 10 * rng.normal(size=N_TARGETS)
    values[rows[0][0]] += 300 * rows[2][0, 0]
    assert np.abs(check(fused, rows, at_zero(2, 1e-6), values)).max() > 200


def test_conditions_that_repeat_each_other(fused):
    rng = np.random.default_rng(8)
    columns, log_reference, moments = any_rows(rng, 1)
    check(
        fused, (columns, log_reference, moments * [[1.0], [-2.0]]), at_zero(2), rng.normal(0, 0.3, N_TARGETS)
    )


def test_entries_that_only_pad_a_row(fused):
    rng = np.random.default_rng(9)
    columns, log_reference, moments = any_rows(rng, 2)
    log_reference[0, -3:] = NEVER
    check(fused, (columns, log_reference, moments), at_zero(2), rng.normal(0, 0.3, N_TARGETS))


def test_a_row_of_one_target_pays_for_what_it_cannot_meet(fused):
    rows = (np.array([[3], [5]]), np.zeros((2, 1)), np.array([[[0.6]], [[0.0]]]))
    potentials = check(fused, rows, at_zero(1, 1e-3), np.arange(N_TARGETS, dtype=float))
    assert_allclose(potentials[:, 0], [-0.6 / TEMPERATURE / 1e-3, 0], rtol=1e-12)


def test_rows_that_cannot_meet_a_hard_condition_get_no_mass(fused):
    """As at a lattice's edge. The condition's give keeps their potentials finite."""
    rng = np.random.default_rng(12)
    columns, log_reference, moments = any_rows(rng, 1)
    moments[0] = 0.1 + np.abs(moments[0])
    rows = (columns, log_reference, moments)
    ours, theirs = (tilted(kernels, rows, at_zero(1, 1e-12), np.zeros(N_TARGETS)) for kernels in (fused, CPU))
    values = fused.to_numpy(ours.values)
    assert values[0] == pytest.approx(-(moments[0].min() ** 2) / (2e-12 * TEMPERATURE), rel=1e-9)
    assert_allclose(values, theirs.values, rtol=1e-9, atol=1e-12)
    assert_allclose(ours.probabilities(), theirs.probabilities(), atol=1e-9, rtol=0)


def test_a_users_own_cost_is_solved_on_the_host(fused):
    rng = np.random.default_rng(10)
    rows = any_rows(rng, 1)
    requirement = read_costs(
        [Cost.from_conjugate(np.expm1, np.exp, np.exp)], 0.0, np.zeros(N_ROWS), np.zeros(1)
    )
    values = rng.normal(0, 0.3, N_TARGETS)
    law = tilted(fused, rows, requirement, values).push(fused.asarray(np.ones(N_ROWS)))
    assert_allclose(
        fused.to_numpy(law), tilted(CPU, rows, requirement, values).push(np.ones(N_ROWS)), atol=1e-9
    )


def test_both_passes_repeat_to_the_last_bit(fused):
    rng = np.random.default_rng(11)
    rows = any_rows(rng, 2)
    values = rng.normal(0, 0.3, N_TARGETS)
    columns = fused.asarray(rng.integers(5, size=(200, 4)))
    band = fused.asarray(rng.random((200, 4)))

    def run():
        arrivals = fused.arrivals(columns, 5)
        results = [
            tilted(fused, rows, at_zero(2), values).band,
            arrivals.push(band, band[:, 0]),
            arrivals.push_log(band, band[:, 0]),
        ]
        return [fused.to_numpy(result).tobytes() for result in results]

    assert run() == run() == run()
