"""The normal law's tail for compiled loops. Unlike libm's erfc, it lets a loop vectorise.

The tail at x ≥ 0 is exp(-x² / 2) g / (x + c), where g is very nearly a polynomial in t = (x - c) / (x + c).
"""

import math

from numpy.polynomial import chebyshev
from scipy.fft import dct
from scipy.special import erfcx

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import inlined
from mmotvol._native.simd import exponential

_CENTRE = 5.0
"""c, for which the polynomial converges about fastest."""
_TERMS = 24
"""The polynomial's terms. With this many, it is right to a few roundings."""
_SAMPLES = 256
"""Points at which g is sampled: far more than the terms, so that their roundings average out."""
_FURTHEST = 37.0
"""The tail is held at its value here, 6e-300, to stay clear of denormals."""


def _coefficients() -> Floats:
    """The coefficients of g, highest power first. A cosine transform gives its Chebyshev series."""
    t = chebyshev.chebpts1(_SAMPLES)[::-1]
    x = _CENTRE * (1 + t) / (1 - t)
    series = dct((x + _CENTRE) * erfcx(x / math.sqrt(2)) / 2)[:_TERMS] / _SAMPLES
    series[0] /= 2
    return chebyshev.cheb2poly(series)[::-1].copy()


_HIGHEST_FIRST = _coefficients()


@inlined
def normal_tail(x: float) -> float:
    """The chance that a standard normal exceeds x, about as closely as SciPy gives it."""
    distance = min(abs(x), _FURTHEST)
    inverse = 1 / (distance + _CENTRE)
    t = (distance - _CENTRE) * inverse
    square = t * t
    odd = 0.0
    even = 0.0
    for term in range(0, _TERMS, 2):
        odd = odd * square + _HIGHEST_FIRST[term]
        even = even * square + _HIGHEST_FIRST[term + 1]
    tail = exponential(-distance * distance / 2) * (even + t * odd) * inverse
    return tail if x >= 0 else 1 - tail
