"""The compiled loops of rows with any targets, on which up to three conditions must have a mean of zero.

A row's entries fill whole SIMD vectors, and ``columns`` is flat. ``conditions`` is (n, K * entries). Triples
hold one number for each condition, and 0 for any that the rows lack. In the words of ``region_solver``, a
point is (log-sum-exp, cost, hedges, the conditions' means, their covariance's lower triangle).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, helper, inlined
from mmotvol._native.simd import LANES, exponential, larger, largest, load, splat, store, total
from mmotvol.kernels.conditions import LEAST_LOG_WEIGHT
from mmotvol.kernels.cpu.regression import GROUP
from mmotvol.kernels.hedge import HUGE
from mmotvol.kernels.trust_region import FIRST_RADIUS, LEAST_CURVATURE, MAX_ITERATIONS, RIDGE, region_solver

MOST_CONDITIONS = 3
"""Their Newton step is written out, which keeps a row's whole search in registers."""


class _Row(NamedTuple):
    """The row in hand. ``weighed`` holds the log-sum-exp and the total of the ``weights``."""

    logits: Floats
    weights: Floats
    first: Floats
    second: Floats
    third: Floats
    span: Floats
    weighed: Floats
    softness: Floats


@inlined
def _tilted(row: _Row, j: int, hedges: Any) -> Any:
    gains = splat(hedges[0]) * load(row.first, j) + splat(hedges[1]) * load(row.second, j)
    return load(row.logits, j) + gains + splat(hedges[2]) * load(row.third, j)


@inlined
def _moments(row: _Row) -> Any:
    """The total of the weights, and under them the conditions' means and covariance."""
    zero = splat(0.0)
    mass = a = b = c = aa = ba = bb = ca = cb = cc = zero
    for j in range(0, len(row.weights), LANES):
        weight = load(row.weights, j)
        mass = mass + weight
        a = a + weight * load(row.first, j)
        b = b + weight * load(row.second, j)
        c = c + weight * load(row.third, j)
    scale = 1 / total(mass)
    means = (total(a) * scale, total(b) * scale, total(c) * scale)
    for j in range(0, len(row.weights), LANES):
        weight = load(row.weights, j) * splat(scale)
        a = load(row.first, j) - splat(means[0])
        b = load(row.second, j) - splat(means[1])
        c = load(row.third, j) - splat(means[2])
        aa = aa + weight * a * a
        ba = ba + weight * a * b
        bb = bb + weight * b * b
        ca = ca + weight * c * a
        cb = cb + weight * c * b
        cc = cc + weight * c * c
    return total(mass), means, (total(aa), total(ba), total(bb), total(ca), total(cb), total(cc))


@helper
def _point(row: _Row, hedges: Any) -> Any:
    peaks = splat(-HUGE)
    for j in range(0, len(row.logits), LANES):
        peaks = larger(peaks, _tilted(row, j, hedges))
    peak = largest(peaks)
    for j in range(0, len(row.logits), LANES):
        logits = larger(_tilted(row, j, hedges) - splat(peak), splat(LEAST_LOG_WEIGHT))
        store(row.weights, j, exponential(logits))
    mass, means, covariance = _moments(row)
    row.weighed[0] = peak + math.log(mass)
    row.weighed[1] = mass
    soft = row.softness
    cost = (soft[0] * hedges[0] ** 2 + soft[1] * hedges[1] ** 2 + soft[2] * hedges[2] ** 2) / 2
    return row.weighed[0], cost, hedges, means, covariance


@inlined
def _factorised(covariance: Any, softness: Floats) -> Any:
    """L D Lᵀ of the covariance plus the softness: L below its unit diagonal, and the inverse of D."""
    aa, ba, bb, ca, cb, cc = covariance
    per_first = 1 / (aa * (1 + RIDGE) + softness[0] + LEAST_CURVATURE)
    second_on_first = ba * per_first
    third_on_first = ca * per_first
    second = max(bb - second_on_first * ba, 0.0)
    per_second = 1 / (second + RIDGE * bb + softness[1] + LEAST_CURVATURE)
    shared = cb - third_on_first * ba
    third_on_second = shared * per_second
    third = max(cc - third_on_first * ca - third_on_second * shared, 0.0)
    per_third = 1 / (third + RIDGE * cc + softness[2] + LEAST_CURVATURE)
    return (second_on_first, third_on_first, third_on_second), (per_first, per_second, per_third)


@inlined
def _newton(row: _Row, point: Any) -> Any:
    _, _, hedges, means, covariance = point
    soft = row.softness
    a = means[0] + soft[0] * hedges[0]
    b = means[1] + soft[1] * hedges[1]
    c = means[2] + soft[2] * hedges[2]
    (second_on_first, third_on_first, third_on_second), inverse = _factorised(covariance, soft)
    own_b = b - second_on_first * a
    own_c = c - third_on_first * a - third_on_second * own_b
    third = -own_c * inverse[2]
    second = -own_b * inverse[1] - third_on_second * third
    first = -a * inverse[0] - second_on_first * second - third_on_first * third
    reach = abs(first) * row.span[0] + abs(second) * row.span[1] + abs(third) * row.span[2]
    slope = a * first + b * second + c * third
    return reach, slope, (slope, first, second, third)


@inlined
def _attempt(row: _Row, point: Any, direction: Any, share: float) -> Any:
    hedges = point[2]
    slope, first, second, third = direction
    trial = (hedges[0] + share * first, hedges[1] + share * second, hedges[2] + share * third)
    return _point(row, trial), share * slope


@inlined
def _either(condition: bool, first: Any, second: Any) -> Any:
    return first if condition else second


_search = helper(region_solver(_newton, _attempt, _either, bool, _either))


@inlined
def _row(conditions: Floats, i: int, softness: Floats, scratch: Floats) -> _Row:
    """The third row of the ``scratch`` is all zeros."""
    width = scratch.shape[1]
    own = conditions[i]
    second = own[width : 2 * width] if len(own) > width else scratch[2]
    third = own[2 * width :] if len(own) > 2 * width else scratch[2]
    return _Row(scratch[0], scratch[1], own[:width], second, third, scratch[3], scratch[4], softness)


@inlined
def _span(condition: Floats) -> float:
    highest = load(condition, 0)
    deepest = splat(0.0) - highest
    for j in range(LANES, len(condition), LANES):
        highest = larger(highest, load(condition, j))
        deepest = larger(deepest, splat(0.0) - load(condition, j))
    return largest(highest) + largest(deepest)


def row_scratch(width: int) -> Floats:
    """Room for either loop."""
    return np.zeros((8, width))


@compiled("ints matrix matrix vector vector int int matrix! matrix! vector! matrix! matrix!")
def balance(
    columns: Ints,
    log_reference: Floats,
    conditions: Floats,
    softness: Floats,
    values: Floats,
    begin: int,
    end: int,
    scratch: Floats,
    band: Floats,
    earlier: Floats,
    hedges: Floats,
    corrections: Floats,
) -> None:
    """Tilt the rows from ``begin`` to ``end`` by the ``values``, and write the last four arguments.

    A hedge starts at its correction, less the reference's mean of the values times its condition.
    """
    width = band.shape[1]
    for i in range(begin, end):
        row = _row(conditions, i, softness, scratch)
        offset = values[np.uint64(columns[i * width])]
        for j in range(width):
            row.logits[j] = values[np.uint64(columns[np.uint64(i * width + j)])] - offset
        a = b = c = splat(0.0)
        for j in range(0, width, LANES):
            logs = load(log_reference, i * width + j)
            gains = exponential(larger(logs, splat(LEAST_LOG_WEIGHT))) * load(row.logits, j)
            a = a + gains * load(row.first, j)
            b = b + gains * load(row.second, j)
            c = c + gains * load(row.third, j)
            store(row.logits, j, load(row.logits, j) + logs)
        slopes = (total(a), total(b), total(c))
        row.span[0] = _span(row.first)
        row.span[1] = _span(row.second)
        row.span[2] = _span(row.third)

        start = (corrections[i, 0] - slopes[0], corrections[i, 1] - slopes[1], corrections[i, 2] - slopes[2])
        log_sum, cost, solved, _, _ = _search(row, _point(row, start), FIRST_RADIUS, MAX_ITERATIONS)
        if log_sum != row.weighed[0]:  # The last trial was refused.
            _point(row, solved)
        for j in range(0, width, LANES):
            store(band, i * width + j, load(row.weights, j) * splat(1 / row.weighed[1]))
        earlier[i] = offset + log_sum + cost
        for k in range(MOST_CONDITIONS):
            hedges[i, k] = solved[k]
            corrections[i, k] = solved[k] + slopes[k]


@compiled("ints matrix vector vector!")
def push(columns: Ints, band: Floats, mass: Floats, out: Floats) -> None:
    """out += Pᵀ mass."""
    width = band.shape[1]
    for i in range(len(band)):
        for j in range(width):
            out[np.uint64(columns[np.uint64(i * width + j)])] += mass[i] * band[i, j]


@compiled("ints matrix matrix vector matrix vector ints int int matrix! matrix! matrix!")
def regress(
    columns: Ints,
    band: Floats,
    conditions: Floats,
    softness: Floats,
    values: Floats,
    mass: Floats,
    slots: Ints,
    begin: int,
    end: int,
    scratch: Floats,
    means: Floats,
    hedged: Floats,
) -> None:
    """Write P values, and √mass H values in the K rows of ``hedged`` from slots[i] up to slots[i + 1].

    A row without such slots gets only the first. There must be at least ``GROUP`` payoffs.
    """
    width = band.shape[1]
    count = values.shape[1]
    for i in range(begin, end):
        row = _row(conditions, i, softness, scratch)
        n_slots = slots[i + 1] - slots[i]
        _fill_hedge_weights(row, band[i], mass[i], scratch[5], scratch[6], scratch[7])
        for group in range(0, count, GROUP):
            column = min(group, count - GROUP)  # The last group overlaps the one before.
            mean = a = b = c = far_mean = far_a = far_b = far_c = splat(0.0)
            for j in range(width):
                place = columns[np.uint64(i * width + j)] * count + column
                near = load(values, place)
                far = load(values, place + LANES)
                mean = mean + splat(row.weights[j]) * near
                a = a + splat(scratch[5, j]) * near
                b = b + splat(scratch[6, j]) * near
                c = c + splat(scratch[7, j]) * near
                far_mean = far_mean + splat(row.weights[j]) * far
                far_a = far_a + splat(scratch[5, j]) * far
                far_b = far_b + splat(scratch[6, j]) * far
                far_c = far_c + splat(scratch[7, j]) * far
            _store_pair(means, i * count + column, mean, far_mean)
            place = slots[i] * count + column
            if n_slots > 0:
                _store_pair(hedged, place, a, far_a)
            if n_slots > 1:
                _store_pair(hedged, place + count, b, far_b)
            if n_slots > 2:
                _store_pair(hedged, place + 2 * count, c, far_c)


@inlined
def _store_pair(out: Floats, place: int, near: Any, far: Any) -> None:
    store(out, place, near)
    store(out, place + LANES, far)


@inlined
def _fill_hedge_weights(
    row: _Row, band: Floats, mass: float, first: Floats, second: Floats, third: Floats
) -> None:
    """The H of ``Tilt``, times √mass."""
    for j in range(len(band)):
        row.weights[j] = band[j]
    _, means, covariance = _moments(row)
    (second_on_first, third_on_first, third_on_second), inverse = _factorised(covariance, row.softness)
    for j in range(len(band)):
        a = row.first[j] - means[0]
        b = row.second[j] - means[1] - second_on_first * a
        c = row.third[j] - means[2] - third_on_first * a - third_on_second * b
        first[j] = band[j] * a * math.sqrt(mass * inverse[0])
        second[j] = band[j] * b * math.sqrt(mass * inverse[1])
        third[j] = band[j] * c * math.sqrt(mass * inverse[2])
