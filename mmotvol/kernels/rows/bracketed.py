"""Newton's method inside a bracket on the hedge of one row, which finds it however violent the values."""

import math
from typing import Any, NamedTuple

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import helper, inlined
from mmotvol._native.simd import LANES, exponential, larger, largest, load, splat, store, total
from mmotvol.kernels.hedging import (
    BISECTION_PERIOD,
    BLIND_GROWTH,
    BLIND_MOVES,
    FAR_REACH,
    FINAL_REACH,
    HUGE,
    LEAST_MOVES,
    LOG_FLOOR,
    MAX_ITERATIONS,
    ROUNDED_RESIDUAL,
)
from mmotvol.kernels.rows.terms import Rows, Tilted


class _TiltWork(NamedTuple):
    """The rows of the scratch, by column of the row in hand."""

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


@helper
def solve_row(rows: Rows, i: int, scratch: Floats, out: Tilted) -> None:
    """Solve and write row ``i``. The first three rows of ``scratch`` are overwritten."""
    work = _TiltWork(scratch[0], scratch[1], scratch[2])
    width = out.band.shape[1]
    _start_row(rows, i, width, work)
    span = work.returns[width - 1] - work.returns[0]
    solved = _newton(work, width, rows.guess[i], rows.reference_hedge[i], rows.offset[i], span, rows.softness)
    for j in range(width):
        out.band[i, j] = work.weights[j] * solved.scale * (1 + solved.last_step * work.returns[j])
    out.log_sum[i] = solved.log_sum
    out.hedge[i] = solved.hedge


@inlined
def _start_row(rows: Rows, i: int, width: int, work: _TiltWork) -> None:
    """Write the returns, and the logits less the offset and before any hedge, in whole SIMD vectors."""
    for j in range(width):
        node = rows.start[i] + j
        z = (rows.coordinate[node] - rows.centre[i]) / rows.kernel_std[i]
        work.returns[j] = rows.target_level[node] / rows.source_level[i] - 1
        work.logits[j] = rows.log_values[node] - rows.offset[i] - z * z / 2
    store(work.returns, width, splat(0.0))
    store(work.logits, width, splat(-HUGE))


@inlined
def _newton(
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
    """Newton on log(up-moves / down-moves), which is close to linear where the mean itself is not.

    The slack joins one of the two. Unlike them it is not divided by the row's sum, which grows by the mean.
    """
    mean = up - down
    up = max(up + max(slack, 0.0), LEAST_MOVES)
    down = max(down + max(-slack, 0.0), LEAST_MOVES)
    with_slack = up if slack > 0 else down
    by_weights = up_squared / up + down_squared / down + mean * slack / with_slack
    slope = max(by_weights, 0.0) + softness / with_slack
    return -math.log(up / down) / slope
