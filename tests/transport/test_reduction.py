"""Grouping the strikes changes the Hessian a little, and the optimum not at all."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.transport.descent import solve
from mmotvol.transport.newton.directions import Newton
from mmotvol.transport.newton.reduction import joined, reduce_prices


@pytest.fixture(scope="module")
def problem():
    k = np.tile(np.linspace(-0.3, 0.2, 150), 2)
    vols = 0.2 - 0.3 * k
    quotes = pd.DataFrame({"maturity": np.repeat([0.25, 0.5], 150), "strike": 100 * np.exp(k)})
    quotes = quotes.assign(bid_vol=vols - 0.002, ask_vol=vols + 0.002)
    problem = MartingaleSinkhornCalibrator(spot=100).fit(quotes)._workspace.stage.problem
    return dataclasses.replace(problem, precision=problem.precision / 1000)


def test_the_basis_is_orthonormal_and_smaller(problem):
    solution = solve(problem, Newton(), max_iter=100)
    for k, rows in problem.rows.items():
        compliance = problem.requirement.penalty.compliance(solution.multipliers)[rows]
        compact, payoffs = reduce_prices(problem, k, compliance, solution.marginals[k])
        scale = compact.scale
        basis = joined([compact]).toarray()
        assert basis.shape[1] < 75
        np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-12)
        np.testing.assert_allclose(payoffs, basis.T @ (scale[:, None] * problem.payoffs[k]), atol=1e-9)


def test_the_optimum_is_that_of_the_whole_hessian(problem):
    grouped = solve(problem, Newton(), max_iter=100)
    whole = solve(dataclasses.replace(problem, strikes=None), Newton(), max_iter=100)
    assert grouped.converged and whole.converged
    assert (np.abs(grouped.prices - whole.prices) < 10 * problem.precision).all()
