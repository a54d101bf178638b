"""The local vol past the last expiry: the later slices, which every engine reads as it does the quoted ones.

They share one curve: the local variance averaged over the quoted time at fixed numbers of standard
deviations, and smoothed. The curve then widens with time, so the at-the-money vol stays and the skew fades.
"""

import dataclasses
import functools

import numpy as np

from mmotvol._base.times import MAX_HORIZON
from mmotvol._base.typing import Floats
from mmotvol.localvol.spline import Slice, unwarp
from mmotvol.localvol.surface import LATER_EXPONENT, Surface, later_exponent, stretch

RECENCY_POWER = 2
"""Time t has the weight t to this power, so the later half has 7/8. The last interval alone may be days, in
which a tick is many points of vol, and the first weeks may be a passing storm."""
FEWEST_TIMES = 8
"""The average reads the vol at this many evenly spaced times, and at one more for each expiry."""
KNOT_SPACING = 0.25
"""In warped standard deviations: as coarse as a slice with sparse strikes, since the curve is smooth."""
KNOTS = np.arange(-10, 10) * KNOT_SPACING
"""In warped standard deviations, as a slice's are: from about six stds below the money to five above."""
BLUR = 0.15
"""The smoothing kernel's width, in stds. Finer features belong to single strikes, not to later years."""
EXPIRY_RATIO = 2.0
"""Each later slice's expiry over the one before. A shift is exact at these, as at the quoted expiries."""
WIDEST_SCALE = 2.0
"""The slice whose scale passes this is the last, since later prices hardly determine a vol."""

_POINTS = np.arange(KNOTS[0] - 3 * BLUR, KNOTS[-1] + 3 * BLUR, BLUR / 4)
_KERNEL = np.exp(-(((_POINTS[:, None] - KNOTS) / BLUR) ** 2) / 2)
_KERNEL /= _KERNEL.sum(0)


class _Average:
    """The mean local ``variances`` at the knots, from the surface's ``vols`` (times, points).

    Across x the mean is harmonic, since a path lingers where the vol is low. Over time it is arithmetic.
    """

    def __init__(self, surface: Surface) -> None:
        last = surface.slices[-1]
        edges = np.union1d(np.linspace(0.0, last.expiry, FEWEST_TIMES + 1), surface.expiries)
        self.times = (edges[1:] + edges[:-1]) / 2
        self.shares = np.diff((edges / last.expiry) ** (RECENCY_POWER + 1))
        scales = last.scale / stretch(self.times, last.expiry, surface.expiries[0], LATER_EXPONENT)
        self.x = np.outer(scales, unwarp(_POINTS))
        self.vols = np.array(list(map(surface.vol, self.times.tolist(), self.x)))
        self.blurred = 1 / (self.vols**-2 @ _KERNEL)
        self.variances = self.shares @ self.blurred


def extrapolated(surface: Surface) -> Surface:
    """The surface with later slices that follow from its quoted ones."""
    last = surface.slices[-1]
    log_vols = np.log(_Average(surface).variances) / 2
    first_expiry = surface.slices[0].expiry
    expiry = last.expiry
    scale = last.scale
    later: list[Slice] = []
    while not later or (expiry < MAX_HORIZON and scale < WIDEST_SCALE):
        widening = functools.partial(stretch, expiry, EXPIRY_RATIO * expiry, first_expiry)
        scale *= widening(later_exponent(scale * widening(LATER_EXPONENT)))
        expiry *= EXPIRY_RATIO
        later.append(Slice(expiry, scale, float(KNOTS[0]), KNOT_SPACING, log_vols))
    return dataclasses.replace(surface, later=tuple(later))


def quoted_gradients(surface: Surface, gradients: Floats) -> Floats:
    """From gradients (m, coefficients) in all slices to the total gradients in the quoted slices."""
    n_quoted = surface.offsets[len(surface.slices)]
    gradients = gradients.copy()
    by_later = gradients[:, n_quoted:].reshape(len(gradients), len(surface.later), len(KNOTS)).sum(1)
    if by_later.any():
        average = _Average(surface)
        for gradient, by_variance in zip(gradients, by_later / average.variances, strict=True):
            by_blurred = average.shares[:, None] * by_variance * average.blurred**2
            by_log_vol = by_blurred @ _KERNEL.T / average.vols**2
            for t, x, weights in zip(average.times, average.x, by_log_vol, strict=True):
                surface.add_gradient(t, x, weights, gradient)
    return gradients[:, :n_quoted]
