"""How an expectation responds to the vol that ``placement`` builds a step's kernel from."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from mmotvol._base.typing import Floats, Ints
from mmotvol.transport.lattice.placement import (
    HERMITE_POINT,
    LEAST_KERNEL_VARIANCE,
    LEAST_MEAN_SLOPE,
    MOST_KERNEL_VARIANCE,
)

PROBE_POINTS = 1000
"""Of the grid that the derivative is given on: several to a knot of the vol, even where nodes are wide."""
MAX_VARIANCE_RATIO = 2.0
"""A cap on the correction for coarse nodes, which has no bound in a row that reaches only two of them."""
LEAST_UNHEDGED_VARIANCE = 1e-12
"""Keeps that correction finite until it is capped. A Gaussian row has 2, so no ordinary one is touched."""

_HERMITE_OFFSETS = HERMITE_POINT * np.array([[-1.0], [0.0], [1.0]])
_HERMITE_WEIGHTS = np.array([[1.0], [4.0], [1.0]]) / 6
_SIDES = np.array([[-1.0], [1.0]])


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
        return self.pushed(self.mass, amount)

    def pushed(self, mass: Floats, amount: Floats | float = 1.0) -> Floats:
        """The same under any ``mass`` on the first nodes."""
        weights = (mass[:, None] * self.probabilities * amount).ravel()
        return np.bincount(self.columns.ravel(), weights, len(self.target)).astype(float)

    def probe(self) -> Floats:
        """Points x across the step, as dense in each place as its nodes are."""
        count = len(self.target)
        return np.interp(np.linspace(0, count - 1, PROBE_POINTS), np.arange(count), self.target)


class _Coordinate:
    """z = ∫ dx / (vol √h) on a probe ``x``, with the kernels' centres as ``placement`` finds them.

    It gathers in ``by_z`` an expectation's derivatives in the z of each of the probe's points.
    """

    def __init__(self, x: Floats, stds: Floats) -> None:
        self.x = x
        self.stds = stds
        self.z = cumulative_trapezoid(1 / stds, x, initial=0.0)
        self.by_z = np.zeros(len(x))
        shares, _ = self._hermite(self.z)
        least_rise = LEAST_MEAN_SLOPE * x
        self.means = np.maximum.accumulate(np.log(shares.sum(0)) - least_rise) + least_rise
        self.mean_slopes = np.gradient(self.means, self.z)

    def z_of(self, x: Floats) -> Floats:
        return np.interp(x, self.x, self.z)

    def x_of(self, z: Floats) -> Floats:
        """Straight beyond the probe."""
        beyond = z - z.clip(self.z[0], self.z[-1])
        return np.interp(z, self.z, self.x) + beyond * self.std_at(z)

    def std_at(self, z: Floats) -> Floats:
        return np.interp(z, self.z, self.stds)

    def centre(self, x: Floats) -> Floats:
        """The z from which a unit Gaussian step keeps the mean of exp(x)."""
        return np.interp(x, self.means, self.z)

    def centre_slope(self, centre: Floats) -> Floats:
        """Its derivative in x."""
        return 1 / np.interp(centre, self.z, self.mean_slopes)

    def add(self, z: Floats, weights: Floats) -> None:
        """The derivatives in the z of the points that are now at ``z``."""
        self.by_z += _share_out(self.z, z.ravel(), weights.ravel())

    def add_through_centres(self, centres: Floats, weights: Floats) -> None:
        """The derivatives in the centres of some fixed x."""
        centres = centres.ravel()
        shares, points = self._hermite(centres)
        by_mean = weights.ravel() * self.centre_slope(centres)
        self.add(points, by_mean * shares / shares.sum(0) * self.std_at(points))

    def by_log_vol(self) -> Floats:
        """A gap of the probe moves every z above it, and has a vol at each end."""
        by_gap = np.cumsum(self.by_z[::-1])[::-1][1:] * np.diff(self.x) / 2
        return -(np.r_[by_gap, 0.0] + np.r_[0.0, by_gap]) / self.stds

    def _hermite(self, z: Floats) -> tuple[Floats, Floats]:
        """The three terms of the mean of exp(x) after a step from each z, and their points."""
        points = z + _HERMITE_OFFSETS
        return _HERMITE_WEIGHTS * np.exp(self.x_of(points)), points


def log_vol_gradient(step: BandedStep, x: Floats, variance: Floats, amount: Floats) -> Floats:
    """The derivatives of an amount's expectation in the log vol at each x, where the step has ``variance``.

    The kernel is Gaussian in z, so a change of the vol moves the z of each transition's end, the density
    dz / dx there, and the kernel's centre and variance. Each by_ is a derivative of the expectation.
    """
    coordinate = _Coordinate(x, np.sqrt(variance))
    begin = coordinate.z_of(step.source)
    end = coordinate.z_of(step.target)
    centre = coordinate.centre(step.source)
    beside = begin + _SIDES * HERMITE_POINT
    centres_beside = coordinate.centre(coordinate.x_of(beside))
    slope = (_SIDES * centres_beside).sum(0) / (2 * HERMITE_POINT)
    kernel_variance = slope.clip(LEAST_KERNEL_VARIANCE, MOST_KERNEL_VARIANCE)

    move = end[step.columns] - centre[:, None]
    unhedged = step.hedged(amount) * _coarseness(step, move, kernel_variance)[:, None]
    score = move / kernel_variance[:, None]
    coordinate.add(end, -step.by_target(unhedged * score))
    coordinate.add_through_centres(centre, step.mass * step.mean(unhedged * score))

    by_slope = step.mass * step.mean(unhedged * score**2) / 2 * (slope == kernel_variance)
    by_centre_beside = _SIDES * by_slope / (2 * HERMITE_POINT)
    coordinate.add_through_centres(centres_beside, by_centre_beside)
    by_beside = by_centre_beside * coordinate.centre_slope(centres_beside) * coordinate.std_at(beside)
    coordinate.add(begin, by_beside.sum(0))
    coordinate.add(beside, -by_beside)
    return coordinate.by_log_vol() - _share_out(coordinate.z, end, step.by_target(unhedged))


def _coarseness(step: BandedStep, move: Floats, kernel_variance: Floats) -> Floats:
    """On nodes much wider than the step a kernel is no Gaussian, but its variance still follows the vol.

    This factor on each row's derivative sees to that, and is 1 for a Gaussian.
    """
    squares = (move - step.mean(move)[:, None]) ** 2
    unhedged_variance = np.maximum(step.mean(step.hedged(squares) ** 2), LEAST_UNHEDGED_VARIANCE)
    return np.minimum(2 * step.mean(squares) * kernel_variance / unhedged_variance, MAX_VARIANCE_RATIO)


def _share_out(grid: Floats, points: Floats, weights: Floats) -> Floats:
    """The transpose of linear interpolation from a grid to some points."""
    places = np.interp(points, grid, np.arange(len(grid)))
    index = np.minimum(places.astype(int), len(grid) - 2)
    upper = weights * (places - index)
    return np.bincount(np.r_[index, index + 1], np.r_[weights - upper, upper], len(grid)).astype(float)
