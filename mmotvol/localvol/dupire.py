"""Dupire's forward equation for unit prices, with its derivatives in a slice's coefficients.

The unknown is the out-of-the-money price w(t, K), which keeps its relative accuracy in the wings:
w_t / (σ² K² / 2) = w_KK + δ(K - 1). Space is Numerov's fourth-order scheme, time Crank-Nicolson.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol._native.simd import LANES, load, padded, splat, store
from mmotvol.localvol.surface import Slice, stretch

SPACING = 0.06
"""Of the grid, relative to the distance from the money."""
WIDEST = 0.3
STEPS = 48
"""To the first expiry, even in √t; later intervals keep the pace."""
IMPLICIT_STEPS = 3
TINY = 1e-100
"""Stands for zero, since arithmetic on denormals is slow."""


@compiled("matrix matrix vector vector matrix matrix matrix int vector! matrix! matrix! matrix!")
def _advance(
    mass: Floats,
    stiffness: Floats,
    source: Floats,
    implicit: Floats,
    scale: Floats,
    vols: Floats,
    places: Floats,
    size: int,
    prices: Floats,
    tangent: Floats,
    lines: Floats,
    work: Floats,
) -> None:
    """Step ``prices`` and their ``tangent`` in ``size`` coefficients. ``lines`` and ``work`` are zeros."""
    n, columns = tangent.shape
    b = lines[0]
    lower = lines[1]
    upper = lines[2]
    pivot = lines[3]
    change = lines[4]
    for step in range(len(implicit)):
        theta = implicit[step]
        for i in range(n):
            b[i] = scale[step, i] / (vols[step, i] * vols[step, i])
        above = carried = 0.0
        for i in range(1, n - 1):
            below = mass[0, i] * b[i - 1] - theta * stiffness[0, i]
            pivot[i] = 1 / (mass[1, i] * b[i] - theta * stiffness[1, i] - below * above)
            upper[i] = above = (mass[2, i] * b[i + 1] - theta * stiffness[2, i]) * pivot[i]
            lower[i] = below * pivot[i]
            right = (
                stiffness[0, i] * prices[i - 1]
                + stiffness[1, i] * prices[i]
                + stiffness[2, i] * prices[i + 1]
            )
            change[i] = carried = (right + source[i]) * pivot[i] - lower[i] * carried
        carried = 0.0
        for i in range(n - 2, 0, -1):
            change[i] = carried = change[i] - upper[i] * carried
            prices[i] += carried
        if columns == 0:
            continue
        for i in range(1, n - 1):
            for c in range(0, columns, LANES):
                here = i * columns + c
                total = splat(stiffness[0, i]) * load(tangent, here - columns) + splat(TINY)
                total = total + splat(stiffness[1, i]) * load(tangent, here)
                total = total + splat(stiffness[2, i]) * load(tangent, here + columns)
                store(work, i * columns + c, total)
        for i in range(1, n - 1):
            first = int(places[step, i])
            f = places[step, i] - first
            push = b[i] * change[i] / 3
            g = 1 - f
            for knot, weight in enumerate(
                (g * g * g, 4 - 3 * f * f * (1 + g), 4 - 3 * g * g * (1 + f), f * f * f)
            ):
                column = np.uint64(min(max(first + knot - 3, 0), size - 1))
                work[np.uint64(i - 1), column] += (i > 1) * mass[2, i - 1] * push * weight
                work[i, column] += mass[1, i] * push * weight
                work[i + 1, column] += (i < n - 2) * mass[0, i + 1] * push * weight
        for i in range(1, n - 1):
            for c in range(i * columns, i * columns + columns, LANES):
                store(work, c, splat(pivot[i]) * load(work, c) - splat(lower[i]) * load(work, c - columns))
        for i in range(n - 2, 0, -1):
            for c in range(0, columns, LANES):
                total = load(work, i * columns + c) - splat(upper[i]) * load(work, (i + 1) * columns + c)
                store(work, i * columns + c, total)
                store(tangent, i * columns + c, load(tangent, i * columns + c) + total)


@compiled("ints matrix vector vector matrix vector! matrix!")
def _read(
    first: Ints,
    weights: Floats,
    prices: Floats,
    lowest: Floats,
    tangent: Floats,
    log_prices: Floats,
    jacobian: Floats,
) -> None:
    columns = jacobian.shape[1]
    for i in range(len(first)):
        total = 0.0
        resolved = True
        for j in range(4):
            log_price = math.log(max(prices[first[i] + j], TINY))
            total = total + weights[i, j] * log_price
            resolved = resolved and log_price > lowest[i]
        log_prices[i] = max(total, lowest[i])
        for c in range(0, columns, LANES):
            slope = splat(0.0)
            for j in range(4 if resolved else 0):
                slope = slope + splat(weights[i, j]) * load(tangent, (first[i] + j) * columns + c)
            store(jacobian, i * columns + c, slope)


_NO_TANGENT = np.empty((0, 0))


class Readout(NamedTuple):
    """Cubic interpolation of the log price at m strikes, from the four nodes that begin at ``first``."""

    first: Ints
    weights: Floats

    def read(self, prices: Floats, lowest: Floats, tangent: Floats = _NO_TANGENT) -> tuple[Floats, Floats]:
        """Log prices, held above ``lowest``, and their derivatives from those of the nodes' log prices."""
        log_prices = np.empty(len(lowest))
        jacobian = np.empty((len(lowest), tangent.shape[1]))
        _read(self.first, self.weights, prices, lowest, tangent, log_prices, jacobian)
        return log_prices, jacobian


class Grid:
    """Log strikes from ``low`` to ``high``, evenly spaced within ``core`` of the money and wider beyond."""

    def __init__(self, core: float, low: float, high: float) -> None:
        left = _half_grid(core, -low)
        right = _half_grid(core, high)
        self.x = np.r_[-left[:0:-1], right]
        self.money = len(left) - 1
        strikes = np.exp(self.x)
        self.half_square = strikes**2 / 2
        a = np.diff(strikes, prepend=strikes[0] / 2)
        b = np.diff(strikes, append=strikes[-1] * 2)
        self.stiffness = np.array([1 / a, -1 / a - 1 / b, 1 / b])
        sides = (a * a + a * b - b * b) / (12 * a), (b * b + a * b - a * a) / (12 * b)
        self.mass = np.array([sides[0], (a + b) / 2 - sides[0] - sides[1], sides[1]])
        self.source = (np.arange(len(self.x)) == self.money).astype(float)
        # Sampling the payoff's kink loses a variance of dK² / 6, which this puts back.
        self.initial = TINY + self.source * (a + b) / 24
        stencils = np.lib.stride_tricks.sliding_window_view(self.x, 4)
        self._lagrange = 1 / (stencils[:, :, None] - stencils[:, None, :] + np.eye(4)).prod(2)

    def readouts(self, strikes: list[Floats]) -> list[Readout]:
        """One for each array of log strikes. No stencil crosses the money, where the price has its kink."""
        k = np.clip(np.concatenate(strikes), self.x[1], self.x[-2])
        first = np.searchsorted(self.x, k) - 2
        first = np.where(k >= 0, first.clip(self.money, len(self.x) - 5), first.clip(1, self.money - 3))
        a, b, c, d = (k - self.x[first + j] for j in range(4))
        weights = np.array([b * c * d, a * c * d, a * b * d, a * b * c]).T * self._lagrange[first]
        ends = np.cumsum([0, *map(len, strikes)]).tolist()
        return [Readout(first[i:j], np.ascontiguousarray(weights[i:j])) for i, j in itertools.pairwise(ends)]


def _half_grid(core: float, end: float) -> Floats:
    points = [0.0]
    while points[-1] < end or len(points) < 8:
        points.append(points[-1] + 1 / math.hypot(1 / (SPACING * math.hypot(core, points[-1])), 1 / WIDEST))
    return np.array(points)


class Interval:
    """The time steps from one expiry to the next."""

    def __init__(self, grid: Grid, begin: float, end: float, first_expiry: float, exponent: float) -> None:
        count = max(3, math.ceil(STEPS * (1 - math.sqrt(begin / end))))
        edges = (math.sqrt(begin) + (math.sqrt(end) - math.sqrt(begin)) / count * np.arange(count + 1)) ** 2
        self.grid = grid
        self.implicit = np.full(count, 0.5)
        if begin == 0:
            self.implicit[:IMPLICIT_STEPS] = 1.0
        self.stretches = stretch((edges[1:] + edges[:-1]) / 2, end, first_expiry, exponent)
        self.scale = 1 / ((edges[1:] - edges[:-1])[:, None] * grid.half_square)

    def advance(self, vol_slice: Slice, prices: Floats, tangent: Floats | None = None) -> Floats:
        """Prices at the expiry. Their derivatives are added to a ``tangent``, whole packs wide."""
        grid = self.grid
        prices = prices.copy()
        tangent = np.empty((len(prices), 0)) if tangent is None else tangent
        scheme = grid.mass, grid.stiffness, grid.source, self.implicit, self.scale
        scratch = np.zeros((5, len(prices))), np.zeros(tangent.shape)
        _advance(
            *scheme,
            *vol_slice.evaluate(grid.x, self.stretches),
            len(vol_slice.coefficients),
            prices,
            tangent,
            *scratch,
        )
        return prices

    def linearise(self, vol_slice: Slice, prices: Floats) -> tuple[Floats, Floats]:
        """Prices at the expiry, and the derivatives of their logs, padded with columns of zeros."""
        tangent = np.zeros((len(prices), padded(len(vol_slice.coefficients))))
        prices = self.advance(vol_slice, prices, tangent)
        tangent *= (np.where(prices > 1e-60, 1.0, 0.0) / np.maximum(prices, 1e-60))[:, None]
        return prices, tangent

    def adjoint(self, vol_slice: Slice, weights: Floats) -> Floats:
        """From the gradient of a number in the prices at the expiry, that in the prices at the start."""
        grid = self.grid
        weights = weights.copy()
        inertia = self.scale / vol_slice.evaluate(grid.x, self.stretches)[0] ** 2
        mass = grid.mass[:, 1:-1]
        stiffness = grid.stiffness[:, 1:-1]
        for theta, b in zip(self.implicit[::-1], inertia[::-1], strict=True):
            below, middle, above = mass * np.array([b[:-2], b[1:-1], b[2:]]) - theta * stiffness
            solved = lapack.dgtsv(above[:-1], middle, below[1:], weights[1:-1])[3]
            for side in range(3):
                weights[side : len(solved) + side] += stiffness[side] * solved
        return weights
