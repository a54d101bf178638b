"""The compiled loops over one step's band. A band is (n, width); its row i begins at target start[i]."""

import math

import numpy as np

from mmotvol._typing import Floats, Ints
from mmotvol.kernels.compiler import compiled, inlined, vector_exp

LANES = 32
"""Rows solved side by side, so that the innermost loops are long and free of reductions."""
LOG_FLOOR = -100.0
"""No transition is less likely than this against the likeliest: rows keep a variance, and no denormals."""
MAX_ITERATIONS = 300
BLOCK = 24


@inlined
def _far_step(up: float, down: float, up2: float, down2: float, pull: float, softness: float) -> float:
    """Newton on log(up-moves / down-moves), which is close to linear where the mean itself is not."""
    if pull > 0:
        up, up2 = up + pull, up2 + softness
    else:
        down, down2 = down - pull, down2 + softness
    up, down = max(up, 1e-200), max(down, 1e-200)
    return -math.log(up / down) / (up2 / up + down2 / down)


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
    """Solve every row's hedge and write the normalised band. Levels are exp(node)."""
    rows, width = band.shape
    logits, returns, weights = np.empty((width, LANES)), np.empty((width, LANES)), np.empty((width, LANES))
    guess, shift, peak = np.empty(LANES), np.empty(LANES), np.empty(LANES)
    low, high, last, top = np.empty(LANES), np.empty(LANES), np.empty(LANES), np.empty(LANES)
    total, up, down = np.empty(LANES), np.empty(LANES), np.empty(LANES)
    up2, down2 = np.empty(LANES), np.empty(LANES)
    for first in range(0, rows, LANES):
        for lane in range(LANES):
            i = min(first + lane, rows - 1)
            begin, inverse, scale = start[i], 1 / source_level[i], 1 / spread[i]
            middle = begin
            for j in range(width):
                middle += target_level[np.uint64(begin + j)] < source_level[i]
            a, b = max(middle - 2, begin), min(middle + 1, begin + width - 1)
            # The hedge is close to minus the slope of the values. Taking that out once keeps
            # the rounding of very large values from stalling the iteration.
            rise = (target_level[b] - target_level[a]) * inverse
            guess[lane] = -(log_values[b] - log_values[a]) * rise / (rise * rise + 4 * softness + 1e-300)
            slope, offset, mean = guess[lane] + lean[i], log_values[a], centre[i]
            for j in range(width):
                node = np.uint64(begin + j)
                r, z = target_level[node] * inverse - 1, (coordinate[node] - mean) * scale
                returns[j, lane] = r
                logits[j, lane] = log_values[node] - offset - 0.5 * z * z + slope * r
            log_sum[i], shift[lane], low[lane], high[lane], top[lane] = offset, 0.0, -1e300, 1e300, 0.0
        for iteration in range(MAX_ITERATIONS):
            for lane in range(LANES):
                peak[lane] = -1e300
                total[lane] = up[lane] = down[lane] = up2[lane] = down2[lane] = 0.0
            for j in range(width):
                for lane in range(LANES):
                    logits[j, lane] += shift[lane] * returns[j, lane]
                    peak[lane] = max(peak[lane], logits[j, lane])
            for j in range(width):
                for lane in range(LANES):
                    logits[j, lane] -= peak[lane]
                    weights[j, lane] = vector_exp(max(logits[j, lane], LOG_FLOOR))
            for j in range(width):
                for lane in range(LANES):
                    p, gain, loss = weights[j, lane], max(returns[j, lane], 0.0), max(-returns[j, lane], 0.0)
                    total[lane] += p
                    up[lane] += p * gain
                    down[lane] += p * loss
                    up2[lane] += p * gain * gain
                    down2[lane] += p * loss * loss
            moving = False
            for lane in range(LANES):
                # The logits, the hedge and its bracket all move by each shift, so that no digits are lost.
                previous, share = shift[lane], 1 / total[lane]
                guess[lane] += previous
                top[lane] += peak[lane]
                mean, pull = (up[lane] - down[lane]) * share, softness * guess[lane]
                variance = max((up2[lane] + down2[lane]) * share - mean * mean, 1e-300)
                step = -(mean + pull) / (variance + softness)
                reach = abs(step) * (returns[width - 1, lane] - returns[0, lane])
                last[lane], shift[lane] = step if reach < 1e-5 else 0.0, 0.0
                if reach < 1e-5:
                    continue
                moving = True
                below = 0.0 if step > 0 else low[lane]
                above = high[lane] if step > 0 else 0.0
                if reach > 4:
                    moves = up[lane] * share, down[lane] * share, up2[lane] * share, down2[lane] * share
                    step = _far_step(moves[0], moves[1], moves[2], moves[3], pull, softness)
                # With one side of the row at the floor, the step says only which way to go.
                blind = min(up[lane], down[lane]) < 1e-35
                if above - below < 1e299:
                    if not below < step < above or blind or iteration % 8 == 7:
                        step = (below + above) / 2
                elif blind and abs(step) < 4 * abs(previous):
                    step = 4 * previous
                shift[lane], low[lane], high[lane] = step, below - step, above - step
            if not moving:
                break
        # The last Newton step is so short that its first order is exact to rounding.
        for lane in range(min(LANES, rows - first)):
            i = first + lane
            norm = total[lane] + last[lane] * (up[lane] - down[lane])
            for j in range(width):
                band[i, j] = weights[j, lane] * (1 + last[lane] * returns[j, lane]) / norm
            log_sum[i] += top[lane] + math.log(norm)
            hedge[i] = guess[lane] + last[lane]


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


@compiled("matrix ints matrix! matrix!")
def push_sides(band: Floats, start: Ints, matrix: Floats, out: Floats) -> None:
    """out = Pᵀ matrix P for a symmetric matrix, as small dense products along the band."""
    rows, width = band.shape
    size = out.shape[0]
    half, turned = np.zeros((size, rows)), np.empty((rows, size))
    for side in range(2):
        for top in range(0, size, BLOCK):
            bottom, first, last = min(top + BLOCK, size), rows, 0
            for i in range(rows):
                if top - width < start[i] < bottom:
                    first, last = min(first, i), i + 1
            if first >= last:
                continue
            block = np.zeros((last - first, bottom - top))
            for i in range(first, last):
                for j in range(max(top, start[i]), min(bottom, start[i] + width)):
                    block[np.uint64(i - first), np.uint64(j - top)] = band[i, np.uint64(j - start[i])]
            np.dot(block.T, (turned if side else matrix)[first:last], (out if side else half)[top:bottom])
            if not side:
                for i in range(rows):
                    for j in range(top, bottom):
                        turned[i, np.uint64(j)] = half[np.uint64(j), i]


@compiled("matrix ints vector vector vector float matrix!")
def add_hedged_noise(
    band: Floats,
    start: Ints,
    source_level: Floats,
    target_level: Floats,
    mass: Floats,
    softness: float,
    out: Floats,
) -> None:
    """out += Σ_i mass[i] (diag(P_i) - d_i d_iᵀ / (Var_i r + softness))."""
    rows, width = band.shape
    moves = np.empty(width)
    for i in range(rows):
        begin, inverse, mean, variance = np.uint64(start[i]), 1 / source_level[i], 0.0, 1e-300
        for j in range(width):
            moves[j] = target_level[begin + np.uint64(j)] * inverse - 1
            mean += band[i, j] * moves[j]
        for j in range(width):
            variance += band[i, j] * (moves[j] - mean) ** 2
            moves[j] = band[i, j] * (moves[j] - mean)
        scale = mass[i] / (variance + softness)
        for j in range(width):
            row, weight = begin + np.uint64(j), scale * moves[j]
            out[row, row] += mass[i] * band[i, j]
            for column in range(width):
                out[row, begin + np.uint64(column)] -= weight * moves[column]
