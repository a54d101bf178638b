"""The compiled moves of the fine chain: steps in time, and a change of the product's state."""

import math

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import compiled, helper
from mmotvol._native.simd import LANES, larger, load, splat, store

_ROOT_TWO = math.sqrt(2.0)
_TINY = 1e-150
"""Stands for zero, since arithmetic on denormals is slow."""
_WORK_ROWS = 5
_DOWN, _UP, _INVERSE_PIVOT, _LOWER_FACTOR, _UPPER_FACTOR = range(_WORK_ROWS)
"""The rows of one step's ``work``."""


@helper
def _factorise(
    levels: Floats, vols: Floats, duration: float, low: float, high: float, transposed: bool, work: Floats
) -> None:
    """Write the factors of R⁻¹ for Thomas's algorithm. See ``diffuse``."""
    n = len(levels)
    inverse_pivot = work[_INVERSE_PIVOT]
    lower_factor = work[_LOWER_FACTOR]
    upper_factor = work[_UPPER_FACTOR]

    # The rates at which node i jumps down and up stand at i + 1, with a zero beyond each end.
    down = work[_DOWN]
    up = work[_UP]
    for i in range(1, n - 1):
        is_alive = (low < levels[i]) & (levels[i] < high)
        gap_below = levels[i] - max(levels[i - 1], low) if is_alive else 1.0
        gap_above = min(levels[i + 1], high) - levels[i] if is_alive else 1.0
        variance = is_alive * (1 - 1 / _ROOT_TWO) * duration * (vols[i] * levels[i]) ** 2
        rate = variance / ((gap_below + gap_above) * gap_below * gap_above)
        down[i + 1] = rate * gap_above
        up[i + 1] = rate * gap_below

    inverse = 0.0
    after = 0.0
    for i in range(n):
        before = up[i] if transposed else down[i + 1]
        inverse = 1 / (1 + down[i + 1] + up[i + 1] - before * after * inverse)
        after = down[i + 2] if transposed else up[i + 1]
        inverse_pivot[i] = inverse
        lower_factor[i] = before * inverse
        upper_factor[i] = after * inverse


@helper
def _solve_in_vectors(
    work: Floats, first: Floats, first_weight: float, second: Floats, second_weight: float, out: Floats
) -> None:
    """``_solve`` for states that fill whole SIMD vectors. Over so few, a plain loop is mostly overhead."""
    n, n_states = out.shape
    for i in range(n):
        first_factor = splat(first_weight * work[_INVERSE_PIVOT, i])
        second_factor = splat(second_weight * work[_INVERSE_PIVOT, i])
        factor = splat(work[_LOWER_FACTOR, i])
        for j in range(i * n_states, (i + 1) * n_states, LANES):
            source = first_factor * load(first, j) + second_factor * load(second, j) + splat(_TINY)
            store(out, j, source + factor * load(out, j - n_states) if i else source)
    for i in range(n - 2, -1, -1):
        factor = splat(work[_UPPER_FACTOR, i])
        for j in range(i * n_states, (i + 1) * n_states, LANES):
            store(out, j, load(out, j) + factor * load(out, j + n_states))


@helper
def _solve(
    work: Floats, first: Floats, first_weight: float, second: Floats, second_weight: float, out: Floats
) -> None:
    """Write R times a weighted sum of two arrays (nodes, states) to ``out``."""
    n, n_states = out.shape
    inverse_pivot = work[_INVERSE_PIVOT]
    lower_factor = work[_LOWER_FACTOR]
    upper_factor = work[_UPPER_FACTOR]
    if n_states == 1:  # Without the loop over states, what is carried stays in a register.
        carried = 0.0
        for i in range(n):
            source = first_weight * first[i, 0] + second_weight * second[i, 0]
            carried = (source * inverse_pivot[i] + _TINY) + lower_factor[i] * carried
            out[i, 0] = carried
        for i in range(n - 2, -1, -1):
            carried = out[np.uint64(i), 0] + upper_factor[np.uint64(i)] * carried
            out[np.uint64(i), 0] = carried
        return
    if n_states % LANES == 0:
        _solve_in_vectors(work, first, first_weight, second, second_weight, out)
        return
    for i in range(n):
        below = out[i - 1] if i else first[0]  # The first node's factor is 0.
        row = out[i]
        first_row = first[i]
        second_row = second[i]
        first_factor = first_weight * inverse_pivot[i]
        second_factor = second_weight * inverse_pivot[i]
        factor = lower_factor[i]
        for state in range(n_states):
            row[state] = (
                first_factor * first_row[state]
                + second_factor * second_row[state]
                + factor * below[state]
                + _TINY
            )
    for i in range(n - 2, -1, -1):
        row = out[i]
        above = out[i + 1]
        factor = upper_factor[i]
        for state in range(n_states):
            row[state] += factor * above[state]


@compiled("vector vector float float float bool matrix matrix! matrix!")
def diffuse(
    levels: Floats,
    vols: Floats,
    duration: float,
    low: float,
    high: float,
    transposed: bool,
    values: Floats,
    middle: Floats,
    out: Floats,
) -> None:
    """One step of the martingale birth-death chain on ``levels``, which stops at ``low`` and ``high``.

    The node next to a barrier jumps to the barrier itself, so prices follow it continuously. With the
    generator L and R = (1 - (1 - 1/√2) duration L)⁻¹, ``middle`` is R values and ``out`` is
    R ((1 + √2) middle - √2 values): second order in time, and it damps a payoff's jumps.
    """
    work = np.zeros((_WORK_ROWS, len(levels) + 2))
    _factorise(levels, vols, duration, low, high, transposed, work)
    _solve(work, values, 1.0, values, 0.0, middle)
    _solve(work, middle, 1 + _ROOT_TWO, values, -_ROOT_TWO, out)


@helper
def _raise_to_floor(levels: Floats, slopes: Floats, intercepts: Floats, values: Floats) -> None:
    n_states = len(slopes)
    if n_states % LANES:
        for state in range(n_states):
            for i in range(len(levels)):
                values[i, state] = max(values[i, state], slopes[state] * levels[i] + intercepts[state])
        return
    for i in range(len(levels)):
        for state in range(0, n_states, LANES):
            floor = load(slopes, state) * splat(levels[i]) + load(intercepts, state)
            store(values, i * n_states + state, larger(load(values, i * n_states + state), floor))


@compiled("vector matrix vector vector vector vector matrix matrix matrix!")
def roll_back(
    levels: Floats,
    vols: Floats,
    durations: Floats,
    lows: Floats,
    highs: Floats,
    rebates: Floats,
    slopes: Floats,
    intercepts: Floats,
    values: Floats,
) -> None:
    """``diffuse`` the values in place, from the last of these steps to the first.

    ``slopes`` and ``intercepts`` (steps, states) are empty, or give a floor in the level at the start of
    each step. It is left out at the first step's, where other things may have to happen before it.
    """
    work = np.zeros((_WORK_ROWS, len(levels) + 2))
    middle = np.empty(values.shape)
    out = np.empty(values.shape)
    now = values
    for k in range(len(durations) - 1, -1, -1):
        if lows[k] >= levels[0] or highs[k] <= levels[-1]:
            for i in range(len(levels)):
                if not lows[k] < levels[i] < highs[k]:
                    for state in range(now.shape[1]):
                        now[i, state] = rebates[k]
        _factorise(levels, vols[k], durations[k], lows[k], highs[k], False, work)
        _solve(work, now, 1.0, now, 0.0, middle)
        _solve(work, middle, 1 + _ROOT_TWO, now, -_ROOT_TWO, out)
        now, out = out, now
        if len(slopes) and k:
            _raise_to_floor(levels, slopes[k], intercepts[k], now)
    for i in range(len(levels)):
        for state in range(now.shape[1]):
            values[i, state] = now[i, state]


@compiled("vector matrix vector float matrix!")
def roll_forward(levels: Floats, vols: Floats, durations: Floats, high: float, law: Floats) -> None:
    """The transpose of ``roll_back`` without a floor or a barrier. It carries a law (nodes, 1) in place."""
    work = np.zeros((_WORK_ROWS, len(levels) + 2))
    middle = np.empty(law.shape)
    for k in range(len(durations)):
        _factorise(levels, vols[k], durations[k], 0.0, high, True, work)
        _solve(work, law, 1.0, law, 0.0, middle)
        _solve(work, middle, 1 + _ROOT_TWO, law, -_ROOT_TWO, law)


@compiled("matrix bool matrix matrix!")
def change_state(next_state: Floats, transposed: bool, values: Floats, out: Floats) -> None:
    """Add to ``out`` each node's ``values`` at the fractional index ``next_state``; or the transpose.

    They are read off Lagrange's cubic through the four nearest states, so a leg needs at least four.
    """
    n, n_states = next_state.shape
    for i in range(n):
        for state in range(n_states):
            first = min(max(int(next_state[i, state]) - 1, 0), n_states - 4)
            f = next_state[i, state] - first
            weights = (
                -(f - 1) * (f - 2) * (f - 3) / 6,
                f * (f - 2) * (f - 3) / 2,
                -f * (f - 1) * (f - 3) / 2,
                f * (f - 1) * (f - 2) / 6,
            )
            for j in range(4):
                if transposed:
                    out[i, first + j] += weights[j] * values[i, state]
                else:
                    out[i, state] += weights[j] * values[i, first + j]
