"""The quick median and sort against NumPy's."""

import numpy as np
import pytest

from mmotvol._base.arrays import median, sorted_rows


@pytest.mark.parametrize("seed", range(20))
def test_they_agree_with_numpy(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=seed + 1)
    assert median(values) == np.median(values)
    assert np.isnan(median(np.append(values, np.nan)))

    columns = rng.integers(0, 4, (4, 60)).astype(float)
    rows = np.flatnonzero(rng.random(60) < seed / 19)
    expected = rows[np.lexsort(columns[::-1, rows])]
    np.testing.assert_array_equal(sorted_rows(rows, columns[:2], columns[2:]), expected)
