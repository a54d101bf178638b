"""Gauss-Newton on one slice's coefficients."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import compiled
from mmotvol._native.simd import LANES, load, padded, splat, store
from mmotvol.localvol.dupire import Grid, Interval, Readout
from mmotvol.localvol.layout import Layout
from mmotvol.localvol.surface import Slice, stretch, warp
from mmotvol.localvol.targets import BEND, CENTRE, HIGH, LOW, SCALE, WALL, SliceTarget

ROUGHNESS = 1.0
"""The weight of ∫ (log vol)''² against squared residuals, with strikes in standard deviations."""
MEMORY = 3.0
"""The weight that keeps a slice's shape near that of the one before, which decides where quotes do not."""
TENSION = 300.0
"""The weight of ∫ (change of slope)² beyond the quotes, which keeps the wings calm."""
FENCE = 1e4
"""The weight of ∫ (distance of the log vol outside the layout's bounds)²."""
OVERSTEP = math.log(2.5)
"""How far quotes may ever push the log vol past those bounds."""
UNRESOLVED = 12.0
"""A price this many e-folds below its slice target is noise of the grid, and has no useful slope."""
FRESH = 0.02
INHERITED = 0.15
"""How far the log vol may move from where a tangent was taken: in this fit, and in an earlier one."""
MAX_ITERATIONS = 30
"""Of one slice. No published table or listed chain needs as many, so a slice that does is reported."""


class Tangent(NamedTuple):
    """The derivatives of the grid's log prices in the coefficients, taken at ``coefficients``."""

    coefficients: Floats
    matrix: Floats


class SolvedSlice(NamedTuple):
    """A slice, with the grid's ``prices`` and the target's ``log_prices`` at its expiry.

    It has not ``converged`` if the iterations ran out, or if no step gave any of the gain still promised, as
    when the quotes ask for a vol past its bounds.
    """

    vol_slice: Slice
    prices: Floats
    log_prices: Floats
    tangent: Tangent
    converged: bool


@compiled("matrix vector matrix vector vector vector matrix int matrix! vector! vector!")
def _objective(
    slice_target: Floats,
    log_prices: Floats,
    prior: Floats,
    lean: Floats,
    fence: Floats,
    coefficients: Floats,
    jacobian: Floats,
    power: int,
    hessian: Floats,
    gradient: Floats,
    curvatures: Floats,
) -> float:
    """The loss + c·prior·c / 2 - lean·c + the fence (floor, ceiling, weight).

    With a ``power``, also its gradient and Gauss-Newton matrix, in which each price has the loss's own
    curvature (3) or that of a parabola above it (1).
    """
    value = 0.0
    size = len(coefficients)
    columns = jacobian.shape[1]
    for a in range(size):
        outside = coefficients[a] - min(max(coefficients[a], fence[0]), fence[1])
        slope = 0.0
        for b in range(size):
            slope += prior[a, b] * coefficients[b]
        value += coefficients[a] * (slope / 2 - lean[a]) + fence[2] * outside * outside / 2
        if power:
            gradient[a] = slope - lean[a] + fence[2] * outside
            for b in range(size):
                hessian[a, b] = prior[a, b]
            hessian[a, a] += 1e-6 + fence[2] * (outside != 0)
    for i in range(len(log_prices)):
        first = (log_prices[i] - slice_target[CENTRE, i]) / slice_target[SCALE, i]
        second = (
            log_prices[i] - min(max(log_prices[i], slice_target[LOW, i]), slice_target[HIGH, i])
        ) / slice_target[WALL, i]
        near = 1 / math.sqrt(1 + (first / BEND) ** 2)
        far = 1 / math.sqrt(1 + (second / BEND) ** 2)
        value += BEND * BEND * (1 / near + 1 / far - 2)
        if power:
            slope = near * first / slice_target[SCALE, i] + far * second / slice_target[WALL, i]
            if power == 3:
                near = near * near * near
                far = far * far * far
            curvatures[i] = (
                near / slice_target[SCALE, i] ** 2 + (second != 0) * far / slice_target[WALL, i] ** 2
            )
            for a in range(size):
                gradient[a] += slope * jacobian[i, a]
                weight = splat(curvatures[i] * jacobian[i, a])
                for b in range(0, a + 1, LANES):
                    here = a * columns + b
                    store(hessian, here, load(hessian, here) + weight * load(jacobian, i * columns + b))
    for a in range(size if power else 0):
        hessian[a, a] *= 1 + 1e-13
        for b in range(a):
            hessian[b, a] = hessian[a, b]
    return value


@functools.lru_cache(maxsize=256)
def _priors(size: int, spacing: float) -> tuple[Floats, Floats]:
    """Quadratic forms for the roughness of a curve that is flat beyond its ends, and for its change."""
    second = np.diff(np.eye(size)[np.arange(-1, size + 1).clip(0, size - 1)], 2, axis=0)
    return ROUGHNESS / spacing**3 * second.T @ second, MEMORY * spacing * (np.eye(size) - 0.99 / size)


def _add_tension(form: Floats, slice_target: SliceTarget, vol_slice: Slice) -> None:
    """Keep the curve from gaining any slope beyond the slice target's strikes."""
    low, high = (warp(k / vol_slice.scale) for k in slice_target.span)
    size = len(form)
    flat = form.reshape(-1)
    middles = vol_slice.first + vol_slice.spacing * np.arange(0.5, size - 1)
    beyond = np.maximum(np.maximum(low - middles, middles - high), 0.0)
    weights = TENSION / vol_slice.spacing * np.minimum(beyond / 0.3, 1.0) ** 2
    flat[: -1 : size + 1] += weights
    flat[size + 1 :: size + 1] += weights
    flat[1 :: size + 1] -= weights
    flat[size :: size + 1] -= weights


class SliceFit:
    """The objective of the slice that ends at the layout's expiry number ``index``."""

    def __init__(
        self,
        grid: Grid,
        readout: Readout,
        slice_target: SliceTarget,
        vol_slice: Slice,
        previous: Slice | None,
        layout: Layout,
        index: int,
    ) -> None:
        timing = (
            previous.expiry if previous else 0.0,
            slice_target.expiry,
            layout.expiries[0],
            layout.exponent,
        )
        self.slice_target = slice_target
        self.readout = readout
        self.interval = Interval(grid, *timing)
        self.lowest = slice_target.table[CENTRE] - UNRESOLVED
        self.fence = np.array([*layout.bounds[index], FENCE * vol_slice.spacing])
        size = len(vol_slice.coefficients)
        roughness, memory = _priors(size, vol_slice.spacing)
        self.memory = memory.copy() if previous else np.zeros((size, size))
        _add_tension(self.memory, slice_target, vol_slice)
        self.carried_from = vol_slice.knots / stretch(*timing)
        carried = np.log(previous.evaluate(self.carried_from, _ONE)[0][0]) if previous else np.zeros(size)
        self.prior, self.lean = roughness + self.memory, self.memory @ carried
        self.offset = float(carried @ self.lean) / 2
        self.hessian = np.zeros((size, padded(size)))
        self.gradient = np.empty(size)
        self.curvatures = np.empty(len(self.lowest))

    def objective(self, coefficients: Floats, log_prices: Floats, jacobian: Floats, power: int = 0) -> float:
        """With a ``power``, this also sets ``hessian`` (padded), ``gradient`` and ``curvatures``."""
        terms = (
            self.slice_target.table,
            log_prices,
            self.prior,
            self.lean,
            self.fence,
            coefficients,
            jacobian,
            power,
        )
        return self.offset + _objective(*terms, self.hessian, self.gradient, self.curvatures)

    def _bounded(self, coefficients: Floats) -> Floats:
        return np.minimum(np.maximum(coefficients, self.fence[0] - OVERSTEP), self.fence[1] + OVERSTEP)

    def _noticed(self, value: float) -> float:
        """The scale against which a gain is small. An outlier's loss must not hide that of the others."""
        return 1 + min(value, 300.0 * len(self.lowest))

    def _direction(
        self, start: Floats, log_prices: Floats, jacobian: Floats, enough: float
    ) -> tuple[Floats, float, float]:
        """Minimise the linearised objective by reweighting: the step, the value now, the gain promised."""
        point = start
        size = len(start)
        first = None
        for _ in range(6):
            best = self.objective(point, log_prices, jacobian, 1)
            first = best if first is None else first
            _, change, failed = lapack.dposv(self.hessian[:, :size], -self.gradient)
            if failed:
                break
            change /= max(1.0, np.abs(change).max() / 2)
            shift = jacobian[:, :size] @ change
            gain = 0.0
            for length in (1.0, 0.4, 0.1, 0.02):
                trial = point + length * change, log_prices + length * shift
                value = self.objective(*trial, jacobian)
                if value < best:
                    point, log_prices = trial
                    gain = best - value
                    best = value
                    break
            noticed = self._noticed(best)
            if gain < max(min(0.05 * (first - best), 0.03 * noticed), 1e-3 * noticed) or best < enough:
                break
        assert first is not None
        return point - start, first, first - best

    def solve(self, vol_slice: Slice, before: Floats, tangent: Tangent | None) -> SolvedSlice:
        """Minimise from ``vol_slice``, given the grid's prices ``before`` it and any earlier tangent."""
        converged = False
        prices = self.interval.advance(vol_slice, before) if tangent else before
        trust = INHERITED
        # A refit is done once its prices without a spread are within about 0.1 bp of vol of the optimum.
        close = 20.0 * self.slice_target.exact if tangent else 0.0
        for _ in range(MAX_ITERATIONS):
            if tangent is None or np.abs(vol_slice.coefficients - tangent.coefficients).max() > trust:
                prices, matrix = self.interval.linearise(vol_slice, before)
                tangent = Tangent(vol_slice.coefficients, matrix)
                trust = FRESH
            log_prices, jacobian = self.readout.read(prices, self.lowest, tangent.matrix)
            step, value, promised = self._direction(vol_slice.coefficients, log_prices, jacobian, close)
            if promised < 1e-3 * self._noticed(value):
                converged = True
                break
            length = min(1.0, 1.0 / np.abs(step).max())
            for _ in range(6 if tangent.coefficients is vol_slice.coefficients else 1):
                coefficients = self._bounded(vol_slice.coefficients + length * step)
                trial = dataclasses.replace(vol_slice, coefficients=coefficients)
                reached = self.interval.advance(trial, before)
                met = self.readout.read(reached, self.lowest)[0]
                gain = value - self.objective(coefficients, met, jacobian)
                if gain > 0:
                    break
                length /= 3
            if gain > 0:
                vol_slice = trial
                prices = reached
                log_prices = met
                value = value - gain
                noticed = self._noticed(value)
                settled = gain < 0.1 * noticed or trust == INHERITED
                if length == 1 and settled and abs(promised - gain) < 0.01 * noticed + close:
                    converged = True
                    break
            elif tangent.coefficients is vol_slice.coefficients and trust == FRESH:
                break
            if gain < promised / 2:
                trust = -1.0
        assert tangent is not None
        return SolvedSlice(vol_slice, prices, log_prices, tangent, converged)


_ONE = np.ones(1)
