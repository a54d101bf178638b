"""The compiled covariance on shapes that do not fill its strips and tiles, against dense numpy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmotvol.kernels.cpu.covariance import covariance_scratch, push_covariance


@pytest.mark.parametrize("seed", range(40))
def test_any_band_with_any_contents_of_the_scratch(seed):
    rng = np.random.default_rng(seed)
    sources = int(rng.choice([1, 2, 3, 4, 15, 16, 17, 33, 70]))
    targets = int(rng.choice([2, 5, 16, 17, 31, 48, 90]))
    width = int(rng.integers(2, min(targets, 25) + 1))
    start = rng.integers(0, targets - width + 1, sources)
    if seed % 2:
        start.sort()
    band = rng.dirichlet(np.ones(width), sources)
    mass = rng.random(sources)
    source_level = np.linspace(0.9, 1.1, sources)
    target_level = np.linspace(0.5, 1.5, targets)
    root = rng.normal(size=(sources, 3))
    cov = root @ root.T

    matrix = np.zeros((sources, targets))
    np.put_along_axis(matrix, start[:, None] + np.arange(width), band, axis=1)
    returns = target_level / source_level[:, None] - 1
    deviations = returns - (matrix * returns).sum(1, keepdims=True)
    hedges = matrix * deviations
    weights = mass / ((hedges * deviations).sum(1) + 0.01)
    expected = matrix.T @ (cov - np.diag(mass)) @ matrix + np.diag(mass @ matrix)
    expected -= hedges.T @ (weights[:, None] * hedges)

    matrices, strips, ranges = covariance_scratch(sources, targets)
    matrices[:] = np.nan
    strips[:] = np.nan
    ranges[:] = 10**9
    out = np.full((targets, targets), np.nan)
    push_covariance(band, start, source_level, target_level, cov, mass, 0.01, matrices, strips, ranges, out)
    assert_allclose(out, expected, atol=1e-12)
    assert_array_equal(out, out.T)
