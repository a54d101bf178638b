import numba
import numpy as np
from scipy.special import ndtr

from mmotvol._native.normal import normal_tail


@numba.njit(fastmath=True)
def tails(x, out):
    for i in range(len(x)):
        out[i] = normal_tail(x[i])


def test_the_tail_is_scipys_on_both_sides_and_far_out():
    x = np.r_[np.linspace(-40, 37, 20_001), 0.0, 1e-300, -1e-300]
    found = np.empty(len(x))
    tails(x, found)
    # Rounding x² / 2 costs both about x² roundings.
    assert np.all(np.abs(found / ndtr(-x) - 1) < (16 + 2 * x**2) * np.finfo(float).eps)


def test_the_tail_stays_tiny_and_finite_beyond_a_double():
    found = np.empty(2)
    tails(np.array([1e3, 1e200]), found)
    assert np.all((found >= 0) & (found < 1e-298))
