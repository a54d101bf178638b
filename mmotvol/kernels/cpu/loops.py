"""The compiled loops over one step's band. ``start`` is flat: each row has one entry for each branch."""

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, inlined
from mmotvol._native.simd import LANES, load, splat, store
from mmotvol.kernels.cpu.grouped import Group, group_in, has_settled, solve_group
from mmotvol.kernels.cpu.single import solve_row
from mmotvol.kernels.cpu.terms import Terms, Tilted
from mmotvol.kernels.hedge import GUESS_NODES


def tilt_scratch(n_rows: int, n_entries: int) -> Floats:
    """Room for ``tilt``, whose groups of rows, or rows of several branches, reach up to ``n_entries``."""
    return np.empty((9, max(LANES * n_entries, LANES * len(Group._fields), n_rows)))


@compiled(
    "vector vector vector vector ints vector vector vector vector vector vector float float "
    "vector bool int int matrix! matrix! matrix!"
)
def tilt(
    source_level: Floats,
    target_level: Floats,
    coordinate: Floats,
    log_weight: Floats,
    start: Ints,
    shares: Floats,
    centre: Floats,
    kernel_std: Floats,
    reference_hedge: Floats,
    temperature: Floats,
    log_norm: Floats,
    final_reach: float,
    softness: float,
    values: Floats,
    is_grouped: bool,
    begin: int,
    end: int,
    scratch: Floats,
    band: Floats,
    solved: Floats,
) -> None:
    """Tilt the rows from ``begin`` to ``end``, and write their ``band``.

    The rows of ``solved`` get the values, the hedges, and the corrections: the hedges less minus the slope of
    the values. The solve starts from the corrections that are there.
    """
    earlier = solved[0]
    hedges = solved[1]
    corrections = solved[2]
    n_branches = len(start) // len(source_level)
    rows = Terms(
        source_level=source_level,
        target_level=target_level,
        coordinate=coordinate,
        log_weight=log_weight,
        start=start,
        shares=shares,
        centre=centre,
        kernel_std=kernel_std,
        reference_hedge=reference_hedge,
        temperature=temperature,
        n_branches=n_branches,
        width=band.shape[1] // n_branches,
        final_reach=final_reach,
        softness=softness,
        values=values,
        guess=scratch[7],
        offset=scratch[8],
    )
    out = Tilted(band, minimum=earlier, hedge=hedges)
    group = group_in(scratch)
    _guess_hedges(rows, begin, end, corrections)
    for first in range(begin, end, LANES):
        last = min(first + LANES, end)
        if is_grouped:
            solve_group(rows, first, last, group, out)
        for i in range(first, last):
            if not (is_grouped and has_settled(group, i - first)):
                solve_row(rows, i, scratch, out)
            corrections[i] += hedges[i] - rows.guess[i]
            earlier[i] = rows.offset[i] + temperature[i] * (out.minimum[i] - log_norm[i])


@inlined
def _guess_hedges(rows: Terms, begin: int, end: int, corrections: Floats) -> None:
    """Write each row's ``offset``, and its ``guess``: the correction less the slope of the values in r."""
    place = 0  # In a window, of the first target at or above the centre. It is near that in the last window.
    for i in range(begin, end):
        per_level = 1 / rows.source_level[i]
        coldness = 1 / rows.temperature[i]
        guess = corrections[i]
        for window in range(i * rows.n_branches, (i + 1) * rows.n_branches):
            first = rows.start[window]
            centre = rows.centre[window]
            while place > 0 and rows.coordinate[np.uint64(first + place - 1)] >= centre:
                place -= 1
            while place < rows.width - 1 and rows.coordinate[np.uint64(first + place)] < centre:
                place += 1
            below = np.uint64(first + max(place - GUESS_NODES, 0))
            above = np.uint64(first + min(place + GUESS_NODES, rows.width) - 1)
            rise = (rows.target_level[above] - rows.target_level[below]) * per_level
            change = (rows.values[above] - rows.values[below]) * coldness
            # The slope is shrunk by Var r / (Var r + softness), with (rise / 2)² for Var r.
            guess -= rows.shares[window] * change * rise / (rise * rise + 4 * rows.softness + 1e-300)
            rows.offset[i] = rows.values[below]
        rows.guess[i] = guess


@compiled("matrix ints vector vector!")
def push(band: Floats, start: Ints, mass: Floats, out: Floats) -> None:
    """out += Pᵀ mass."""
    n_branches = len(start) // len(band)
    width = band.shape[1] // n_branches
    in_vectors = width - width % LANES
    for i in range(len(band)):
        for branch in range(n_branches):
            window = i * n_branches + branch
            first = start[window]
            for j in range(0, in_vectors, LANES):
                store(out, first + j, load(out, first + j) + splat(mass[i]) * load(band, window * width + j))
            for j in range(in_vectors, width):
                # An unsigned index is spared Numba's test for a negative one.
                out[np.uint64(first + j)] += mass[i] * band[i, np.uint64(branch * width + j)]


@compiled("matrix ints vector vector!")
def pull(band: Floats, start: Ints, values: Floats, out: Floats) -> None:
    """out = P values, for rows of one branch."""
    for i in range(band.shape[0]):
        first = np.uint64(start[i])
        mean = 0.0
        for j in range(band.shape[1]):
            mean += band[i, j] * values[first + np.uint64(j)]
        out[i] = mean
