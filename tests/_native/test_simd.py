import numpy as np

from mmotvol._native.compiler import compiled
from mmotvol._native.simd import LANES, exponential, load, store


@compiled("vector vector! vector!")
def both_exponentials(x, by_number, by_vector):
    for i in range(len(x)):
        by_number[i] = exponential(x[i])
    for i in range(0, len(x), LANES):
        store(by_vector, i, exponential(load(x, i)))


def test_the_exponential_is_numpys_for_numbers_and_for_vectors():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(-700, 700, 4000), rng.uniform(-1, 1, 4000), np.arange(-4.0, 4.0)]
    results = np.empty((2, len(x)))
    both_exponentials(x, *results)
    # Reducing x by a rounded log 2 costs about |x| roundings.
    assert np.all(np.abs(results / np.exp(x) - 1) < (3 + np.abs(x)) * np.finfo(float).eps)
