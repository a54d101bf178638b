"""The compiled normal equations on sizes that do not fill their tiles, against dense numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmotvol._native.simd import padded
from mmotvol.localvol.layout import Layout
from mmotvol.localvol.objective import SliceObjective
from mmotvol.localvol.spline import Slice
from mmotvol.localvol.targets import SliceTarget


@pytest.mark.parametrize("n_prices", [1, 6, 45])
@pytest.mark.parametrize("size", [5, 8, 17, 24, 58])
def test_the_prices_add_their_weighted_jacobian_to_the_hessian(size, n_prices):
    rng = np.random.default_rng(size)
    ones = np.ones(n_prices)
    k = np.linspace(-0.2, 0.2, n_prices)
    target = SliceTarget(1.0, k, -3 * ones, 0.1 * ones, -3.1 * ones, -2.9 * ones, 0.05 * ones, n_prices, 0)
    vol_slice = Slice(1.0, 0.2, -2.0, 4 / size, np.full(size, -1.6))
    layout = Layout(np.ones(1), np.full(1, 0.2), np.full(1, -5.0), np.ones(1), 0.0)
    objective = SliceObjective(target, vol_slice, None, layout, 0)
    log_prices = rng.normal(-3, 0.2, n_prices)
    jacobian = rng.normal(size=(n_prices, size))
    whole = np.pad(jacobian, ((0, 0), (0, padded(size) - size)))

    priors = objective.curvatures(vol_slice.coefficients, log_prices, 0 * whole)[1].copy()
    curvatures, hessian = objective.curvatures(vol_slice.coefficients, log_prices, whole)
    assert_allclose(hessian, priors + jacobian.T @ (curvatures[:, None] * jacobian), rtol=1e-11, atol=1e-10)
