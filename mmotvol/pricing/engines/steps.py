"""The two compiled moves of the fine chain: a step in time, and a change of the product's state."""

import math

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import compiled

_ROOT_TWO = math.sqrt(2.0)
_TINY = 1e-150
"""Stands for zero, since arithmetic on denormals is slow."""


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
    n, n_states = values.shape

    # The rates at which node i jumps down and up stand at i + 1, with a zero beyond each end.
    down = np.zeros(n + 2)
    up = np.zeros(n + 2)
    for i in range(1, n - 1):
        if low < levels[i] < high:
            gap_below = levels[i] - max(levels[i - 1], low)
            gap_above = min(levels[i + 1], high) - levels[i]
            rate = (1 - 1 / _ROOT_TWO) * duration * (vols[i] * levels[i]) ** 2 / (gap_below + gap_above)
            down[i + 1] = rate / gap_below
            up[i + 1] = rate / gap_above

    # Thomas's algorithm: factor the tridiagonal matrix once, for both stages.
    lower_factor = np.empty(n)
    upper_factor = np.empty(n)
    inverse_pivot = np.empty(n)
    carried = 0.0
    for i in range(n):
        before, after = (up[i], down[i + 2]) if transposed else (down[i + 1], up[i + 1])
        inverse_pivot[i] = 1 / (1 + down[i + 1] + up[i + 1] - before * carried)
        lower_factor[i] = before * inverse_pivot[i]
        carried = after * inverse_pivot[i]
        upper_factor[i] = carried

    for stage in range(2):
        solution = middle if stage == 0 else out
        for i in range(n):
            for state in range(n_states):
                if stage == 0:
                    source = values[i, state]
                else:
                    source = (1 + _ROOT_TWO) * middle[i, state] - _ROOT_TWO * values[i, state]
                solution[i, state] = source * inverse_pivot[i] + _TINY
        for i in range(1, n):
            for state in range(n_states):
                solution[i, state] += lower_factor[i] * solution[i - 1, state]
        for i in range(n - 2, -1, -1):
            for state in range(n_states):
                solution[i, state] += upper_factor[i] * solution[i + 1, state]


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
