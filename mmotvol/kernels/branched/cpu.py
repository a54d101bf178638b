"""The compiled loops over a step in two factors. A row is three windows, of two SIMD vectors each."""

import math
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, inlined
from mmotvol._native.simd import LANES, exponential, larger, largest, load, splat, store, total
from mmotvol._native.threads import split_rows
from mmotvol.kernels.branched import FINAL_REACH, FIRST_REACH, LEAST_VARIANCE, REACH_GROWTH, ROUNDED_MEAN
from mmotvol.kernels.hedging import BISECTION_PERIOD, HUGE, LOG_FLOOR, MAX_ITERATIONS
from mmotvol.kernels.interface import BRANCHES, WINDOW, BranchedStep

ROW = BRANCHES * WINDOW
SHARED_ROWS = 300
"""In a thread's part. Fewer would not repay the call."""


class _Row(NamedTuple):
    """The row in hand: three vectors by entry, then three by branch."""

    returns: Floats
    logits: Floats
    weights: Floats
    peaks: Floats
    sums: Floats
    means: Floats


class CpuBand:
    """Implements ``BranchedBand``. Each tilt starts from what the last one had to add to its first guess."""

    def __init__(self, step: BranchedStep) -> None:
        self.step = step
        self.source_level = np.exp(step.source)
        self.target_level = np.exp(step.target)
        self.corrections = np.zeros(len(step.source))
        self.band = np.empty((len(step.source), ROW))

    def tilt(self, values: Floats) -> Floats:
        step = self.step
        earlier = np.empty(len(step.source))

        def tilt_rows(rows: slice) -> None:
            _tilt(
                self.source_level[rows],
                step.start[rows].ravel(),
                step.shares[rows],
                step.centre[rows],
                step.kernel_std[rows],
                step.temperature[rows],
                self.target_level,
                step.coordinate,
                values,
                np.empty((len(_Row._fields), ROW)),
                self.corrections[rows],
                self.band[rows],
                earlier[rows],
            )

        split_rows(tilt_rows, len(earlier), fewest=SHARED_ROWS)
        return earlier

    def push(self, mass: Floats) -> Floats:
        later = np.zeros(len(self.target_level))
        _push(self.band, self.step.start.ravel(), mass, later)
        return later

    def probabilities(self) -> Floats:
        return self.band


@compiled("vector ints matrix matrix matrix vector vector vector vector matrix! vector! matrix! vector!")
def _tilt(
    source_level: Floats,
    start: Ints,
    shares: Floats,
    centre: Floats,
    kernel_std: Floats,
    temperature: Floats,
    target_level: Floats,
    coordinate: Floats,
    values: Floats,
    scratch: Floats,
    corrections: Floats,
    band: Floats,
    earlier: Floats,
) -> None:
    row = _Row(scratch[0], scratch[1], scratch[2], scratch[3], scratch[4], scratch[5])
    for i in range(len(source_level)):
        per_level = 1 / source_level[i]
        coldness = 1 / temperature[i]
        slope = 0.0
        span = 0.0
        level_of_values = 0.0
        for branch in range(BRANCHES):
            first = start[BRANCHES * i + branch]
            middle = first + WINDOW // 2
            rise = (target_level[middle + 1] - target_level[middle - 2]) * per_level
            slope += shares[i, branch] * (values[middle + 1] - values[middle - 2]) / rise
            span = max(span, (target_level[first + WINDOW - 1] - target_level[first]) * per_level)
            level_of_values += shares[i, branch] * values[middle]
            sharpness = splat(1 / kernel_std[i, branch])
            for j in range(0, WINDOW, LANES):
                z = (load(coordinate, first + j) - splat(centre[i, branch])) * sharpness
                gain = (load(values, first + j) - splat(values[middle])) * splat(coldness)
                store(row.logits, WINDOW * branch + j, gain - splat(0.5) * z * z)
                store(
                    row.returns,
                    WINDOW * branch + j,
                    load(target_level, first + j) * splat(per_level) - splat(1.0),
                )

        guess = -slope * coldness
        hedge, last_step, last_gain = _solve_hedge(row, shares, i, guess + corrections[i], span)
        corrections[i] = hedge + last_step - guess
        log_sum = last_gain
        for branch in range(BRANCHES):
            log_sum += shares[i, branch] * (row.peaks[branch] + math.log(row.sums[branch]))
            scale = splat(shares[i, branch] / row.sums[branch])
            for j in range(WINDOW * branch, WINDOW * (branch + 1), LANES):
                factor = splat(1.0) + splat(last_step) * (load(row.returns, j) - splat(row.means[branch]))
                store(band, ROW * i + j, load(row.weights, j) * scale * factor)
        earlier[i] = level_of_values + temperature[i] * log_sum


@inlined
def _solve_hedge(row: _Row, shares: Floats, i: int, hedge: float, span: float) -> tuple[float, float, float]:
    """The hedge at which the row was last weighed, the step still to take, and its change of the log sum."""
    low = -HUGE
    high = HUGE
    cap = FIRST_REACH / span
    step = 0.0
    mean = 0.0
    for iteration in range(MAX_ITERATIONS):
        hedge += step
        mean, variance = _weigh(row, shares, i, hedge)
        step = -mean / variance
        if abs(step) * span < FINAL_REACH or mean * mean < ROUNDED_MEAN**2 * variance:
            break
        if step > 0:
            low = hedge
        else:
            high = hedge
        if high - low > HUGE / 10:
            if abs(step) > cap:
                step = math.copysign(cap, step)
                cap *= REACH_GROWTH
        elif not low < hedge + step < high or iteration % BISECTION_PERIOD == BISECTION_PERIOD - 1:
            step = (low + high) / 2 - hedge
    last_step = step if abs(step) * span < FINAL_REACH else 0.0
    return hedge, last_step, mean * last_step / 2


@inlined
def _weigh(row: _Row, shares: Floats, i: int, hedge: float) -> tuple[float, float]:
    """Write the weights and each branch's sums. Returns E[r], and its derivative in the hedge."""
    mean = 0.0
    variance = LEAST_VARIANCE
    for branch in range(BRANCHES):
        low = WINDOW * branch
        high = low + LANES
        low_returns = load(row.returns, low)
        high_returns = load(row.returns, high)
        low_logits = load(row.logits, low) + splat(hedge) * low_returns
        high_logits = load(row.logits, high) + splat(hedge) * high_returns
        peak = largest(larger(low_logits, high_logits))
        low_weights = exponential(larger(low_logits - splat(peak), splat(LOG_FLOOR)))
        high_weights = exponential(larger(high_logits - splat(peak), splat(LOG_FLOOR)))
        store(row.weights, low, low_weights)
        store(row.weights, high, high_weights)
        weight = total(low_weights + high_weights)
        own_mean = total(low_weights * low_returns + high_weights * high_returns) / weight
        low_gaps = low_returns - splat(own_mean)
        high_gaps = high_returns - splat(own_mean)
        squares = total(low_weights * low_gaps * low_gaps + high_weights * high_gaps * high_gaps)
        row.peaks[branch] = peak
        row.sums[branch] = weight
        row.means[branch] = own_mean
        mean += shares[i, branch] * own_mean
        variance += shares[i, branch] * squares / weight
    return mean, variance


@compiled("matrix ints vector vector!")
def _push(band: Floats, start: Ints, mass: Floats, later: Floats) -> None:
    for i in range(len(mass)):
        weight = splat(mass[i])
        for branch in range(BRANCHES):
            for j in range(0, WINDOW, LANES):
                at = start[BRANCHES * i + branch] + j
                store(later, at, load(later, at) + weight * load(band, ROW * i + WINDOW * branch + j))
