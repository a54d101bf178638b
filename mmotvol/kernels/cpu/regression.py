"""The compiled loop that takes several payoffs back over one step, as ``Tilt.regress`` says."""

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
        fill_hedge_weights(band[i], target_level[start[i] :], source_level[i], softness, 1.0, hedge_weights)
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
    row: Floats, target_level: Floats, source_level: float, softness: float, factor: float, out: Floats
) -> None:
    """Write factor * P_j (r_j - E r) / √(Var r + softness) for each entry j of a band's ``row``."""
    per_level = 1 / source_level
    mean = 0.0
    variance = 1e-300
    for j in range(len(row)):
        out[j] = target_level[j] * per_level - 1
        mean += row[j] * out[j]
    for j in range(len(row)):
        variance += row[j] * (out[j] - mean) ** 2
    scale = factor / math.sqrt(variance + softness)
    for j in range(len(row)):
        out[j] = scale * row[j] * (out[j] - mean)
