"""Dupire's forward equation for unit prices, with its derivatives in a slice's coefficients.

The unknown is the out-of-the-money price w(t, K), which keeps its relative accuracy in the wings:
w_t / (σ² K² / 2) = w_KK + δ(K - 1). Space is Numerov's fourth-order scheme, time Crank-Nicolson.
With inertia = 1 / (dt σ² K² / 2) and an implicit share θ, each time step solves

    (mass * inertia - θ stiffness) change = stiffness w + source

for the change of w. Both matrices are tridiagonal, and held as rows (3, nodes): below, on and above the
diagonal. The two end nodes keep their prices.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol._native.simd import LANES, load, padded, splat, store
from mmotvol.localvol.spline import Slice
from mmotvol.localvol.surface import stretch

SPACING = 0.06
"""The grid's spacing over the distance from the money. The error goes as SPACING⁴, and the cost as 1 / it."""
WIDEST = 0.3
"""The largest spacing in log strike. From about 0.48, gaps are so uneven that Numerov's weights turn
negative."""
MIN_NODES_PER_SIDE = 8
"""A readout needs four nodes on one side of the money, and these should be clear of the grid's end."""
STEPS = 48
"""Time steps to the first expiry, even in √t; later ones have the same size in √(t / expiry). Twice as many
quarter the error."""
MIN_STEPS = 3
"""The fewest time steps between expiries. The vol jumps at each, and one step would resolve that poorly."""
IMPLICIT_STEPS = 3
"""These first steps damp the payoff's kink, on which Crank-Nicolson would ring. More cost accuracy."""
TINY = 1e-100
"""Stands for zero, since arithmetic on denormals is slow."""
SMALLEST_PRICE = 1e-60
"""A smaller price has no derivative of its log. It is far above ``TINY``, which must not be divided by."""
_NO_TANGENT = np.empty((0, 0))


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
    """Step ``prices`` and their ``tangent`` in ``size`` coefficients. ``lines`` and ``work`` are zeros.

    ``scale`` (steps, nodes) is the inertia at a vol of 1. ``vols`` and ``places``, of that shape too, come
    from ``Slice.evaluate``.
    """
    n, columns = tangent.shape
    inertia = lines[0]
    lower = lines[1]
    upper = lines[2]
    pivot = lines[3]
    change = lines[4]
    for step in range(len(implicit)):
        theta = implicit[step]
        for i in range(n):
            inertia[i] = scale[step, i] / (vols[step, i] * vols[step, i])

        # The prices, by Thomas's algorithm. Its factors lower, upper and (inverse) pivot serve again below.
        above = 0.0
        carried = 0.0
        for i in range(1, n - 1):
            below = mass[0, i] * inertia[i - 1] - theta * stiffness[0, i]
            pivot[i] = 1 / (mass[1, i] * inertia[i] - theta * stiffness[1, i] - below * above)
            above = (mass[2, i] * inertia[i + 1] - theta * stiffness[2, i]) * pivot[i]
            upper[i] = above
            lower[i] = below * pivot[i]
            right = (
                stiffness[0, i] * prices[i - 1]
                + stiffness[1, i] * prices[i]
                + stiffness[2, i] * prices[i + 1]
            )
            carried = (right + source[i]) * pivot[i] - lower[i] * carried
            change[i] = carried
        carried = 0.0
        for i in range(n - 2, 0, -1):
            carried = change[i] - upper[i] * carried
            change[i] = carried
            prices[i] += carried
        if columns == 0:
            continue

        # The tangent's right-hand side is stiffness * tangent...
        for i in range(1, n - 1):
            for c in range(0, columns, LANES):
                here = i * columns + c
                total = splat(stiffness[0, i]) * load(tangent, here - columns) + splat(TINY)
                total = total + splat(stiffness[1, i]) * load(tangent, here)
                total = total + splat(stiffness[2, i]) * load(tangent, here + columns)
                store(work, i * columns + c, total)
        # ...plus mass * 2 inertia * change, times the weight of each coefficient in a node's log vol.
        for i in range(1, n - 1):
            first = int(places[step, i])
            f = places[step, i] - first
            forcing = inertia[i] * change[i] / 3
            g = 1 - f
            sixfold_weights = (g * g * g, 4 - 3 * f * f * (1 + g), 4 - 3 * g * g * (1 + f), f * f * f)
            for knot, weight in enumerate(sixfold_weights):
                column = np.uint64(min(max(first + knot - 3, 0), size - 1))
                work[np.uint64(i - 1), column] += (i > 1) * mass[2, i - 1] * forcing * weight
                work[i, column] += mass[1, i] * forcing * weight
                work[i + 1, column] += (i < n - 2) * mass[0, i + 1] * forcing * weight

        # The same two sweeps, for all coefficients at once.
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
    """Log strikes from ``low`` to ``high``, evenly spaced within ``core`` of the money and wider beyond.

    ``x`` holds them, ``money`` is the index of 0, and ``initial`` are the prices at time 0.
    """

    def __init__(self, core: float, low: float, high: float) -> None:
        left = _half_grid(core, -low)
        right = _half_grid(core, high)
        self.x = np.r_[-left[:0:-1], right]
        self.money = len(left) - 1
        strikes = np.exp(self.x)
        self.half_square = strikes**2 / 2
        gap_below = np.diff(strikes, prepend=strikes[0] / 2)
        gap_above = np.diff(strikes, append=strikes[-1] * 2)
        self.stiffness = np.array([1 / gap_below, -1 / gap_below - 1 / gap_above, 1 / gap_above])
        self.mass = _numerov_mass(gap_below, gap_above)
        self.source = (np.arange(len(self.x)) == self.money).astype(float)
        # Sampling the payoff's kink loses a variance of dK² / 6, which this puts back.
        self.initial = TINY + self.source * (gap_below + gap_above) / 24
        stencils = np.lib.stride_tricks.sliding_window_view(self.x, 4)
        distances = stencils[:, :, None] - stencils[:, None, :]
        self._lagrange_factors = 1 / (distances + np.eye(4)).prod(2)

    def intervals(self, expiries: Floats, exponents: Floats) -> list["Interval"]:
        """The ``Interval`` that ends at each of a surface's expiries."""
        edges = [0.0, *expiries.tolist()]
        return [
            Interval(self, begin, end, edges[1], exponent)
            for (begin, end), exponent in zip(itertools.pairwise(edges), exponents.tolist(), strict=True)
        ]

    def readouts(self, strikes: list[Floats]) -> list[Readout]:
        """A ``Readout`` for each array of log strikes. No stencil crosses the money, where prices kink."""
        k = np.clip(np.concatenate(strikes), self.x[1], self.x[-2])
        centred = np.searchsorted(self.x, k) - 2
        among_calls = centred.clip(self.money, len(self.x) - 5)
        among_puts = centred.clip(1, self.money - 3)
        first = np.where(k >= 0, among_calls, among_puts)
        a, b, c, d = (k - self.x[first + j] for j in range(4))
        weights = np.array([b * c * d, a * c * d, a * b * d, a * b * c]).T * self._lagrange_factors[first]
        ends = np.cumsum([0, *map(len, strikes)]).tolist()
        return [Readout(first[i:j], np.ascontiguousarray(weights[i:j])) for i, j in itertools.pairwise(ends)]


def _half_grid(core: float, end: float) -> Floats:
    """Points from 0 to ``end`` or just past it."""
    points = [0.0]
    while points[-1] < end or len(points) < MIN_NODES_PER_SIDE:
        spacing = SPACING * math.hypot(core, points[-1])
        capped = 1 / math.hypot(1 / spacing, 1 / WIDEST)
        points.append(points[-1] + capped)
    return np.array(points)


def _numerov_mass(a: Floats, b: Floats) -> Floats:
    """Numerov's mass matrix for gaps a below and b above each node: (1, 10, 1) / 12 of an even gap."""
    below = (a * a + a * b - b * b) / (12 * a)
    above = (b * b + a * b - a * a) / (12 * b)
    return np.array([below, (a + b) / 2 - below - above, above])


class Interval:
    """The time steps from one expiry to the next."""

    def __init__(self, grid: Grid, begin: float, end: float, first_expiry: float, exponent: float) -> None:
        count = max(MIN_STEPS, math.ceil(STEPS * (1 - math.sqrt(begin / end))))
        root_step = (math.sqrt(end) - math.sqrt(begin)) / count
        times = (math.sqrt(begin) + root_step * np.arange(count + 1)) ** 2
        self.midpoints = (times[1:] + times[:-1]) / 2
        durations = times[1:] - times[:-1]
        self.grid = grid
        self.implicit = np.full(count, 0.5)
        if begin == 0:
            self.implicit[:IMPLICIT_STEPS] = 1.0
        self.stretches = stretch(self.midpoints, end, first_expiry, exponent)
        self.scale = 1 / (durations[:, None] * grid.half_square)

    def advance(self, vol_slice: Slice, prices: Floats, tangent: Floats | None = None) -> Floats:
        """Prices at the expiry. Their derivatives in the coefficients are added to a padded ``tangent``."""
        vols, places = vol_slice.evaluate(self.grid.x, self.stretches)
        return self._advance(vols, places, len(vol_slice.coefficients), prices, tangent)

    def advance_under(self, vols: Floats, prices: Floats) -> Floats:
        """Prices at the expiry under any ``vols``, given at each of ``midpoints`` and each node."""
        return self._advance(vols, _NO_TANGENT, 0, prices, None)

    def _advance(
        self, vols: Floats, places: Floats, size: int, prices: Floats, tangent: Floats | None
    ) -> Floats:
        grid = self.grid
        prices = prices.copy()
        if tangent is None:
            tangent = np.empty((len(prices), 0))
        lines = np.zeros((5, len(prices)))
        work = np.zeros(tangent.shape)
        _advance(
            grid.mass,
            grid.stiffness,
            grid.source,
            self.implicit,
            self.scale,
            vols,
            places,
            size,
            prices,
            tangent,
            lines,
            work,
        )
        return prices

    def linearise(self, vol_slice: Slice, prices: Floats) -> tuple[Floats, Floats]:
        """Prices at the expiry, and the derivatives of their logs, padded with columns of zeros."""
        tangent = np.zeros((len(prices), padded(len(vol_slice.coefficients))))
        prices = self.advance(vol_slice, prices, tangent)
        inverse_prices = np.where(prices > SMALLEST_PRICE, 1.0, 0.0) / np.maximum(prices, SMALLEST_PRICE)
        tangent *= inverse_prices[:, None]
        return prices, tangent

    def adjoint(self, vol_slice: Slice, weights: Floats) -> Floats:
        """Take a gradient in the prices at the expiry, ``weights``, back to the prices at the start."""
        grid = self.grid
        weights = weights.copy()
        vols, _ = vol_slice.evaluate(grid.x, self.stretches)
        inertias = self.scale / vols**2
        mass = grid.mass[:, 1:-1]
        stiffness = grid.stiffness[:, 1:-1]
        for theta, inertia in zip(self.implicit[::-1], inertias[::-1], strict=True):
            neighbours = np.array([inertia[:-2], inertia[1:-1], inertia[2:]])
            below, diagonal, above = mass * neighbours - theta * stiffness
            # The transposed system, in which the two side diagonals change places.
            *_, solved, _ = lapack.dgtsv(above[:-1], diagonal, below[1:], weights[1:-1])
            for side in range(3):
                weights[side : len(solved) + side] += stiffness[side] * solved
        return weights
