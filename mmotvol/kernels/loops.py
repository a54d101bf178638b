"""The compiled loops over one step's band. A band is (n, width); its row i begins at target start[i]."""

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, inlined
from mmotvol._native.simd import LANES
from mmotvol.kernels.hedging import GUESS_NODES
from mmotvol.kernels.rows.bracketed import solve_row
from mmotvol.kernels.rows.grouped import Group, group_in, has_settled, solve_group
from mmotvol.kernels.rows.terms import Rows, Tilted


def tilt_scratch(sources: int, targets: int) -> Floats:
    """Room for ``tilt``: four rows for a ``Group``, and one each for the guesses and the offsets."""
    return np.empty((6, max(LANES * targets, LANES * len(Group._fields), sources)))


@compiled("vector vector ints vector vector vector vector vector float matrix! matrix! vector! vector!")
def tilt(
    source_level: Floats,
    target_level: Floats,
    start: Ints,
    coordinate: Floats,
    centre: Floats,
    kernel_std: Floats,
    reference_hedge: Floats,
    log_values: Floats,
    softness: float,
    scratch: Floats,
    band: Floats,
    log_sum: Floats,
    hedge: Floats,
) -> None:
    """Solve every row's hedge, as ``hedging`` describes, and write the normalised band."""
    rows = Rows(
        source_level=source_level,
        start=start,
        centre=centre,
        kernel_std=kernel_std,
        reference_hedge=reference_hedge,
        guess=scratch[4],
        offset=scratch[5],
        target_level=target_level,
        coordinate=coordinate,
        log_values=log_values,
        softness=softness,
    )
    out = Tilted(band, log_sum, hedge)
    group = group_in(scratch)
    _guess_hedges(rows, band.shape[1])
    for begin in range(0, len(band), LANES):
        end = min(begin + LANES, len(band))
        solve_group(rows, begin, end, group, out)
        for i in range(begin, end):
            if not has_settled(group, i - begin):
                solve_row(rows, i, scratch, out)


@inlined
def _guess_hedges(rows: Rows, width: int) -> None:
    """Write each row's ``guess`` and ``offset``."""
    next_up = 0  # The first target at or above the source.
    for i in range(len(rows.start)):
        first = rows.start[i]
        last = first + width - 1
        while next_up < len(rows.target_level) - 1 and rows.target_level[next_up] < rows.source_level[i]:
            next_up += 1
        near = min(max(next_up, first), last)
        below = np.uint64(max(near - GUESS_NODES, first))
        above = np.uint64(min(near + GUESS_NODES - 1, last))
        # Minus the slope of the values, shrunk by Var r / (Var r + softness) with (rise / 2)² for Var r.
        rise = (rows.target_level[above] - rows.target_level[below]) / rows.source_level[i]
        change = rows.log_values[above] - rows.log_values[below]
        rows.guess[i] = -change * rise / (rise * rise + 4 * rows.softness + 1e-300)
        rows.offset[i] = rows.log_values[below]


@compiled("matrix ints vector vector!")
def push(band: Floats, start: Ints, mass: Floats, out: Floats) -> None:
    """out += Pᵀ mass."""
    for i in range(band.shape[0]):
        first = np.uint64(start[i])  # An unsigned index is spared Numba's test for a negative one.
        weight = mass[i]
        for j in range(band.shape[1]):
            out[first + np.uint64(j)] += weight * band[i, j]


@compiled("matrix ints vector vector!")
def pull(band: Floats, start: Ints, values: Floats, out: Floats) -> None:
    """out = P values."""
    for i in range(band.shape[0]):
        first = np.uint64(start[i])
        mean = 0.0
        for j in range(band.shape[1]):
            mean += band[i, j] * values[first + np.uint64(j)]
        out[i] = mean
