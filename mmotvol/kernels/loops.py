"""The compiled loops over one step's band. A band is (n, width); its row i begins at target start[i]."""

import math

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, helper, inlined
from mmotvol._native.simd import LANES, exponential, larger, largest, load, splat, store, total

LOG_FLOOR = -100.0
"""No transition is less likely than this against the likeliest: rows keep a variance, and no denormals."""
MAX_ITERATIONS = 300
TILE = 2 * LANES


@inlined
def _far_step(up: float, down: float, up2: float, down2: float, pull: float, softness: float) -> float:
    """Newton on log(up-moves / down-moves), which is close to linear where the mean itself is not."""
    up = max(up + max(pull, 0.0), 1e-200)
    down = max(down + max(-pull, 0.0), 1e-200)
    return -math.log(up / down) / (up2 / up + down2 / down + softness / (up if pull > 0 else down))


@compiled("vector vector ints vector vector vector vector vector float matrix! vector! vector!")
def tilt(
    source_level: Floats,
    target_level: Floats,
    start: Ints,
    coordinate: Floats,
    centre: Floats,
    kernel_std: Floats,
    reference_hedge: Floats,
    log_values: Floats,
    softness: float,
    band: Floats,
    log_sum: Floats,
    hedge: Floats,
) -> None:
    """Solve every row's hedge and write the normalised band. Levels are exp(node)."""
    rows, width = band.shape
    size = len(target_level) + LANES
    work = np.zeros((7, size))
    zero = splat(0.0)
    middle = 0
    levels = 0
    places = size
    values = 2 * size
    logits = 3 * size
    returns = 4 * size
    weights = 5 * size
    inside = 6 * size
    for j in range(len(target_level)):  # Padded copies, since a band's last pack may overhang.
        work[0, j] = target_level[j]
        work[1, j] = coordinate[j]
        work[2, j] = log_values[j]
        work[6, j] = j < width
    for i in range(rows):
        begin = start[i]
        inverse = 1 / source_level[i]
        while middle < len(target_level) - 1 and target_level[middle] < source_level[i]:
            middle += 1
        near = min(max(middle, begin), begin + width - 1)
        a = max(near - 2, begin)
        b = min(near + 1, begin + width - 1)
        # The hedge is close to minus the slope of the values.
        rise = (target_level[b] - target_level[a]) * inverse
        guess = -(log_values[b] - log_values[a]) * rise / (rise * rise + 4 * softness + 1e-300)
        top = log_values[a]
        span = (target_level[begin + width - 1] - target_level[begin]) * inverse
        for j in range(0, width, LANES):
            z = (load(work, places + begin + j) - splat(centre[i])) * splat(1 / kernel_std[i])
            logit = load(work, values + begin + j) - splat(top) - splat(0.5) * z * z
            mask = load(work, inside + j)
            store(work, returns + j, mask * (load(work, levels + begin + j) * splat(inverse) - splat(1.0)))
            store(work, logits + j, logit + (mask - splat(1.0)) * splat(1e300))
        shift = guess + reference_hedge[i]
        previous = 0.0
        last = 0.0
        low = -1e300
        high = 1e300
        for iteration in range(MAX_ITERATIONS):
            # The logits, the hedge and its bracket all move by each shift, so that no digits are lost.
            peaks = splat(-1e300)
            for j in range(0, width, LANES):
                logit = load(work, logits + j) + splat(shift) * load(work, returns + j)
                store(work, logits + j, logit)
                peaks = larger(peaks, logit)
            peak = largest(peaks)
            sums = ups = downs = ups2 = downs2 = zero
            for j in range(0, width, LANES):
                logit = load(work, logits + j) - splat(peak)
                move = load(work, returns + j)
                p = exponential(larger(logit, splat(LOG_FLOOR)))
                gain = larger(move, zero)
                loss = larger(zero - move, zero)
                store(work, logits + j, logit)
                store(work, weights + j, p)
                sums = sums + p
                ups = ups + p * gain
                downs = downs + p * loss
                ups2 = ups2 + p * gain * gain
                downs2 = downs2 + p * loss * loss
            share = 1 / total(sums)
            up = total(ups) * share
            down = total(downs) * share
            top = top + peak
            variance = max(total(ups2 + downs2) * share - (up - down) ** 2, 1e-300)
            shift = -(up - down + softness * guess) / (variance + softness)
            if abs(shift) * span < 1e-5:  # So short a step is exact to rounding at first order.
                last = shift
                break
            if abs(up - down + softness * guess) < 1e-14 * (up + down):
                break
            low, high = (0.0, high) if shift > 0 else (low, 0.0)
            if abs(shift) * span > 4:
                shift = _far_step(
                    up, down, total(ups2) * share, total(downs2) * share, softness * guess, softness
                )
            blind = min(up, down) < 1e-35  # With one side at the floor, the step says only which way to go.
            if high - low < 1e299:
                if not low < shift < high or blind or iteration % 8 == 7:
                    shift = (low + high) / 2
            elif blind and abs(shift) < 4 * abs(previous):
                shift = 4 * previous
            guess = guess + shift
            previous = shift
            low = low - shift
            high = high - shift
        share /= 1 + last * (up - down)
        for j in range(0, width, LANES):
            p = load(work, weights + j) * (splat(share) + splat(share * last) * load(work, returns + j))
            if i * width + j + LANES <= rows * width:  # An overhang is overwritten by the next row.
                store(band, i * width + j, p)
            else:
                store(work, weights + j, p)
                for column in range(j, min(j + LANES, width)):
                    band[i, column] = work[5, column]
        log_sum[i] = top - math.log(share)
        hedge[i] = guess + last


@compiled("matrix ints vector vector!")
def push(band: Floats, start: Ints, mass: Floats, out: Floats) -> None:
    """out += Pᵀ mass."""
    for i in range(band.shape[0]):
        begin = np.uint64(start[i])
        weight = mass[i]
        for j in range(band.shape[1]):
            out[begin + np.uint64(j)] += weight * band[i, j]


@compiled("matrix ints vector vector!")
def pull(band: Floats, start: Ints, values: Floats, out: Floats) -> None:
    """out = P values."""
    for i in range(band.shape[0]):
        begin = np.uint64(start[i])
        mean = 0.0
        for j in range(band.shape[1]):
            mean += band[i, j] * values[begin + np.uint64(j)]
        out[i] = mean


@helper
def _add_tile(left: Floats, right: Floats, out: Floats, row: int, column: int, first: int, last: int) -> None:
    """out[row : row + 4, column : column + TILE] += left[first:last, rows]ᵀ right[first:last, columns]."""
    a = b = c = d = e = f = g = h = splat(0.0)
    for i in range(first, last):
        near = load(right, i * right.shape[1] + column)
        far = load(right, i * right.shape[1] + column + LANES)
        line = np.uint64(i)
        at = np.uint64(row)
        w = splat(left[line, at])
        x = splat(left[line, at + np.uint64(1)])
        y = splat(left[line, at + np.uint64(2)])
        z = splat(left[line, at + np.uint64(3)])
        a = a + w * near
        b = b + w * far
        c = c + x * near
        d = d + x * far
        e = e + y * near
        f = f + y * far
        g = g + z * near
        h = h + z * far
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
    rows, width = band.shape
    size = len(out)
    tall = -(-rows // 4) * 4
    wide = scratch.shape[1]
    dense = scratch[:wide]
    moves = scratch[wide : 2 * wide]
    half = scratch[2 * wide : 3 * wide]
    inner = scratch[3 * wide : 4 * wide]
    result = scratch[4 * wide :]
    first, last = ends[:wide], ends[wide:]  # The rows that reach each target.
    for j in range(wide):
        first[j] = rows
    for i in range(rows):
        begin = np.uint64(start[i])
        inverse = 1 / source_level[i]
        mean = 0.0
        variance = 1e-300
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
            first[node] = min(first[node], i)
            last[node] = i + 1
        for j in range(rows):
            inner[i, j] = -cov[i, j]
        inner[i, i] += mass[i]
    none = min(rows, 0)  # A literal 0 would compile the tile twice.
    # The result is built with its sign reversed, so that every tile adds.
    for column in range(0, size, TILE):
        low = rows
        high = none
        lowest = rows
        for j in range(column, wide):
            lowest = min(lowest, first[j])
            if j < column + TILE:
                low = min(low, first[j])
                high = max(high, last[j])
        for row in range(lowest // 4 * 4, tall, 4):
            _add_tile(inner, dense, half, row, column, low, high)
        for row in range(column, size, 4):
            begin_at = rows
            end_at = none
            for j in range(row, row + 4):
                begin_at = min(begin_at, first[j])
                end_at = max(end_at, last[j])
            _add_tile(dense, half, result, row, column, begin_at, end_at)
            if begin_at < high:
                _add_tile(moves, moves, result, row, column, max(begin_at, low), min(end_at, high))
    for i in range(size):
        for j in range(i + 1):
            out[i, j] = out[j, i] = -result[i, j]
