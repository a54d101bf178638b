"""The compiled loops over one step's band. A band is (n, width); its row i begins at target start[i]."""

import math

import numpy as np

from mmotvol._typing import Floats, Ints
from mmotvol.kernels.compiler import compiled, helper, inlined
from mmotvol.kernels.packs import LANES, exponential, larger, load, splat, store

LOG_FLOOR = -100.0
"""No transition is less likely than this against the likeliest: rows keep a variance, and no denormals."""
MAX_ITERATIONS = 300
TILE = 2 * LANES
_GUESS, _SHIFT, _LOW, _HIGH, _LAST, _PEAK, _TOTAL, _UP, _DOWN, _UP2, _DOWN2 = range(11)


@inlined
def _next_shift(state: Floats, lane: int, span: float, softness: float, bisect: bool) -> bool:
    """One safeguarded Newton step on a row's hedge, whose returns range over ``span``. False once solved."""
    previous, share = state[_SHIFT, lane], 1 / state[_TOTAL, lane]
    state[_GUESS, lane] += previous
    up, down, up2, down2 = state[_UP, lane], state[_DOWN, lane], state[_UP2, lane], state[_DOWN2, lane]
    mean, pull = (up - down) * share, softness * state[_GUESS, lane]
    step = -(mean + pull) / (max((up2 + down2) * share - mean * mean, 1e-300) + softness)
    moving, blind = abs(step) * span >= 1e-5, min(up, down) < 1e-35
    state[_LAST, lane], state[_SHIFT, lane] = 0.0 if moving else step, 0.0
    if moving:
        low, high = (0.0, state[_HIGH, lane]) if step > 0 else (state[_LOW, lane], 0.0)
        if abs(step) * span > 4:  # log(up-moves / down-moves) is close to linear where the mean is not.
            up, down = max(up + max(pull, 0.0) / share, 1e-200), max(down + max(-pull, 0.0) / share, 1e-200)
            step = -math.log(up / down) / (
                up2 / up + down2 / down + softness / share / (up if pull > 0 else down)
            )
        # With one side of the row at the floor, the step says only which way to go.
        if high - low < 1e299:
            if not low < step < high or blind or bisect:
                step = (low + high) / 2
        elif blind and abs(step) < 4 * abs(previous):
            step = 4 * previous
        state[_SHIFT, lane], state[_LOW, lane], state[_HIGH, lane] = step, low - step, high - step
    return moving


@compiled("vector vector ints vector vector vector vector vector float matrix! vector! vector!")
def tilt(
    source_level: Floats,
    target_level: Floats,
    start: Ints,
    coordinate: Floats,
    centre: Floats,
    spread: Floats,
    lean: Floats,
    log_values: Floats,
    softness: float,
    band: Floats,
    log_sum: Floats,
    hedge: Floats,
) -> None:
    """Solve the hedges, a pack of rows at a time, and write the normalised band. Levels are exp(node)."""
    rows, width = band.shape
    # Three tables (width, LANES), then a line for each number that a row keeps while it is solved.
    work = np.empty((3 * width + 11, LANES))
    logits, returns, weights, kept = 0, width, 2 * width, 3 * width
    state, zero, middle = work[kept:], splat(0.0), 0
    for first in range(0, rows, LANES):
        for lane in range(LANES):
            i = min(first + lane, rows - 1)
            begin, inverse, scale = start[i], 1 / source_level[i], 1 / spread[i]
            while middle < len(target_level) - 1 and target_level[middle] < source_level[i]:
                middle += 1
            near = min(max(middle, begin), begin + width - 1)
            a, b = max(near - 2, begin), min(near + 1, begin + width - 1)
            # The hedge is close to minus the slope of the values.
            rise = (target_level[b] - target_level[a]) * inverse
            guess = -(log_values[b] - log_values[a]) * rise / (rise * rise + 4 * softness + 1e-300)
            slope, offset, mean = guess + lean[i], log_values[a], centre[i]
            for j in range(width):
                node = np.uint64(begin + j)
                r, z = target_level[node] * inverse - 1, (coordinate[node] - mean) * scale
                work[np.uint64(returns + j), lane] = r
                work[j, lane] = log_values[node] - offset - 0.5 * z * z + slope * r
            log_sum[i], state[_GUESS, lane], state[_SHIFT, lane] = offset, guess, 0.0
            state[_LOW, lane], state[_HIGH, lane] = -1e300, 1e300
        top = zero
        for iteration in range(MAX_ITERATIONS):
            # The logits, the hedge and its bracket all move by each shift, so that no digits are lost.
            shift, peak = load(state, _SHIFT * LANES), splat(-1e300)
            for j in range(width):
                logit = load(work, (logits + j) * LANES) + shift * load(work, (returns + j) * LANES)
                store(work, (logits + j) * LANES, logit)
                peak = larger(peak, logit)
            total = up = down = up2 = down2 = zero
            for j in range(width):
                logit, move = load(work, (logits + j) * LANES) - peak, load(work, (returns + j) * LANES)
                p, gain, loss = (
                    exponential(larger(logit, splat(LOG_FLOOR))),
                    larger(move, zero),
                    larger(zero - move, zero),
                )
                store(work, (logits + j) * LANES, logit)
                store(work, (weights + j) * LANES, p)
                total, up, down = total + p, up + p * gain, down + p * loss
                up2, down2 = up2 + p * gain * gain, down2 + p * loss * loss
            top = top + peak
            for line, pack in enumerate((top, total, up, down, up2, down2)):
                store(state, (_PEAK + line) * LANES, pack)
            moving = False
            for lane in range(LANES):
                span = work[weights - 1, lane] - work[returns, lane]
                moving |= _next_shift(state, lane, span, softness, iteration % 8 == 7)
            if not moving:
                break
        # The last Newton step is so short that its first order is exact to rounding.
        for lane in range(min(LANES, rows - first)):
            i, last = first + lane, state[_LAST, lane]
            norm = state[_TOTAL, lane] + last * (state[_UP, lane] - state[_DOWN, lane])
            for j in range(width):
                tilted = 1 + last * work[np.uint64(returns + j), lane]
                band[i, j] = work[np.uint64(weights + j), lane] * tilted * (1 / norm)
            log_sum[i] += state[_PEAK, lane] + math.log(norm)
            hedge[i] = state[_GUESS, lane] + last


@compiled("matrix ints vector vector!")
def push(band: Floats, start: Ints, mass: Floats, out: Floats) -> None:
    """out += Pᵀ mass."""
    for i in range(band.shape[0]):
        begin, weight = np.uint64(start[i]), mass[i]
        for j in range(band.shape[1]):
            out[begin + np.uint64(j)] += weight * band[i, j]


@compiled("matrix ints vector vector!")
def pull(band: Floats, start: Ints, values: Floats, out: Floats) -> None:
    """out = P values."""
    for i in range(band.shape[0]):
        begin, total = np.uint64(start[i]), 0.0
        for j in range(band.shape[1]):
            total += band[i, j] * values[begin + np.uint64(j)]
        out[i] = total


@helper
def _add_tile(left: Floats, right: Floats, out: Floats, row: int, column: int, first: int, last: int) -> None:
    """out[row : row + 4, column : column + TILE] += left[first:last, rows]ᵀ right[first:last, columns]."""
    a = b = c = d = e = f = g = h = splat(0.0)
    for i in range(first, last):
        near = load(right, i * right.shape[1] + column)
        far = load(right, i * right.shape[1] + column + LANES)
        line, at = np.uint64(i), np.uint64(row)
        w, x = splat(left[line, at]), splat(left[line, at + np.uint64(1)])
        y, z = splat(left[line, at + np.uint64(2)]), splat(left[line, at + np.uint64(3)])
        a, b, c, d = a + w * near, b + w * far, c + x * near, d + x * far
        e, f, g, h = e + y * near, f + y * far, g + z * near, h + z * far
    for part, pack in enumerate((a, b, c, d, e, f, g, h)):
        place = (row + part // 2) * out.shape[1] + column + part % 2 * LANES
        store(out, place, load(out, place) + pack)


@compiled("matrix ints vector vector matrix vector float matrix! ints! matrix!")
def push_covariance(
    band: Floats,
    start: Ints,
    source_level: Floats,
    target_level: Floats,
    cov: Floats,
    mass: Floats,
    softness: float,
    scratch: Floats,
    ends: Ints,
    out: Floats,
) -> None:
    """See ``Kernels.push_covariance``. Only tiles that touch the band, and one triangle, are computed.

    ``scratch`` (5 p, p) and ``ends`` (2 p) are zeros, with p a multiple of TILE that holds all the nodes.
    """
    (rows, width), size = band.shape, len(out)
    tall, wide = -(-rows // 4) * 4, scratch.shape[1]
    dense, moves, half = scratch[:wide], scratch[wide : 2 * wide], scratch[2 * wide : 3 * wide]
    inner, result = scratch[3 * wide : 4 * wide], scratch[4 * wide :]
    first, last = ends[:wide], ends[wide:]  # The rows that reach each target.
    for j in range(wide):
        first[j] = rows
    for i in range(rows):
        begin, inverse, mean, variance = np.uint64(start[i]), 1 / source_level[i], 0.0, 1e-300
        for j in range(width):
            mean += band[i, j] * (target_level[begin + np.uint64(j)] * inverse - 1)
        for j in range(width):
            variance += band[i, j] * (target_level[begin + np.uint64(j)] * inverse - 1 - mean) ** 2
        scale = math.sqrt(mass[i] / (variance + softness))
        for j in range(width):
            node = begin + np.uint64(j)
            dense[i, node] = band[i, j]
            moves[i, node] = scale * band[i, j] * (target_level[node] * inverse - 1 - mean)
            result[node, node] -= mass[i] * band[i, j]
            first[node], last[node] = min(first[node], i), i + 1
        for j in range(rows):
            inner[i, j] = -cov[i, j]
        inner[i, i] += mass[i]
    # The result is built with its sign reversed, so that every tile adds.
    for column in range(0, size, TILE):
        low, high, lowest = rows, 0, rows
        for j in range(column, wide):
            lowest = min(lowest, first[j])
            if j < column + TILE:
                low, high = min(low, first[j]), max(high, last[j])
        for row in range(lowest // 4 * 4, tall, 4):
            _add_tile(inner, dense, half, row, column, low, high)
        for row in range(column, size, 4):
            begin_at, end_at = rows, 0
            for j in range(row, row + 4):
                begin_at, end_at = min(begin_at, first[j]), max(end_at, last[j])
            _add_tile(dense, half, result, row, column, begin_at, end_at)
            if begin_at < high:
                _add_tile(moves, moves, result, row, column, max(begin_at, low), min(end_at, high))
    for i in range(size):
        for j in range(i + 1):
            out[i, j] = out[j, i] = -result[i, j]
