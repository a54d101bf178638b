"""Halley's method on the hedges of neighbouring rows, one row in each lane of a SIMD vector.

Neighbours reach nearly the same targets, so a group runs over all of those, and a lane ignores the ones
outside its band. No sum then crosses lanes. There is no safeguard: a row that does not settle is left over.
It serves rows of one branch. ``benchmarks/hardware.py`` shows what it saves over solving each row alone.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import inlined
from mmotvol._native.simd import LANES, clipped, exponential, larger, largest, load, smaller, splat, store
from mmotvol.kernels.cpu.terms import Terms, Tilted
from mmotvol.kernels.hedge import HUGE, LOG_FLOOR

MAX_PASSES = 5
"""A row that is anything like a Gaussian settles in two or three."""
LONGEST_REACH = 12.0
"""Of a step. The logits' peak is found only once, and these steps cannot move it near the floor."""
SETTLED_REACH = 5e-4
"""A shorter step is the last, and is taken to second order. That leaves a sixth of its cube: 2e-11."""
MOST_BEND = 0.5
"""The share by which Halley's step may change Newton's slope. More would trust a skew that is far away."""
LEAST_VARIANCE = 1e-100
"""Keeps the step finite in a row whose weight is all on one node."""


class Group(NamedTuple):
    """Arrays (targets * LANES) with a lane for each row, and then arrays (LANES) of the rows' own terms."""

    returns: Floats
    logits: Floats
    weights: Floats
    first: Floats  # The row's first target, counted from the group's.
    per_level: Floats
    span: Floats  # The range of its returns.
    centre: Floats
    per_std: Floats
    coldness: Floats  # One over its temperature.
    offset: Floats
    reference_hedge: Floats
    hedge: Floats
    peak: Floats
    weight_sum: Floats
    reach: Floats  # Of its last step.


class _Sums(NamedTuple):
    """Of each row's weights times 1, r, r² and r³."""

    weight: Any
    first: Any
    second: Any
    third: Any


@inlined
def group_in(scratch: Floats) -> Group:
    """The first three rows of ``scratch``, with room for every target in every lane, and its seventh."""
    own = scratch[6]
    return Group(
        returns=scratch[0],
        logits=scratch[1],
        weights=scratch[2],
        first=own[:LANES],
        per_level=own[LANES:],
        span=own[2 * LANES :],
        centre=own[3 * LANES :],
        per_std=own[4 * LANES :],
        coldness=own[5 * LANES :],
        offset=own[6 * LANES :],
        reference_hedge=own[7 * LANES :],
        hedge=own[8 * LANES :],
        peak=own[9 * LANES :],
        weight_sum=own[10 * LANES :],
        reach=own[11 * LANES :],
    )


@inlined
def solve_group(rows: Terms, begin: int, end: int, group: Group, out: Tilted) -> None:
    """Solve and write the rows from ``begin`` to ``end``, which are sound where ``has_settled`` says so."""
    width = rows.width
    lowest, count = _fill_lanes(rows, begin, end, width, group)
    peak = _fill_logits(rows, lowest, count, width, group)
    softness = splat(rows.softness)
    guess = load(group.hedge, 0)
    span = load(group.span, 0)
    longest = splat(LONGEST_REACH) / span
    shift = splat(0.0)
    step = splat(0.0)
    for _ in range(MAX_PASSES):
        shift = shift + clipped(step, splat(0.0) - longest, longest)
        sums = _weigh(group, count, peak, shift)
        step = _halley_step(sums, guess + shift, softness)
        reach = larger(step, splat(0.0) - step) * span
        if largest(reach) < SETTLED_REACH:
            break
    step = _polished(clipped(step, splat(0.0) - longest, longest), sums, guess + shift, softness)
    weight_sum = sums.weight + step * (sums.first + splat(0.5) * step * sums.second)
    _normalise(group, count, step, weight_sum)
    store(group.reach, 0, reach)
    store(group.hedge, 0, guess + shift + step)
    store(group.peak, 0, peak)
    store(group.weight_sum, 0, weight_sum)
    _write_rows(group, begin, end, rows.softness, out)


@inlined
def has_settled(group: Group, lane: int) -> bool:
    return group.reach[lane] < SETTLED_REACH


@inlined
def _fill_lanes(rows: Terms, begin: int, end: int, width: int, group: Group) -> tuple[int, int]:
    """Returns the group's first target, and how many it reaches. Spare lanes repeat the last row."""
    lowest = rows.start[begin]
    highest = rows.start[begin]
    for first in rows.start[begin:end]:
        lowest = min(lowest, first)
        highest = max(highest, first)
    for lane in range(LANES):
        i = np.uint64(min(begin + lane, end - 1))  # Unsigned, it is spared Numba's test for a negative index.
        first = rows.start[i]
        per_level = 1 / rows.source_level[i]
        group.first[lane] = first - lowest
        group.per_level[lane] = per_level
        group.span[lane] = (rows.target_level[first + width - 1] - rows.target_level[first]) * per_level
        group.centre[lane] = rows.centre[i]
        group.per_std[lane] = 1 / rows.kernel_std[i]
        group.coldness[lane] = 1 / rows.temperature[i]
        group.offset[lane] = rows.offset[i]
        group.reference_hedge[lane] = rows.reference_hedge[i]
        group.hedge[lane] = rows.guess[i]
    return lowest, highest - lowest + width


@inlined
def _fill_logits(rows: Terms, lowest: int, count: int, width: int, group: Group) -> Any:
    """Write the returns, and the logits at the guess less the offset. Returns each row's largest."""
    zero = splat(0.0)
    one = splat(1.0)
    hedge = load(group.hedge, 0) + load(group.reference_hedge, 0)
    column = one - load(group.first, 0)  # Counted from 1.
    peak = splat(-HUGE)
    for j in range(count):
        node = np.uint64(lowest + j)
        inside = clipped(smaller(column, splat(width + 1.0) - column), zero, one)
        move = inside * (splat(rows.target_level[node]) * load(group.per_level, 0) - one)
        z = (splat(rows.coordinate[node]) - load(group.centre, 0)) * load(group.per_std, 0)
        gain = (splat(rows.values[node]) - load(group.offset, 0)) * load(group.coldness, 0)
        logit = gain + splat(rows.log_weight[node]) - splat(0.5) * z * z + hedge * move
        logit = logit + (inside - one) * splat(HUGE)
        store(group.returns, j * LANES, move)
        store(group.logits, j * LANES, logit)
        peak = larger(peak, logit)
        column = column + one
    return peak


@inlined
def _weigh(group: Group, count: int, peak: Any, shift: Any) -> _Sums:
    """Write and sum the weights, with the hedges moved by ``shift`` from their guesses."""
    for j in range(0, count * LANES, LANES):
        logit = load(group.logits, j) - peak + shift * load(group.returns, j)
        store(group.weights, j, exponential(larger(logit, splat(LOG_FLOOR))))
    weight_sum = splat(0.0)
    first = splat(0.0)
    second = splat(0.0)
    third = splat(0.0)
    for j in range(0, count * LANES, LANES):
        weight = load(group.weights, j)
        move = load(group.returns, j)
        weight_sum = weight_sum + weight
        first = first + weight * move
        second = second + weight * move * move
        third = third + weight * move * (move * move)
    return _Sums(weight_sum, first, second, third)


@inlined
def _halley_step(sums: _Sums, hedge: Any, softness: Any) -> Any:
    """Towards the root of E[r] + softness * hedge. The first two derivatives of E[r] are r's cumulants."""
    scale = splat(1.0) / sums.weight
    mean = sums.first * scale
    variance = sums.second * scale - mean * mean
    third_cumulant = sums.third * scale - mean * (splat(3.0) * variance + mean * mean)
    per_slope = splat(1.0) / (larger(variance, splat(LEAST_VARIANCE)) + softness)
    newton = splat(0.0) - (mean + softness * hedge) * per_slope
    bend = splat(0.5) * newton * third_cumulant * per_slope
    return newton / (splat(1.0) + clipped(bend, splat(-MOST_BEND), splat(MOST_BEND)))


@inlined
def _polished(step: Any, sums: _Sums, hedge: Any, softness: Any) -> Any:
    """The root for the weights times 1 + step r + (step r)² / 2, so that they are a martingale's exactly."""
    half_step = splat(0.5) * step
    weight_sum = sums.weight + step * (sums.first + half_step * sums.second)
    moves = sums.first + step * (sums.second + half_step * sums.third)
    residual = moves + softness * (hedge + step) * weight_sum
    slope = sums.second + softness * (sums.weight + hedge * sums.first)
    return step - residual / larger(slope, splat(LEAST_VARIANCE))


@inlined
def _normalise(group: Group, count: int, step: Any, weight_sum: Any) -> None:
    """Turn the weights into probabilities, with the last step taken to second order."""
    constant = splat(1.0) / weight_sum
    linear = constant * step
    quadratic = splat(0.5) * linear * step
    for j in range(0, count * LANES, LANES):
        move = load(group.returns, j)
        store(group.weights, j, load(group.weights, j) * (constant + move * (linear + move * quadratic)))


@inlined
def _write_rows(group: Group, begin: int, end: int, softness: float, out: Tilted) -> None:
    for i in range(begin, end):
        lane = i - begin
        log_sum = group.peak[lane] + math.log(group.weight_sum[lane])
        out.minimum[i] = log_sum + softness * group.hedge[lane] ** 2 / 2
        out.hedge[i] = group.hedge[lane]
        place = np.uint64(int(group.first[lane]) * LANES + lane)
        for column in range(out.band.shape[1]):
            out.band[np.uint64(i), column] = group.weights[place + np.uint64(column * LANES)]
