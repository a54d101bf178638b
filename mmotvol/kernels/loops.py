"""The compiled loops over one step's band. A band is (n, width); its row i begins at target start[i].

A level is exp(node), and r = target level / source level - 1 is a transition's return.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, inlined
from mmotvol._native.simd import LANES, exponential, larger, largest, load, splat, store, total
from mmotvol.kernels.hedging import (
    BISECTION_PERIOD,
    BLIND_GROWTH,
    BLIND_MOVES,
    FAR_REACH,
    FINAL_REACH,
    GUESS_NODES,
    HUGE,
    LEAST_MOVES,
    LOG_FLOOR,
    MAX_ITERATIONS,
    ROUNDED_RESIDUAL,
)


class _TiltWork(NamedTuple):
    """The rows of ``tilt``'s scratch: three by target node, then four by column of the row in hand."""

    target_level: Floats
    coordinate: Floats
    log_values: Floats
    inside: Floats  # 1 in the band, and 0 where its last SIMD vector overhangs.
    returns: Floats
    logits: Floats
    weights: Floats  # exp(logits), not normalised.


class _RowSums(NamedTuple):
    """SIMD vectors whose lanes add up to the sums of a row's weights times 1, r⁺, r⁻, (r⁺)² and (r⁻)²."""

    weight: Any
    up: Any
    down: Any
    up_squared: Any
    down_squared: Any


class _SolvedRow(NamedTuple):
    """A row's probabilities are its weights times scale * (1 + last_step * r)."""

    hedge: float
    log_sum: float
    scale: float
    last_step: float


def tilt_scratch(targets: int) -> Floats:
    """Room for ``tilt``, with a SIMD vector to spare since a band's last one may overhang the nodes."""
    return np.zeros((len(_TiltWork._fields), targets + LANES))


@compiled("vector vector ints vector vector vector vector vector float matrix! matrix! vector! vector!")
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
    scratch: Floats,
    band: Floats,
    log_sum: Floats,
    hedge: Floats,
) -> None:
    """Solve every row's hedge, as ``hedging`` describes, and write the normalised band."""
    rows, width = band.shape
    work = _TiltWork(scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5], scratch[6])
    for j in range(len(target_level)):
        work.target_level[j] = target_level[j]
        work.coordinate[j] = coordinate[j]
        work.log_values[j] = log_values[j]
        work.inside[j] = j < width
    next_up = 0  # The first target at or above the source.
    for i in range(rows):
        first = start[i]
        last = first + width - 1
        per_level = 1 / source_level[i]
        while next_up < len(target_level) - 1 and target_level[next_up] < source_level[i]:
            next_up += 1
        near = min(max(next_up, first), last)
        below = max(near - GUESS_NODES, first)
        above = min(near + GUESS_NODES - 1, last)
        # Minus the slope of the values, shrunk by Var r / (Var r + softness) with (rise / 2)² for Var r.
        rise = (target_level[above] - target_level[below]) * per_level
        guess = -(log_values[above] - log_values[below]) * rise / (rise * rise + 4 * softness + 1e-300)
        offset = log_values[below]
        span = (target_level[last] - target_level[first]) * per_level

        _start_row(work, width, first, per_level, centre[i], kernel_std[i], offset)
        solved = _solve_row(work, width, guess, reference_hedge[i], offset, span, softness)
        _write_row(work, solved, band, i)
        log_sum[i] = solved.log_sum
        hedge[i] = solved.hedge


@inlined
def _start_row(
    work: _TiltWork, width: int, first: int, per_level: float, centre: float, kernel_std: float, offset: float
) -> None:
    """Write a row's returns, and its logits less ``offset`` and before any hedge."""
    for j in range(0, width, LANES):
        z = (load(work.coordinate, first + j) - splat(centre)) * splat(1 / kernel_std)
        logit = load(work.log_values, first + j) - splat(offset) - splat(0.5) * z * z
        move = load(work.target_level, first + j) * splat(per_level) - splat(1.0)
        inside = load(work.inside, j)
        store(work.returns, j, inside * move)
        store(work.logits, j, logit + (inside - splat(1.0)) * splat(HUGE))


@inlined
def _solve_row(
    work: _TiltWork,
    width: int,
    guess: float,
    reference_hedge: float,
    offset: float,
    span: float,
    softness: float,
) -> _SolvedRow:
    """Newton's method inside a bracket, for a row whose returns range over ``span``.

    The logits and the bracket [low, high] move with each step, so that a large hedge costs no digits.
    """
    hedge = guess
    step = guess + reference_hedge
    previous_step = 0.0
    last_step = 0.0
    low = -HUGE
    high = HUGE
    for iteration in range(MAX_ITERATIONS):
        peak = _shift_logits(work, width, step)
        sums = _weigh(work, width, peak)
        offset = offset + peak
        scale = 1 / total(sums.weight)
        up = total(sums.up) * scale
        down = total(sums.down) * scale
        variance = max(total(sums.up_squared + sums.down_squared) * scale - (up - down) ** 2, 1e-300)
        slack = softness * hedge
        residual = up - down + slack
        step = -residual / (variance + softness)
        reach = abs(step) * span
        if reach < FINAL_REACH:
            last_step = step
            break
        if abs(residual) < ROUNDED_RESIDUAL * (up + down):
            break
        if step > 0:
            low = 0.0
        else:
            high = 0.0
        if reach > FAR_REACH:
            up_squared = total(sums.up_squared) * scale
            down_squared = total(sums.down_squared) * scale
            step = _far_step(up, down, up_squared, down_squared, slack, softness)
        blind = min(up, down) < BLIND_MOVES
        bracketed = high - low < HUGE / 10
        if bracketed:
            if not low < step < high or blind or iteration % BISECTION_PERIOD == BISECTION_PERIOD - 1:
                step = (low + high) / 2
        elif blind and abs(step) < BLIND_GROWTH * abs(previous_step):
            step = BLIND_GROWTH * previous_step
        hedge = hedge + step
        previous_step = step
        low = low - step
        high = high - step
    scale /= 1 + last_step * (up - down)  # The last step is taken to first order, which saves a pass.
    return _SolvedRow(hedge + last_step, offset - math.log(scale), scale, last_step)


@inlined
def _shift_logits(work: _TiltWork, width: int, step: float) -> float:
    """Add step * r to the logits, and return the largest."""
    peaks = splat(-HUGE)
    for j in range(0, width, LANES):
        logit = load(work.logits, j) + splat(step) * load(work.returns, j)
        store(work.logits, j, logit)
        peaks = larger(peaks, logit)
    return largest(peaks)


@inlined
def _weigh(work: _TiltWork, width: int, peak: float) -> _RowSums:
    """Take ``peak`` off the logits, and write and sum their weights."""
    zero = splat(0.0)
    weight_sum = zero
    up = zero
    down = zero
    up_squared = zero
    down_squared = zero
    for j in range(0, width, LANES):
        logit = load(work.logits, j) - splat(peak)
        move = load(work.returns, j)
        weight = exponential(larger(logit, splat(LOG_FLOOR)))
        gain = larger(move, zero)
        loss = larger(zero - move, zero)
        store(work.logits, j, logit)
        store(work.weights, j, weight)
        weight_sum = weight_sum + weight
        up = up + weight * gain
        down = down + weight * loss
        up_squared = up_squared + weight * gain * gain
        down_squared = down_squared + weight * loss * loss
    return _RowSums(weight_sum, up, down, up_squared, down_squared)


@inlined
def _far_step(
    up: float, down: float, up_squared: float, down_squared: float, slack: float, softness: float
) -> float:
    """Newton on log(up-moves / down-moves), which is close to linear where the mean itself is not."""
    up = max(up + max(slack, 0.0), LEAST_MOVES)
    down = max(down + max(-slack, 0.0), LEAST_MOVES)
    slope = up_squared / up + down_squared / down + softness / (up if slack > 0 else down)
    return -math.log(up / down) / slope


@inlined
def _write_row(work: _TiltWork, solved: _SolvedRow, band: Floats, i: int) -> None:
    """An overhang spills into the next row, which overwrites it, but never past the end of the band."""
    rows, width = band.shape
    for j in range(0, width, LANES):
        factor = splat(solved.scale) + splat(solved.scale * solved.last_step) * load(work.returns, j)
        probability = load(work.weights, j) * factor
        if i * width + j + LANES <= rows * width:
            store(band, i * width + j, probability)
        else:
            store(work.weights, j, probability)
            for column in range(j, min(j + LANES, width)):
                band[i, column] = work.weights[column]


@compiled("matrix ints vector vector!")
def push(band: Floats, start: Ints, mass: Floats, out: Floats) -> None:
    """out += Pᵀ mass."""
    for i in range(band.shape[0]):
        first = np.uint64(start[i])  # An unsigned index is spared Numba's test for a negative one.
        weight = mass[i]
        for j in range(band.shape[1]):
            out[first + np.uint64(j)] += weight * band[i, j]


@compiled("matrix ints vector vector!")
def pull(band: Floats, start: Ints, values: Floats, out: Floats) -> None:
    """out = P values."""
    for i in range(band.shape[0]):
        first = np.uint64(start[i])
        mean = 0.0
        for j in range(band.shape[1]):
            mean += band[i, j] * values[first + np.uint64(j)]
        out[i] = mean
