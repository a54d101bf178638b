"""One row of any branches, by the solve of ``hedge``, which finds its hedge however violent the values."""

import math
from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import helper, inlined
from mmotvol._native.simd import LANES, exponential, larger, largest, load, splat, store, total
from mmotvol.kernels.cpu.terms import Terms, Tilted
from mmotvol.kernels.hedge import HUGE, LOG_FLOOR, hedge_solver


class _Row(NamedTuple):
    """The row in hand: three arrays by entry, with ``stride`` entries to a branch, and four by branch."""

    returns: Floats
    logits: Floats
    weights: Floats  # Not normalised.
    peaks: Floats
    scales: Floats  # One over the sum of the weights.
    means: Floats
    shares: Floats
    stride: int


@inlined
def _weigh(row: _Row, hedge: float) -> tuple[float, float]:
    """Write the weights and each branch's sums. Returns E[r], and its derivative in the hedge."""
    mean = 0.0
    variance = 0.0
    for branch in range(len(row.shares)):
        begin = branch * row.stride
        end = begin + row.stride
        peaks = splat(-HUGE)
        for j in range(begin, end, LANES):
            peaks = larger(peaks, load(row.logits, j) + splat(hedge) * load(row.returns, j))
        peak = largest(peaks)
        weights = splat(0.0)
        moves = splat(0.0)
        squares = splat(0.0)
        for j in range(begin, end, LANES):
            move = load(row.returns, j)
            logit = load(row.logits, j) + splat(hedge) * move
            weight = exponential(larger(logit - splat(peak), splat(LOG_FLOOR)))
            store(row.weights, j, weight)
            weights = weights + weight
            moves = moves + weight * move
            squares = squares + weight * move * move
        scale = 1 / total(weights)
        own_mean = total(moves) * scale
        row.peaks[branch] = peak
        row.scales[branch] = scale
        row.means[branch] = own_mean
        mean += row.shares[branch] * own_mean
        variance += row.shares[branch] * max(total(squares) * scale - own_mean * own_mean, 0.0)
    return mean, variance


@helper
def _where(condition: bool, chosen: Any, otherwise: Any) -> Any:
    return chosen if condition else otherwise


_solve_hedge = inlined(hedge_solver(_weigh, _where, any_true=bool))


@inlined
def solve_row(rows: Terms, i: int, scratch: Floats, out: Tilted) -> None:
    """Solve and write row ``i``, with the first six rows of ``scratch`` for room."""
    width = rows.width
    shares = rows.shares[i * rows.n_branches : (i + 1) * rows.n_branches]
    stride = -(-width // LANES) * LANES
    row = _Row(scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5], shares, stride)
    span = _fill_row(rows, i, row)
    hedge, last_step, gain = _solve_hedge(row, rows.guess[i], span, rows.softness, rows.final_reach)

    out.hedge[i] = hedge + last_step
    minimum = gain + rows.softness * hedge * hedge / 2
    for branch in range(rows.n_branches):
        minimum += shares[branch] * (row.peaks[branch] - math.log(row.scales[branch]))
        scale = shares[branch] * row.scales[branch]
        mean = row.means[branch]
        for j in range(width):
            entry = np.uint64(branch * stride + j)
            weight = row.weights[entry] * (1 + last_step * (row.returns[entry] - mean))
            out.band[i, np.uint64(branch * width + j)] = scale * weight
    out.minimum[i] = minimum


@inlined
def _fill_row(rows: Terms, i: int, row: _Row) -> float:
    """Write the returns, and the logits less the offset and before any hedge. Returns the range of r."""
    per_level = 1 / rows.source_level[i]
    coldness = 1 / rows.temperature[i]
    offset = rows.offset[i]
    reference_hedge = rows.reference_hedge[i]
    span = 0.0
    for branch in range(rows.n_branches):
        window = i * rows.n_branches + branch
        first = rows.start[window]
        centre = rows.centre[window]
        per_std = 1 / rows.kernel_std[window]
        begin = branch * row.stride
        store(row.returns, begin + row.stride - LANES, splat(0.0))
        store(row.logits, begin + row.stride - LANES, splat(-HUGE))
        for j in range(rows.width):
            node = np.uint64(first + j)
            move = rows.target_level[node] * per_level - 1
            z = (rows.coordinate[node] - centre) * per_std
            logit = (rows.values[node] - offset) * coldness + rows.log_weight[node] - z * z / 2
            row.returns[np.uint64(begin + j)] = move
            row.logits[np.uint64(begin + j)] = logit + reference_hedge * move
        span = max(span, row.returns[begin + rows.width - 1] - row.returns[begin])
    return span
