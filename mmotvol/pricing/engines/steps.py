"""The two compiled moves of the fine chain: a step in time, and a change of the product's state."""

import math

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import compiled

NO_CEILING = 1e200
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
    n, columns = values.shape
    down = np.zeros(n + 2)
    up = np.zeros(n + 2)
    for i in range(1, n - 1):
        if low < levels[i] < high:
            below = levels[i] - max(levels[i - 1], low)
            above = min(levels[i + 1], high) - levels[i]
            rate = (1 - 1 / _ROOT_TWO) * duration * (vols[i] * levels[i]) ** 2 / (below + above)
            down[i + 1] = rate / below
            up[i + 1] = rate / above
    left = np.empty(n)
    right = np.empty(n)
    pivot = np.empty(n)
    carried = 0.0
    for i in range(n):
        before, after = (up[i], down[i + 2]) if transposed else (down[i + 1], up[i + 1])
        pivot[i] = 1 / (1 + down[i + 1] + up[i + 1] - before * carried)
        left[i] = before * pivot[i]
        right[i] = carried = after * pivot[i]
    for stage in range(2):
        target = out if stage else middle
        for i in range(n):
            for c in range(columns):
                source = (1 + _ROOT_TWO) * middle[i, c] - _ROOT_TWO * values[i, c] if stage else values[i, c]
                target[i, c] = source * pivot[i] + _TINY
        for i in range(1, n):
            for c in range(columns):
                target[i, c] += left[i] * target[i - 1, c]
        for i in range(n - 2, -1, -1):
            for c in range(columns):
                target[i, c] += right[i] * target[i + 1, c]


@compiled("matrix bool matrix matrix!")
def remap(places: Floats, transposed: bool, values: Floats, out: Floats) -> None:
    """Add to ``out`` each row of ``values``, read at fractional columns by a cubic; or the transpose."""
    for i in range(places.shape[0]):
        for c in range(places.shape[1]):
            first = min(max(int(places[i, c]) - 1, 0), places.shape[1] - 4)
            f = places[i, c] - first
            weights = (
                -(f - 1) * (f - 2) * (f - 3) / 6,
                f * (f - 2) * (f - 3) / 2,
                -f * (f - 1) * (f - 3) / 2,
                f * (f - 1) * (f - 2) / 6,
            )
            for j in range(4):
                if transposed:
                    out[i, first + j] += weights[j] * values[i, c]
                else:
                    out[i, c] += weights[j] * values[i, first + j]
