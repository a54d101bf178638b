import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

from mmotvol.kernels import get_kernels
from mmotvol.market.black import unit_price, unit_vega
from mmotvol.transport.descent import solve
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.lattice.adaptive import adaptive_lattice
from mmotvol.transport.martingale import martingale_moves, progress
from mmotvol.transport.newton.directions import Newton
from mmotvol.transport.penalties import Penalty, QuadraticPenalty, Requirement, RobustPenalty
from mmotvol.transport.problem import Problem
from mmotvol.transport.sinkhorn.anderson import MEMORY
from mmotvol.transport.sinkhorn.prices import Forward
from mmotvol.transport.sinkhorn.sweep import MAX_SWEEPS, Sinkhorn


def spread_out(step, band):
    matrix = np.zeros((len(step.source), len(step.target)))
    np.put_along_axis(matrix, step.start[:, None] + np.arange(step.width), band, axis=1)
    return matrix


def reference_matrix(step):
    """The formula in ``Rows``'s docstring."""
    index = step.start[:, None] + np.arange(step.width)
    log_kernel = step.log_weight[index] - step.log_norm[:, None]
    log_kernel -= 0.5 * ((step.coordinate[index] - step.centre[:, None]) / step.kernel_std[:, None]) ** 2
    log_kernel += step.reference_hedge[:, None] * np.expm1(step.target[index] - step.source[:, None])
    return spread_out(step, np.exp(log_kernel))


@pytest.fixture(scope="session")
def dense():
    """From a step and a band to a matrix; without a band, the reference's."""
    return lambda step, band=None: reference_matrix(step) if band is None else spread_out(step, band)


@dataclass(frozen=True)
class Calibration:
    """A martingale on a lattice, held to some prices."""

    lattice: Lattice
    payoffs: dict
    targets: np.ndarray
    penalty: Penalty
    precision: np.ndarray
    martingale_penalty: float = np.inf

    def on(self, kernels=None):
        kernels = kernels or get_kernels()
        moves = martingale_moves(self.lattice, kernels, self.martingale_penalty)
        durations = [step.duration for step in self.lattice.steps]
        requirement = Requirement(self.targets, self.targets, self.penalty)
        return Problem(
            kernels, self.lattice.nodes, moves, durations, self.payoffs, requirement, self.precision
        )

    def newton(self, kernels=None, max_iter=100, **options):
        return solve(self.on(kernels), Newton(), max_iter=max_iter, **options)

    def sinkhorn(self, kernels=None, max_iter=MAX_SWEEPS, memory=MEMORY, **options):
        problem = self.on(kernels)
        method = Sinkhorn(problem, Forward(exponential=True, weight=self.martingale_penalty), memory)
        return solve(problem, method, max_iter=max_iter, **options)

    def errors(self, solution):
        """Of the prices and of the martingale."""
        return progress(solution.point, solution.point, self.martingale_penalty)[:2]


@pytest.fixture(scope="session")
def calibration():
    return Calibration


@pytest.fixture(scope="session")
def smile_problem():
    """Build the calibration to five options at each of the times 0.5 and 1, from a mixture of two vols."""

    def build(lattice=6, martingale_penalty=np.inf, penalty="quadratic", tolerance=1e-8):
        if isinstance(lattice, int):
            lattice = adaptive_lattice(np.linspace(0, 1, lattice + 1), lambda t, x: np.full(len(x), 0.2))
        payoffs = {}
        targets = []
        vegas = []
        for time in 0.5, 1.0:
            k = np.linspace(-0.3, 0.3, 5) * time**0.5
            index = int(np.abs(lattice.times - time).argmin())
            side = np.where(k >= 0, 1, -1)[:, None]
            payoffs[index] = np.maximum(side * (np.exp(lattice.nodes[index]) - np.exp(k)[:, None]), 0)
            targets.append((unit_price(k, 0.15 * time**0.5) + unit_price(k, 0.3 * time**0.5)) / 2)
            vegas.append(unit_vega(k, 0.22 * time**0.5))
        vega = np.concatenate(vegas)
        penalties = {
            "hard": QuadraticPenalty(0 * vega),
            "quadratic": QuadraticPenalty(tolerance * vega),
            "robust": RobustPenalty(1e-5 * vega, np.full(10, 5.0)),
        }
        prices = np.concatenate(targets)
        precision = np.full(10, 1e-10)
        return Calibration(lattice, payoffs, prices, penalties[penalty], precision, martingale_penalty)

    return build


class Primal:
    """The problem in its joint masses, for a generic convex solver. Tests add their terms to it."""

    def __init__(self, lattice, initial, free_start=False):
        self.steps = lattice.steps
        self.cost = 0
        self.constraints = []
        self.joints = []
        self.laws = [cp.Variable(len(initial), nonneg=True)]
        if free_start:
            self.cost += self.steps[0].duration * cp.sum(cp.rel_entr(self.laws[0], initial))
        self.constraints.append(cp.sum(self.laws[0]) == 1 if free_start else self.laws[0] == initial)
        for step in self.steps:
            reference = reference_matrix(step)
            rows, columns = np.nonzero(reference)
            joint = cp.Variable(len(rows), nonneg=True)
            law = self.laws[-1]
            self.cost += step.duration * cp.sum(
                cp.rel_entr(joint, cp.multiply(reference[rows, columns], law[rows]))
            )
            by_row = np.eye(len(step.source))[:, rows]
            self.constraints.append(by_row @ joint == law)
            self.laws.append(np.eye(len(step.target))[:, columns] @ joint)
            self.joints.append((joint, by_row, step.source[rows], step.target[columns]))

    def moments(self, function):
        """For each step: its length, its first law, and that law times b."""
        for step, law, (joint, by_row, x, y) in zip(self.steps, self.laws, self.joints, strict=False):
            yield step.duration, law, (by_row * function(x, y) / step.duration) @ joint

    def penalise(self, function, weight, target=0.0):
        for h, law, flux in self.moments(function):
            if np.isinf(weight):
                self.constraints.append(flux == target * law)
            else:
                miss = flux - target * law
                self.cost += h * weight * sum(cp.quad_over_lin(miss[i], law[i]) for i in range(law.size))

    def solve(self):
        problem = cp.Problem(cp.Minimize(self.cost), self.constraints)
        # Whether the interior-point method reaches these tolerances turns on rounding, so it may retry.
        tolerances = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
        for fraction in (0.99, 0.9, 0.8, 0.7, 0.5):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                problem.solve(solver=cp.CLARABEL, max_step_fraction=fraction, **tolerances)
            if problem.status == cp.OPTIMAL:
                break
        assert problem.status == cp.OPTIMAL
        return problem.value


@pytest.fixture(scope="session")
def primal():
    return Primal
