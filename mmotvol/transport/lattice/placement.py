"""Where one step's nodes go. All work is in z = ∫ dx / (vol √h), where the reference has unit variance.

The maps between x, z and a node's index are tables on a probe of x, read by cubic Hermite
interpolation, so that prices respond smoothly to the vol.
"""

import math

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, helper

DOMAIN = 5.5
"""Half the lattice, in standard deviations of the whole process."""
WINDOW = 6.5
"""Half a band, in standard deviations of one step. It leaves the solver room to raise the variance."""
HIGHEST = 20.0
LOWEST = -80.0
"""Further up, a call's payoff swamps its own curvature in rounding."""

X, STD, Z, PER_X, INDEX, DENSITY, PER_INDEX, MEAN, PER_MEAN = range(9)
"""The rows of the table: x, dx/dz, z, dz/dx, index, dindex/dz, dz/dindex, log E[exp(x)] and dz/dthat."""
HERMITE_POINT = math.sqrt(3)
"""The outer points of the three-point Gauss-Hermite rule, whose weights are 1/6, 4/6 and 1/6."""


@helper
def _read(table: Floats, given: int, wanted: int, slope: int, at: float, j: int) -> tuple[float, int]:
    """One row at a value of another, linear beyond the ends; also the cell, whose search starts at j."""
    last = table.shape[1] - 1
    while j > 0 and table[given, j] > at:
        j -= 1
    while j < last - 1 and table[given, j + 1] < at:
        j += 1
    gap = table[given, j + 1] - table[given, j]
    rise = table[wanted, j + 1] - table[wanted, j]
    f = (at - table[given, j]) / gap
    if not 0 <= f <= 1:
        return table[wanted, j] + f * rise, j
    left = min(table[slope, j] * gap, 3 * rise) - rise
    right = min(table[slope, j + 1] * gap, 3 * rise) - rise
    return table[wanted, j] + f * (rise + (1 - f) * (left * (1 - f) - right * f)), j


@helper
def _integrate(table: Floats, over: int, of: int, into: int) -> None:
    """The trapezoid rule with its end correction, from the probe's middle."""
    size = table.shape[1]
    table[into, 0] = 0.0
    before = 0.0
    for j in range(1, size):
        k = min(j + 1, size - 1)
        gap = table[over, j] - table[over, j - 1]
        after = (table[of, k] - table[of, j - 1]) / (table[over, k] - table[over, j - 1])
        plain = gap * (table[of, j] + table[of, j - 1]) / 2
        table[into, j] = table[into, j - 1] + max(plain - gap * gap * (after - before) / 12, plain / 2)
        before = after
    middle = table[into, size // 2]
    for j in range(size):
        table[into, j] -= middle


@compiled("matrix! float float float float float float float")
def tabulate(
    table: Floats,
    lowest: float,
    highest: float,
    reach_low: float,
    reach_high: float,
    spacing: float,
    factor: float,
    resolution: float,
) -> tuple[float, float, float, float]:
    """Fill the table from its first two rows. Returns the indices of the new ends and of the source's.

    The nodes enclose [lowest, highest] and the reach. Their density rises from ``resolution``, by up to
    ``factor``, where there is mass and they would be further apart than ``spacing``.
    """
    size = table.shape[1]
    x = np.int64(X)
    z = np.int64(Z)
    std = np.int64(STD)
    per_x = np.int64(PER_X)
    index = np.int64(INDEX)
    density = np.int64(DENSITY)
    start = size // 2
    for j in range(size):
        table[PER_X, j] = 1 / table[STD, j]
    _integrate(table, x, per_x, z)
    first, left = _read(table, x, z, per_x, lowest, start)
    last, right = _read(table, x, z, per_x, highest, start)
    below = min(
        -math.hypot(first, DOMAIN) - table[STD, left] / 2, _read(table, x, z, per_x, reach_low, start)[0]
    )
    above = max(
        math.hypot(last, DOMAIN) + table[STD, right] / 2, _read(table, x, z, per_x, reach_high, start)[0]
    )
    below = min(max(below, _read(table, x, z, per_x, LOWEST, left)[0]), first - 0.25)
    above = max(min(above, _read(table, x, z, per_x, HIGHEST, right)[0]), last + 0.25)
    most = factor**4 - 1 + 1e-100
    for j in range(size):
        inner = (table[Z, j] / (0.8 * (below if table[Z, j] < 0 else above))) ** 2
        wanted = (table[STD, j] / (resolution * spacing) / (1 + (inner * inner) ** 2)) ** 4
        table[DENSITY, j] = resolution * math.sqrt(math.sqrt(1 + wanted * most / (wanted + most)))
        table[PER_INDEX, j] = 1 / table[DENSITY, j]
    _integrate(table, z, density, index)
    left = right = start
    for j in range(size):  # Three Gauss-Hermite points.
        down, left = _read(table, z, x, std, table[Z, j] - HERMITE_POINT, left)
        up, right = _read(table, z, x, std, table[Z, j] + HERMITE_POINT, right)
        mean = table[X, j] + math.log((math.exp(down - table[X, j]) + 4 + math.exp(up - table[X, j])) / 6)
        table[MEAN, j] = max(mean, table[MEAN, j - 1] + 1e-3 * (table[X, j] - table[X, j - 1])) if j else mean
    for j in range(size):
        a = max(j - 1, 0)
        b = min(j + 1, size - 1)
        table[PER_MEAN, j] = (table[Z, b] - table[Z, a]) / (table[MEAN, b] - table[MEAN, a])
    return (
        _read(table, z, index, density, below, start)[0],
        _read(table, z, index, density, above, start)[0],
        _read(table, z, index, density, first, start)[0],
        _read(table, z, index, density, last, start)[0],
    )


@compiled("matrix! vector float float matrix! matrix! ints!")
def place(
    table: Floats, source: Floats, low: float, high: float, nodes: Floats, rows: Floats, start: Ints
) -> int:
    """Write each node's x, z and log weight, and each row's centre, std and start; return the width.

    The centre keeps the mean of exp(x), and the kernel_std has the widening or narrowing that its drift
    causes.
    """
    x = np.int64(X)
    z = np.int64(Z)
    std = np.int64(STD)
    per_x = np.int64(PER_X)
    count = nodes.shape[1]
    a = np.int64(0)
    b = np.int64(0)
    c = np.int64(0)
    d = np.int64(0)
    e = np.int64(0)
    for j in range(count):
        at = low + (high - low) * j / (count - 1)
        nodes[1, j], a = _read(table, np.int64(INDEX), z, np.int64(PER_INDEX), at, a)
        nodes[0, j], b = _read(table, z, x, std, nodes[1, j], a)
        f = min(max((nodes[1, j] - table[Z, a]) / (table[Z, a + 1] - table[Z, a]), 0.0), 1.0)
        nodes[2, j] = -math.log(table[DENSITY, a] * (1 - f) + table[DENSITY, a + 1] * f)
    begin = end = width = 0
    mean = np.int64(MEAN)
    per_mean = np.int64(PER_MEAN)
    for i in range(len(source)):
        here, a = _read(table, x, z, per_x, source[i], a)
        rows[0, i] = _read(table, mean, z, per_mean, source[i], a)[0]
        behind, b = _read(table, z, x, std, here - HERMITE_POINT, b)
        ahead, c = _read(table, z, x, std, here + HERMITE_POINT, c)
        behind, d = _read(table, mean, z, per_mean, behind, d)
        ahead, e = _read(table, mean, z, per_mean, ahead, e)
        rows[1, i] = math.sqrt(min(max((ahead - behind) / (2 * HERMITE_POINT), 0.7), 1.4))
        while begin < count and nodes[1, begin] < here - WINDOW:
            begin += 1
        while end < count and nodes[1, end] < here + WINDOW:
            end += 1
        start[i] = begin + end
        width = max(width, end - begin)
    for i in range(len(source)):
        start[i] = min(max((start[i] - width) // 2, 0), count - width)
    return width
