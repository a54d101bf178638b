"""Grouping the strikes changes the Hessian a little, and the optimum not at all."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.kernels.cpu import CpuKernels
from mmotvol.transport.newton.reduction import joined, reduce_prices
from mmotvol.transport.newton.solver import solve_newton


@pytest.fixture(scope="module")
def problem():
    k = np.tile(np.linspace(-0.3, 0.2, 150), 2)
    vols = 0.2 - 0.3 * k
    quotes = pd.DataFrame({"maturity": np.repeat([0.25, 0.5], 150), "strike": 100 * np.exp(k)})
    quotes = quotes.assign(bid_vol=vols - 0.002, ask_vol=vols + 0.002)
    problem = MartingaleSinkhornCalibrator(spot=100).fit(quotes)._workspace.stage.problem
    return dataclasses.replace(problem, precision=problem.precision / 1000)


def test_the_basis_is_orthonormal_and_smaller(problem):
    solution = solve_newton(problem, CpuKernels())
    for k, rows in problem.rows.items():
        compliance = problem.penalty.compliance(solution.multipliers)[rows]
        compact, payoffs = reduce_prices(problem, k, rows, compliance, solution.marginals[k])
        scale = compact.scale
        basis = joined([compact]).toarray()
        assert basis.shape[1] < 75
        np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-12)
        np.testing.assert_allclose(payoffs, basis.T @ (scale[:, None] * problem.payoffs[k]), atol=1e-9)


def test_the_optimum_is_that_of_the_whole_hessian(problem):
    grouped = solve_newton(problem, CpuKernels())
    whole = solve_newton(dataclasses.replace(problem, strikes=None), CpuKernels())
    assert grouped.converged and whole.converged
    assert (np.abs(grouped.prices - whole.prices) < 10 * problem.precision).all()
