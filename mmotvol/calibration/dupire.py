"""Dupire's forward equation for unit prices, with its derivatives in a slab's coefficients.

The unknown is the out-of-the-money price w(t, K), which keeps its relative accuracy in the wings:
w_t / (σ² K² / 2) = w_KK + δ(K - 1). Space is Numerov's fourth-order scheme, time Crank-Nicolson.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mmotvol._typing import Floats, Ints
from mmotvol.kernels.compiler import compiled
from mmotvol.model.surface import Slab, stretch

SPACING = 0.05
"""Of the grid, relative to the distance from the money."""
WIDEST = 0.3
STEPS = 64
"""To the first expiry, even in √t; later intervals keep the pace."""
IMPLICIT_STEPS = 3
TINY = 1e-100
"""Stands for zero, since arithmetic on denormals is slow."""


@compiled("matrix matrix vector vector matrix matrix vector! matrix!")
def _advance(
    mass: Floats,
    stiffness: Floats,
    source: Floats,
    implicit: Floats,
    inertia: Floats,
    places: Floats,
    prices: Floats,
    tangent: Floats,
) -> None:
    """Step ``prices`` and their ``tangent`` in the padded coefficients; inertia is 1 / (σ² K² dt / 2)."""
    n, columns = tangent.shape
    lower, upper, pivot = np.zeros(n), np.zeros(n), np.zeros(n)
    change, work = np.zeros(n), np.zeros((n, columns))
    for step in range(len(implicit)):
        theta, b = implicit[step], inertia[step]
        for i in range(1, n - 1):
            below = mass[0, i] * b[i - 1] - theta * stiffness[0, i]
            pivot[i] = 1 / (mass[1, i] * b[i] - theta * stiffness[1, i] - below * upper[i - 1])
            upper[i] = (mass[2, i] * b[i + 1] - theta * stiffness[2, i]) * pivot[i]
            lower[i] = below * pivot[i]
            right = (
                stiffness[0, i] * prices[i - 1]
                + stiffness[1, i] * prices[i]
                + stiffness[2, i] * prices[i + 1]
            )
            change[i] = (right + source[i]) * pivot[i] - lower[i] * change[i - 1]
        for i in range(n - 2, 0, -1):
            change[i] -= upper[i] * change[i + 1]
            prices[i] += change[i]
        if columns == 0:
            continue
        for i in range(1, n - 1):
            d0, d1, d2 = stiffness[0, i] * pivot[i], stiffness[1, i] * pivot[i], stiffness[2, i] * pivot[i]
            carry, row, previous = lower[i], work[i], work[i - 1]
            t0, t1, t2 = tangent[i - 1], tangent[i], tangent[i + 1]
            for c in range(columns):
                row[c] = d0 * t0[c] + d1 * t1[c] + d2 * t2[c] - carry * previous[c] + TINY
            for side in range(3):
                node = i - 1 + side
                push = mass[side, i] * b[node] * change[node] * pivot[i] / 3
                first = np.uint64(places[step, node])
                f = places[step, node] - first
                g = 1 - f
                row[first] += push * g * g * g
                row[first + np.uint64(1)] += push * (4 - 3 * f * f * (1 + g))
                row[first + np.uint64(2)] += push * (4 - 3 * g * g * (1 + f))
                row[first + np.uint64(3)] += push * f * f * f
        for i in range(n - 2, 0, -1):
            carry, row, following, t1 = upper[i], work[i], work[i + 1], tangent[i]
            for c in range(columns):
                row[c] -= carry * following[c]
                t1[c] += row[c]


class Readout(NamedTuple):
    """Cubic interpolation of the log price at some strikes: ``nodes`` and ``weights`` are (m, 4)."""

    nodes: Ints
    weights: Floats

    def log_prices(self, prices: Floats) -> Floats:
        return (np.log(np.maximum(prices, TINY))[self.nodes] * self.weights).sum(1)

    def slopes(self, prices: Floats) -> Floats:
        """(m, 4): derivatives of the log prices in the prices at their nodes."""
        return self.weights / np.maximum(prices, TINY)[self.nodes]


class Grid:
    """Log strikes from ``low`` to ``high``, evenly spaced within ``core`` of the money and wider beyond."""

    def __init__(self, core: float, low: float, high: float) -> None:
        left, right = _half_grid(core, -low), _half_grid(core, high)
        self.x, self.money = np.r_[-left[:0:-1], right], len(left) - 1
        strikes = np.exp(self.x)
        self.half_square = strikes**2 / 2
        a, b = np.diff(strikes, prepend=strikes[0] / 2), np.diff(strikes, append=strikes[-1] * 2)
        self.stiffness = np.array([1 / a, -1 / a - 1 / b, 1 / b])
        sides = (a * a + a * b - b * b) / (12 * a), (b * b + a * b - a * a) / (12 * b)
        self.mass = np.array([sides[0], (a + b) / 2 - sides[0] - sides[1], sides[1]])
        self.source = (np.arange(len(self.x)) == self.money).astype(float)
        # Sampling the payoff's kink loses a variance of dK² / 6, which this puts back.
        self.initial = TINY + self.source * (a + b) / 24

    def readout(self, log_moneyness: Floats) -> Readout:
        """Stencils stay on one side of the money, where the out-of-the-money price has its kink."""
        k = np.clip(log_moneyness, self.x[1], self.x[-2])
        first = np.searchsorted(self.x, k) - 2
        first = np.where(k >= 0, first.clip(self.money, len(self.x) - 5), first.clip(1, self.money - 3))
        nodes = first[:, None] + np.arange(4)
        x, weights = self.x[nodes], np.ones(nodes.shape)
        for shift in range(1, 4):
            other = x[:, (np.arange(4) + shift) % 4]
            weights *= (k[:, None] - other) / (x - other)
        return Readout(nodes, weights)


def _half_grid(core: float, end: float) -> Floats:
    points = [0.0]
    while points[-1] < end or len(points) < 8:
        points.append(points[-1] + 1 / math.hypot(1 / (SPACING * math.hypot(core, points[-1])), 1 / WIDEST))
    return np.array(points)


class Interval:
    """The time steps from one expiry to the next."""

    def __init__(self, grid: Grid, begin: float, end: float, first_expiry: float, exponent: float) -> None:
        count = max(3, math.ceil(STEPS * (1 - math.sqrt(begin / end))))
        edges = np.linspace(math.sqrt(begin), math.sqrt(end), count + 1) ** 2
        self.grid, self.implicit = grid, np.full(count, 0.5)
        if begin == 0:
            self.implicit[:IMPLICIT_STEPS] = 1.0
        self.stretches = stretch((edges[1:] + edges[:-1]) / 2, end, first_expiry, exponent)
        self.scale = 1 / (np.diff(edges)[:, None] * grid.half_square)

    def advance(self, slab: Slab, prices: Floats, tangent: bool = False) -> tuple[Floats, Floats]:
        """Prices at the expiry, and on request their derivatives (n, coefficients)."""
        grid, prices, size = self.grid, prices.copy(), len(slab.coefficients)
        vols, places = slab.evaluate(grid.x, self.stretches)
        padded = np.zeros((len(prices), -(-(size + 6) // 8) * 8 if tangent else 0))
        inertia = self.scale / (vols * vols)
        _advance(grid.mass, grid.stiffness, grid.source, self.implicit, inertia, places, prices, padded)
        if tangent:
            padded[:, 3] += padded[:, :3].sum(1)
            padded[:, size + 2] += padded[:, size + 3 : size + 6].sum(1)
        return prices, padded[:, 3 : size + 3]

    def adjoint(self, slab: Slab, weights: Floats) -> Floats:
        """From the gradient of a number in the prices at the expiry, that in the prices at the start."""
        grid, weights = self.grid, weights.copy()
        inertia = self.scale / slab.evaluate(grid.x, self.stretches)[0] ** 2
        mass, stiffness = grid.mass[:, 1:-1], grid.stiffness[:, 1:-1]
        for theta, b in zip(self.implicit[::-1], inertia[::-1], strict=True):
            below, middle, above = mass * np.array([b[:-2], b[1:-1], b[2:]]) - theta * stiffness
            solved = lapack.dgtsv(above[:-1], middle, below[1:], weights[1:-1])[3]
            for side in range(3):
                weights[side : len(solved) + side] += stiffness[side] * solved
        return weights
