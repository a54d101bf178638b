"""How an expectation responds to the vol that ``placement`` builds a step's kernel from."""

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.transport.lattice.placement import HERMITE_POINT

PROBE_POINTS = 400
"""Of the grid that the derivative is given on: more than a step usually has nodes, so it blurs nothing."""
MAX_VARIANCE_RATIO = 2.0
"""A cap on the correction for coarse nodes, which has no bound in a row that reaches only two of them."""
LEAST_UNHEDGED_VARIANCE = 1e-12
"""Keeps that correction finite until it is capped. A Gaussian row has 2, so no ordinary one is touched."""

_STD_OFFSETS = HERMITE_POINT * np.array([[-2.0], [-1.0], [1.0], [2.0]])
_STD_WEIGHTS = np.array([[1.0], [-2.0], [2.0], [-1.0]]) / (24 * HERMITE_POINT)
"""``placement`` takes the kernel's std from the slope, across ±√3, of a three-point Gauss-Hermite mean.

To first order that is this stencil in z, a third difference.
"""


class BandedStep:
    """One step of a chain with the law ``mass`` on its first nodes. Amounts are bands (n, width)."""

    def __init__(
        self, source: Floats, target: Floats, start: Ints, probabilities: Floats, mass: Floats
    ) -> None:
        self.source = source
        self.target = target
        self.probabilities = probabilities
        self.mass = mass
        self.columns = start[:, None] + np.arange(probabilities.shape[1])
        returns = np.expm1(target[self.columns] - source[:, None])
        returns -= self.mean(returns)[:, None]
        self.standard_returns = returns / np.sqrt(self.mean(returns**2) + 1e-300)[:, None]

    def mean(self, amount: Floats) -> Floats:
        """Each row's conditional expectation."""
        return np.einsum("ij,ij->i", self.probabilities, amount)

    def hedged(self, amount: Floats) -> Floats:
        """What is left of an amount after cash and the best delta hedge."""
        returns = self.standard_returns
        return amount - self.mean(amount)[:, None] - returns * self.mean(amount * returns)[:, None]

    def by_target(self, amount: Floats) -> Floats:
        """The expectation of an amount, split by the node that the step ends on."""
        weights = (self.mass[:, None] * self.probabilities * amount).ravel()
        return np.bincount(self.columns.ravel(), weights, len(self.target)).astype(float)

    def dense(self, band: Floats) -> Floats:
        """A band as a full matrix (n, n')."""
        matrix = np.zeros((len(band), len(self.target)))
        np.put_along_axis(matrix, self.columns, band, axis=1)
        return matrix

    def probe(self) -> Floats:
        """Points x across the step, as dense in each place as its nodes are."""
        count = len(self.target)
        return np.interp(np.linspace(0, count - 1, PROBE_POINTS), np.arange(count), self.target)


def log_vol_gradient(step: BandedStep, x: Floats, variance: Floats, amount: Floats) -> Floats:
    """The derivatives of an amount's expectation in the log vol at each x, where the step has ``variance``.

    The kernel is Gaussian in z = ∫ dx / (vol √h), so a change of the vol moves the z of both ends of each
    transition, the kernel's std, and the density dz / dx at its end.
    """
    gaps = np.diff(x) * (variance[1:] ** -0.5 + variance[:-1] ** -0.5) / 2
    z = np.r_[0.0, np.cumsum(gaps)]
    begin = np.interp(step.source, x, z)
    end = np.interp(step.target, x, z)
    move = end[step.columns] - begin[:, None]
    move -= step.mean(move)[:, None]
    # On nodes much wider than the step the kernel is no Gaussian, but its variance still follows the vol.
    unhedged_variance = np.maximum(step.mean(step.hedged(move * move) ** 2), LEAST_UNHEDGED_VARIANCE)
    ratio = 2 * step.mean(move * move) / unhedged_variance
    unhedged = step.hedged(amount) * np.minimum(ratio, MAX_VARIANCE_RATIO)[:, None]

    # Each by_ is a derivative of the expectation, taken back from the kernel to the log vol.
    by_centre = step.mass * step.mean(unhedged * move)
    by_std = step.mass * step.mean(unhedged * move * move)
    points = np.r_[end, begin, (begin + _STD_OFFSETS).ravel()]
    by_point = np.r_[step.by_target(unhedged * move), -by_centre, (by_std * _STD_WEIGHTS).ravel()]
    by_z = _share_out(z, points, by_point)
    by_z_from_here_up = np.cumsum(by_z[::-1])[::-1]
    by_half_gap = by_z_from_here_up[1:] * gaps / 2  # A gap moves every z above it, and has a vol at each end.
    by_density = _share_out(z, end, step.by_target(unhedged))
    return np.r_[by_half_gap, 0.0] + np.r_[0.0, by_half_gap] - by_density


def _share_out(grid: Floats, points: Floats, weights: Floats) -> Floats:
    """The transpose of linear interpolation from a grid to some points."""
    places = np.interp(points, grid, np.arange(len(grid)))
    index = np.minimum(places.astype(int), len(grid) - 2)
    upper = weights * (places - index)
    return np.bincount(np.r_[index, index + 1], np.r_[weights - upper, upper], len(grid)).astype(float)
