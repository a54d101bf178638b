"""The compiled loop that takes several payoffs back over one step, as ``Kernels.regress`` says."""

import math

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, inlined
from mmotvol._native.simd import LANES, load, splat, store

GROUP = 2 * LANES
"""Payoffs that are summed at once. That makes four independent sums, which keep the multipliers busy."""


def in_whole_groups(values: Floats) -> Floats:
    """A copy of the payoffs' values, with columns of zeros to fill the last group."""
    nodes, count = values.shape
    whole = np.zeros((nodes, math.ceil(count / GROUP) * GROUP))
    whole[:, :count] = values
    return whole


@compiled("matrix ints vector vector matrix float vector! matrix! matrix!")
def regress(
    band: Floats,
    start: Ints,
    source_level: Floats,
    target_level: Floats,
    values: Floats,
    softness: float,
    hedge_weights: Floats,
    means: Floats,
    hedged: Floats,
) -> None:
    """Write the last two arguments, for ``values`` in whole groups. ``hedge_weights`` is a row of scratch."""
    rows, width = band.shape
    count = values.shape[1]
    for i in range(rows):
        fill_hedge_weights(band, i, start[i], source_level[i], target_level, softness, hedge_weights)
        for column in range(0, count, GROUP):
            near_mean = splat(0.0)
            far_mean = splat(0.0)
            near_hedged = splat(0.0)
            far_hedged = splat(0.0)
            for j in range(width):
                place = (start[i] + j) * count + column
                near = load(values, place)
                far = load(values, place + LANES)
                near_mean = near_mean + splat(band[i, j]) * near
                far_mean = far_mean + splat(band[i, j]) * far
                near_hedged = near_hedged + splat(hedge_weights[j]) * near
                far_hedged = far_hedged + splat(hedge_weights[j]) * far
            store(means, i * count + column, near_mean)
            store(means, i * count + column + LANES, far_mean)
            store(hedged, i * count + column, near_hedged)
            store(hedged, i * count + column + LANES, far_hedged)


@inlined
def fill_hedge_weights(
    band: Floats, i: int, start: int, source_level: float, target_level: Floats, softness: float, out: Floats
) -> None:
    """Write P_ij (r_ij - E_i r) / √(Var_i r + softness) for each entry j of the band's row i."""
    width = band.shape[1]
    first = np.uint64(start)  # An unsigned index is spared Numba's test for a negative one.
    per_level = 1 / source_level
    mean = 0.0
    variance = 1e-300
    for j in range(width):
        out[j] = target_level[first + np.uint64(j)] * per_level - 1
        mean += band[i, j] * out[j]
    for j in range(width):
        variance += band[i, j] * (out[j] - mean) ** 2
    scale = 1 / math.sqrt(variance + softness)
    for j in range(width):
        out[j] = scale * band[i, j] * (out[j] - mean)
