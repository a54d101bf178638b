"""What the fit of one slice minimises, as a function of its coefficients c and of the log prices.

    the loss of the slice target, which ``SliceTarget`` describes
    + the priors: roughness, change of shape from the previous slice, and change of slope in the wings
    + the penalty outside the vol bounds

The priors together are one quadratic, c·matrix·c / 2 - linear·c + constant.
"""

import functools
import math

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import compiled, inlined
from mmotvol._native.simd import LANES, load, splat, store
from mmotvol._native.tiles import TILE_COLUMNS, TILE_ROWS, add_tile
from mmotvol.localvol.layout import Layout
from mmotvol.localvol.spline import Slice, warp
from mmotvol.localvol.surface import stretch
from mmotvol.localvol.targets import SliceTarget

HUBER_WIDTH = 3.0
"""Past this many scales the loss grows linearly. More would let outliers pull, and less lose sound quotes."""

# Each weight multiplies an integral over warped standard deviations. A squared residual has the weight 1.
ROUGHNESS_WEIGHT = 1.0
"""Of ∫ (log vol)''². At 1, unit curvature over one std costs as much as a quote that is one scale off."""
SHAPE_CHANGE_WEIGHT = 3.0
"""Of ∫ (change from the previous slice)². Enough to decide where strikes are few, and to yield to quotes."""
FREE_MEAN_SHARE = 0.99
"""The share of a parallel change that is free, since the quotes set it. The rest keeps the prior definite."""
WING_SLOPE_WEIGHT = 300.0
"""Of ∫ (change of slope)² beyond the quotes. It is large, or the last quote's slope would run on and on."""
WING_RAMP = 0.3
"""The wing's weight rises from 0 over this distance. A sudden start would bend the curve at the last
quote."""
FIRST_WING_SLOPE_WEIGHT = 50.0
"""``WING_SLOPE_WEIGHT`` for the first slice. It is weaker, as the wings are only drawn to a flat line."""
FIRST_WING_RAMP = 2.0
"""``WING_RAMP`` for the first slice. A shorter one would bend the smile's last strikes by basis points."""
VOL_BOUND_WEIGHT = 1e4
"""Of ∫ (distance outside the vol bounds)². It overrules the priors, and yields only to very tight quotes."""

ABSOLUTE_RIDGE = 1e-6
"""Added to the Hessian's diagonal, so that it factorises where no price fixes the mean log vol."""
RELATIVE_RIDGE = 1e-13
"""The share added to that diagonal, against rounding where exact quotes dwarf the priors. Neither ridge is
large enough to shorten a step that matters."""


@compiled("vector vector vector vector vector vector vector matrix vector float float float")
def _value(
    log_prices: Floats,
    target: Floats,
    scale: Floats,
    low: Floats,
    high: Floats,
    bound_scale: Floats,
    coefficients: Floats,
    prior_matrix: Floats,
    prior_linear: Floats,
    lowest_log_vol: float,
    highest_log_vol: float,
    vol_bound_weight: float,
) -> float:
    """The objective, less the priors' constant."""
    value = 0.0
    size = len(coefficients)
    for a in range(size):
        outside = coefficients[a] - min(max(coefficients[a], lowest_log_vol), highest_log_vol)
        product = 0.0
        for b in range(size):
            product += prior_matrix[a, b] * coefficients[b]
        value += coefficients[a] * (product / 2 - prior_linear[a]) + vol_bound_weight * outside * outside / 2
    for i in range(len(log_prices)):
        residual = (log_prices[i] - target[i]) / scale[i]
        excess = (log_prices[i] - min(max(log_prices[i], low[i]), high[i])) / bound_scale[i]
        residual_root = math.sqrt(1 + (residual / HUBER_WIDTH) ** 2)
        excess_root = math.sqrt(1 + (excess / HUBER_WIDTH) ** 2)
        value += HUBER_WIDTH * HUBER_WIDTH * (residual_root + excess_root - 2)
    return value


@compiled("vector vector vector vector vector vector vector! vector! vector!")
def _loss_derivatives(
    log_prices: Floats,
    target: Floats,
    scale: Floats,
    low: Floats,
    high: Floats,
    bound_scale: Floats,
    slopes: Floats,
    curvatures: Floats,
    upper_curvatures: Floats,
) -> None:
    """The loss's slope and curvature in each log price, and the curvature of a parabola that bounds it."""
    for i in range(len(log_prices)):
        residual = (log_prices[i] - target[i]) / scale[i]
        excess = (log_prices[i] - min(max(log_prices[i], low[i]), high[i])) / bound_scale[i]
        residual_weight = 1 / math.sqrt(1 + (residual / HUBER_WIDTH) ** 2)
        excess_weight = 1 / math.sqrt(1 + (excess / HUBER_WIDTH) ** 2)
        slopes[i] = residual_weight * residual / scale[i] + excess_weight * excess / bound_scale[i]
        of_residual = residual_weight / scale[i] ** 2
        of_excess = (excess != 0) * excess_weight / bound_scale[i] ** 2
        upper_curvatures[i] = of_residual + of_excess
        curvatures[i] = of_residual * residual_weight**2 + of_excess * excess_weight**2


@compiled("vector vector matrix vector matrix vector float float float matrix! vector! matrix!")
def _normal_equations(
    slopes: Floats,
    curvatures: Floats,
    jacobian: Floats,
    coefficients: Floats,
    prior_matrix: Floats,
    prior_linear: Floats,
    lowest_log_vol: float,
    highest_log_vol: float,
    vol_bound_weight: float,
    scratch: Floats,
    gradient: Floats,
    hessian: Floats,
) -> None:
    """The gradient and Gauss-Newton matrix in the coefficients, from the loss's derivatives in log prices."""
    size = len(coefficients)
    for a in range(size):
        outside = coefficients[a] - min(max(coefficients[a], lowest_log_vol), highest_log_vol)
        product = 0.0
        for b in range(size):
            product += prior_matrix[a, b] * coefficients[b]
        gradient[a] = product - prior_linear[a] + vol_bound_weight * outside
        for b in range(size):
            hessian[a, b] = prior_matrix[a, b]
        hessian[a, a] += ABSOLUTE_RIDGE + vol_bound_weight * (outside != 0)
    for i in range(len(slopes)):
        for a in range(size):
            gradient[a] += slopes[i] * jacobian[i, a]
    _add_lower_product(jacobian, curvatures, scratch, hessian)
    for a in range(size):
        hessian[a, a] *= 1 + RELATIVE_RIDGE
        for b in range(a):
            hessian[b, a] = hessian[a, b]


@inlined
def _add_lower_product(jacobian: Floats, weights: Floats, scratch: Floats, out: Floats) -> None:
    """Add jacobianᵀ diag(weights) jacobian to the lower triangle, one strip of columns at a time."""
    count, columns = jacobian.shape
    size = len(out)
    weighted = scratch[:count]
    strip = scratch[count:]
    for column in range(0, size, TILE_COLUMNS):
        for part in range(0, min(TILE_COLUMNS, columns - column), LANES):
            for i in range(count):
                entries = load(jacobian, i * columns + column + part)
                store(weighted, i * TILE_COLUMNS + part, splat(weights[i]) * entries)
        for a in range(column, len(strip)):
            for b in range(TILE_COLUMNS):
                strip[a, b] = 0.0
        for row in range(column, size, TILE_ROWS):
            add_tile(jacobian, row, weighted, 0, 0, count, 1.0, strip)
        for a in range(column, size):
            for b in range(min(TILE_COLUMNS, size - column)):
                out[a, column + b] += strip[a, b]


class SliceObjective:
    """The objective on the knots of ``vol_slice``, which ends at the layout's expiry number ``index``.

    The priors are centred on the previous slice's log vols at the points ``carried_from``, and
    ``change_matrix`` is the part of their matrix that weighs the change from those. A ``jacobian`` holds the
    derivatives of the log prices in the coefficients, padded to whole SIMD vectors. The arrays that the
    methods return are overwritten by the next call.
    """

    def __init__(
        self, slice_target: SliceTarget, vol_slice: Slice, previous: Slice | None, layout: Layout, index: int
    ) -> None:
        size = len(vol_slice.coefficients)
        begin = previous.expiry if previous else 0.0
        widening = stretch(begin, slice_target.expiry, layout.expiries[0], layout.exponent)
        self.carried_from = vol_slice.knots / widening
        if previous:
            carried = np.log(previous.vols(self.carried_from))
            self.change_matrix = _shape_change_matrix(size, vol_slice.spacing).copy()
            _add_wing_slopes(self.change_matrix, slice_target, vol_slice, WING_SLOPE_WEIGHT, WING_RAMP)
        else:
            carried = np.zeros(size)
            self.change_matrix = np.zeros((size, size))
            _add_wing_slopes(
                self.change_matrix, slice_target, vol_slice, FIRST_WING_SLOPE_WEIGHT, FIRST_WING_RAMP
            )
        prior_matrix = roughness_matrix(size, vol_slice.spacing) + self.change_matrix
        prior_linear = self.change_matrix @ carried
        self._prior_constant = float(carried @ prior_linear) / 2
        self.lowest_log_vol = float(layout.lowest_log_vols[index])
        self.highest_log_vol = float(layout.highest_log_vols[index])
        bound_weight = VOL_BOUND_WEIGHT * vol_slice.spacing

        # The arguments that the compiled loops share.
        self._penalty = (prior_matrix, prior_linear, self.lowest_log_vol, self.highest_log_vol, bound_weight)
        target = slice_target
        self._loss = (target.log_price, target.scale, target.low, target.high, target.bound_scale)

        n_prices = len(target.log_price)
        self._slopes = np.empty(n_prices)
        self._curvatures = np.empty(n_prices)
        self._upper_curvatures = np.empty(n_prices)
        self._gradient = np.empty(size)
        self._hessian = np.empty((size, size))
        self._scratch = np.zeros((n_prices + size + TILE_ROWS, TILE_COLUMNS))

    def value(self, coefficients: Floats, log_prices: Floats) -> float:
        return self._prior_constant + _value(log_prices, *self._loss, coefficients, *self._penalty)

    def upper_parabola(
        self, coefficients: Floats, log_prices: Floats, jacobian: Floats
    ) -> tuple[Floats, Floats]:
        """The gradient and matrix of reweighted least squares, which replaces each loss by a parabola above.

        The loss's own curvature vanishes far from the target, so a step by that would overshoot.
        """
        self._assemble(coefficients, log_prices, jacobian, self._upper_curvatures)
        return self._gradient, self._hessian

    def curvatures(self, coefficients: Floats, log_prices: Floats, jacobian: Floats) -> tuple[Floats, Floats]:
        """The loss's own curvature in each log price, and the Gauss-Newton Hessian that it gives."""
        self._assemble(coefficients, log_prices, jacobian, self._curvatures)
        return self._curvatures, self._hessian

    def _assemble(self, coefficients: Floats, log_prices: Floats, jacobian: Floats, weights: Floats) -> None:
        """Differentiate the loss, and fill the normal equations with ``weights``, one of its curvatures."""
        _loss_derivatives(log_prices, *self._loss, self._slopes, self._curvatures, self._upper_curvatures)
        outputs = (self._scratch, self._gradient, self._hessian)
        _normal_equations(self._slopes, weights, jacobian, coefficients, *self._penalty, *outputs)


@functools.lru_cache(maxsize=256)
def roughness_matrix(size: int, spacing: float) -> Floats:
    """The quadratic form of the squared second differences of a curve that is flat beyond its ends."""
    with_ends_repeated = np.eye(size)[np.arange(-1, size + 1).clip(0, size - 1)]
    differences = np.diff(with_ends_repeated, 2, axis=0)
    return ROUGHNESS_WEIGHT / spacing**3 * differences.T @ differences


@functools.lru_cache(maxsize=256)
def _shape_change_matrix(size: int, spacing: float) -> Floats:
    """The quadratic form of a change's squared distance from its own mean."""
    return SHAPE_CHANGE_WEIGHT * spacing * (np.eye(size) - FREE_MEAN_SHARE / size)


def _add_wing_slopes(
    matrix: Floats, slice_target: SliceTarget, vol_slice: Slice, weight: float, ramp: float
) -> None:
    """Add the quadratic form of the squared first differences beyond the slice target's strikes."""
    lowest_k, highest_k = slice_target.span
    low = warp(lowest_k / vol_slice.scale)
    high = warp(highest_k / vol_slice.scale)
    size = len(matrix)
    midpoints = vol_slice.first + vol_slice.spacing * np.arange(0.5, size - 1)
    beyond = np.maximum(np.maximum(low - midpoints, midpoints - high), 0.0)
    weights = weight / vol_slice.spacing * np.minimum(beyond / ramp, 1.0) ** 2
    entries = matrix.reshape(-1)
    diagonal = entries[:: size + 1]
    above_diagonal = entries[1 :: size + 1]
    below_diagonal = entries[size :: size + 1]
    diagonal[:-1] += weights
    diagonal[1:] += weights
    above_diagonal -= weights
    below_diagonal -= weights
