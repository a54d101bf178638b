"""A diffusion's step and its adjoint. The scheme has weak order two, and its every step is a martingale.

With a = M * vol(M), a step's variance V = ∫ w dt, its mean V̄ and its noise ξ = ∫ √w dW, it is Platen's:

    M += (a₊ + a₋ + 2 a) ξ / 4 + (a₊ - a₋) (ξ² - V) / (4 √V̄),      a± = a(M ± a √V̄).

w is the ratio of a random variance to its mean, and 1 under a local vol. Each step reads its vol off a table,
whose points follow that step's *scale*. Other arrays are (steps, paths). At w = 1 a step's factor on M is
1 + slope * ξ + curvature * (ξ² - 1), so a table of those two *coefficients* saves two of the three readings.
"""

import math

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, inlined
from mmotvol.localvol.reach import LOWEST_X

TABLE_POINTS = 513
"""In a step's table. Near the money they lie about a hundredth of a standard deviation apart."""
WIDEST_STEP = 0.5
"""A cap on a step's standard deviation in x, beyond which the scheme's series would not hold."""
LEAST_GROWTH = 0.01
"""A floor on a step's factor on M, which binds only far down a steep skew."""
LOWEST_LEVEL = math.exp(LOWEST_X)
"""A floor on M, so that payoffs can divide by it."""
COEFFICIENT_STRIDE = 4
"""Coefficients are smoother than the vol, so their tables keep only every so many points."""

_MIDDLE = (TABLE_POINTS - 1) / 2
_LAST_CELL = TABLE_POINTS - 2.0
_PLACES = np.linspace(-1.0, 1.0, TABLE_POINTS).clip(-1 + 1e-3, 1 - 1e-3)


def table_points(scales: Floats) -> Floats:
    """(steps, TABLE_POINTS): the x of each table. Half of them lie within about its scale of the money."""
    return 2 * np.arcsinh(np.outer(scales, _PLACES / (1 - np.abs(_PLACES))) / 2)


@compiled("vector vector matrix float matrix matrix matrix matrix matrix! vector! vector! matrix!")
def move_spot(
    durations: Floats,
    scales: Floats,
    vols: Floats,
    rho: float,
    ratios: Floats,
    expected: Floats,
    shocks: Floats,
    normals: Floats,
    scratch: Floats,
    ratio: Floats,
    level: Floats,
    walked: Floats,
) -> None:
    """Move each path's ``level`` and ``ratio`` in place, and write each step's levels to ``walked``."""
    stds = scratch[0]
    above = scratch[1]
    below = scratch[2]
    root_means = scratch[3]
    for k in range(len(durations)):
        half_step = durations[k] / 2
        for path in range(len(level)):
            root_means[path] = math.sqrt(half_step * (ratio[path] + expected[k, path]))
        _read_stds(level, root_means, vols[k], scales[k], stds, above, below)
        for path in range(len(level)):
            variance = (ratio[path] + ratios[k, path]) / (ratio[path] + expected[k, path])  # Over its mean.
            noise = rho * shocks[k, path] + math.sqrt((1 - rho * rho) * variance) * normals[k, path]
            growth = _growth(stds[path], above[path], below[path], noise, variance)
            level[path] = max(level[path] * max(growth, LEAST_GROWTH), LOWEST_LEVEL)
            ratio[path] = ratios[k, path]
            walked[k, path] = level[path]


@compiled("vector vector matrix matrix matrix matrix matrix!")
def move_back(
    durations: Floats,
    scales: Floats,
    vols: Floats,
    normals: Floats,
    levels: Floats,
    slopes: Floats,
    by_vol: Floats,
) -> None:
    """The adjoint of ``move_spot`` at w = 1: add the derivatives of the paths' total value to ``by_vol``.

    ``levels`` are (times, paths), and so are the ``slopes`` of each path's payoff in its x.
    """
    n_paths = levels.shape[1]
    stds = np.empty(n_paths)
    above = np.empty(n_paths)
    below = np.empty(n_paths)
    by_x = np.zeros(n_paths)
    for k in range(len(durations) - 1, -1, -1):
        root = math.sqrt(durations[k])
        _read_stds(levels[k], np.full(n_paths, root), vols[k], scales[k], stds, above, below)
        table = (root, vols[k], scales[k], by_vol[k])
        for path in range(n_paths):
            by_x[path] += slopes[k + 1, path]
            level = levels[k, path]
            std = stds[path]
            noise = normals[k, path]
            growth = _growth(std, above[path], below[path], noise, 1.0)
            by_growth = by_x[path] / growth if growth > LEAST_GROWTH else 0.0
            by_up = by_growth * (noise + noise * noise - 1) / 4
            by_down = by_growth * (noise - noise * noise + 1) / 4
            by_x_above = _std_back(level * (1 + std), by_up * (1 + std), table)
            by_x_below = _std_back(level * (1 - std), by_down * (1 - std), table)
            by_std = by_growth * noise / 2 + by_up * above[path] - by_down * below[path]
            by_std += by_x_above / (1 + std) - by_x_below / (1 - std)
            by_x[path] += by_x_above + by_x_below + _std_back(level, by_std, table)


def coefficients(scales: Floats, stds: Floats) -> Floats:
    """(steps, 2 * points): slopes and curvatures in turn, from each step's ``stds`` at its table's points."""
    levels = np.exp(table_points(scales)[:, ::COEFFICIENT_STRIDE])
    tables = np.empty((len(scales), 2 * levels.shape[1]))
    _fill_coefficients(scales, stds, levels, np.ones((4, levels.shape[1])), tables)
    return tables


@compiled("vector matrix matrix matrix! matrix!")
def _fill_coefficients(scales: Floats, vols: Floats, levels: Floats, scratch: Floats, tables: Floats) -> None:
    stds = scratch[0]
    above = scratch[1]
    below = scratch[2]
    for k in range(len(scales)):
        _read_stds(levels[k], scratch[3], vols[k], scales[k], stds, above, below)
        for point in range(len(stds)):
            tables[k, 2 * point] = _growth(stds[point], above[point], below[point], 1.0, 1.0) - 1
            tables[k, 2 * point + 1] = 1 - _growth(stds[point], above[point], below[point], 0.0, 1.0)


@compiled("matrix vector vector matrix ints ints ints vector! matrix!")
def move_by_coefficients(
    tables: Floats,
    scales: Floats,
    drifts: Floats,
    normals: Floats,
    normal_rows: Ints,
    sources: Ints,
    targets: Ints,
    places: Floats,
    levels: Floats,
) -> None:
    """Step k takes the row ``sources[k]`` of the levels to ``targets[k]``, with ξ = normal + drift."""
    for k in range(len(tables)):
        table = tables[k]
        before = levels[sources[k]]
        after = levels[targets[k]]
        noises = normals[normal_rows[k]]
        for path in range(len(places)):
            places[path] = _place(before[path], scales[k]) / COEFFICIENT_STRIDE
        for path in range(len(places)):
            cell = np.uint32(places[path])
            share = places[path] - cell
            at = 2 * np.int64(cell)
            slope = table[at] + share * (table[at + 2] - table[at])
            curvature = table[at + 1] + share * (table[at + 3] - table[at + 1])
            noise = noises[path] + drifts[k]
            growth = 1 + slope * noise + curvature * (noise * noise - 1)
            after[path] = max(before[path] * max(growth, LEAST_GROWTH), LOWEST_LEVEL)


@inlined
def _growth(std: float, above: float, below: float, noise: float, variance: float) -> float:
    """The step's factor on M, from ξ and V in units of V̄."""
    up = above * (1 + std)
    down = below * (1 - std)
    return 1 + ((up + down + 2 * std) * noise + (up - down) * (noise * noise - variance)) / 4


@inlined
def _read_stds(
    levels: Floats, root_means: Floats, vols: Floats, scale: float, stds: Floats, above: Floats, below: Floats
) -> None:
    """Write the step's standard deviations at the levels, and at one of those ``above`` and ``below``."""
    for path in range(len(levels)):
        stds[path] = levels[path]
    _to_stds(stds, root_means, vols, scale)
    for path in range(len(levels)):
        above[path] = levels[path] * (1 + stds[path])
        below[path] = levels[path] * (1 - stds[path])
    _to_stds(above, root_means, vols, scale)
    _to_stds(below, root_means, vols, scale)


@inlined
def _to_stds(levels: Floats, root_means: Floats, vols: Floats, scale: float) -> None:
    """Replace each level by a step's standard deviation there. Only the first loop can be vectorised."""
    for path in range(len(levels)):
        levels[path] = _place(levels[path], scale)
    for path in range(len(levels)):
        cell = np.uint64(levels[path])
        vol = vols[cell] + (levels[path] - cell) * (vols[cell + np.uint64(1)] - vols[cell])
        levels[path] = min(vol * root_means[path], WIDEST_STEP)


@inlined
def _place(level: float, scale: float) -> float:
    """The inverse of ``table_points``, which needs no logarithm."""
    gap = level - 1
    return min(_MIDDLE + _MIDDLE * gap / (scale * math.sqrt(level) + abs(gap)), _LAST_CELL)


@inlined
def _std_back(level: float, by_std: float, table: tuple[float, Floats, float, Floats]) -> float:
    """Pass a derivative in the standard deviation at a level on to the table, and return that in its x."""
    root, vols, scale, by_vol = table
    place = _place(level, scale)
    cell = int(place)
    share = place - cell
    rise = vols[cell + 1] - vols[cell]
    weight = by_std * root * ((vols[cell] + share * rise) * root < WIDEST_STEP)
    by_vol[cell] += (1 - share) * weight
    by_vol[cell + 1] += share * weight
    width = scale * math.sqrt(level)
    place_by_x = _MIDDLE * width * (level + 1) / (2 * (width + abs(level - 1)) ** 2)
    return weight * rise * place_by_x * (place < _LAST_CELL)
