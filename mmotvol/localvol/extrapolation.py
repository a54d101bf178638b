"""The local vol past the last expiry: the later slices, which every engine reads as it does the quoted ones.

They share one curve. It is the local variance averaged over the quoted time, each moment's taken at the same
number of standard deviations, and smoothed. It then widens with time, so the level stays and the skew fades.
"""

import dataclasses
import functools

import numpy as np

from mmotvol._base.times import MAX_HORIZON
from mmotvol._base.typing import Floats
from mmotvol.localvol.spline import Slice, unwarp
from mmotvol.localvol.surface import LATER_EXPONENT, Surface, later_exponent, stretch

RECENCY_POWER = 2
"""A moment's weight goes as its time to this power, so the later half has seven eighths of it. The last gap
alone can be days, in which a tick is many points of vol; the first weeks may be a passing storm."""
FEWEST_MOMENTS = 8
"""At which the vol is read, besides one for each expiry."""
KNOT_SPACING = 0.25
KNOTS = np.arange(-10, 10) * KNOT_SPACING
"""Warped as a slice's are: from about six standard deviations below the money to five above."""
BLUR = 0.15
"""In standard deviations. Finer features belong to single strikes, and say nothing of later years."""
EXPIRY_RATIO = 2.0
"""Of each later slice's expiry to the last. A shift is exact at these, as it is at the quoted ones."""
WIDEST_SCALE = 2.0
"""The slice whose scale passes this is the last, since later prices would hardly tell a vol."""

_POINTS = np.arange(KNOTS[0] - 3 * BLUR, KNOTS[-1] + 3 * BLUR, BLUR / 4)
_KERNEL = np.exp(-(((_POINTS[:, None] - KNOTS) / BLUR) ** 2) / 2)
_KERNEL /= _KERNEL.sum(0)


class _Average:
    """The ``variances`` at the knots, from ``vols`` (times, points).

    Across x the mean is harmonic, since a path lingers where the vol is low. Over time it is the plain one.
    """

    def __init__(self, surface: Surface) -> None:
        last = surface.slices[-1]
        edges = np.union1d(np.linspace(0.0, last.expiry, FEWEST_MOMENTS + 1), surface.expiries)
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
    """From derivatives (m, coefficients) in all slices to those in the quoted ones alone."""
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
