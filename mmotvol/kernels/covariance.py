"""The compiled loop that carries the Hessian's covariance over one step, as ``Kernels.push_covariance`` says.

The result is Pᵀ (cov - diag(mass)) P - Hᵀ H + diag(Pᵀ mass), where P is the step's transition matrix, and row
i of H is d_i √(mass[i] / (Var_i r + softness)). Its lower triangle is made one *strip* of columns at a time.
A strip stays in the cache, where whole matrices of a few hundred nodes do not.
"""

import math
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, helper, inlined
from mmotvol._native.simd import LANES, load, splat, store
from mmotvol.kernels.regression import fill_hedge_weights

TILE_ROWS = 4
STRIP = 2 * LANES
"""The shape that ``_add_tile`` is written out for: eight independent sums, to keep the multipliers busy."""


class _Work(NamedTuple):
    """The parts of the scratch. P and H are written only in the strips that their rows reach."""

    moves: Floats  # P
    hedges: Floats  # H
    half: Floats  # A strip of (cov - diag(mass)) P.
    result: Floats  # The same strip of the result.
    first_source: Ints  # The sources that reach each target lie from this one on,
    end_source: Ints  # and before this one.


def covariance_scratch(sources: int, targets: int) -> tuple[Floats, Floats, Ints]:
    """The three arguments that give ``push_covariance`` its room, in whole strips and tiles."""
    columns = math.ceil(targets / STRIP) * STRIP
    rows = max(columns, sources + TILE_ROWS)
    return np.empty((2 * sources, columns)), np.empty((2 * rows, STRIP)), np.empty(2 * columns, np.int64)


@compiled("matrix ints vector vector matrix vector float matrix! matrix! ints! matrix!")
def push_covariance(
    band: Floats,
    start: Ints,
    source_level: Floats,
    target_level: Floats,
    cov: Floats,
    mass: Floats,
    softness: float,
    matrices: Floats,
    strips: Floats,
    ranges: Ints,
    out: Floats,
) -> None:
    """Write the covariance at the targets into ``out``."""
    work = _Work(
        moves=matrices[: len(band)],
        hedges=matrices[len(band) :],
        half=strips[: len(strips) // 2],
        result=strips[len(strips) // 2 :],
        first_source=ranges[: len(ranges) // 2],
        end_source=ranges[len(ranges) // 2 :],
    )
    _find_sources(work, start, band.shape[1])
    for column in range(0, len(out), STRIP):
        low, high = _sources(work, column, column + STRIP)
        _clear(work.moves, low, high, column)
        _clear(work.hedges, low, high, column)
    _spread_band(work, band, start, source_level, target_level, mass, softness)
    for column in range(0, len(out), STRIP):
        _fill_half(work, cov, mass, column)
        _fill_result(work, mass, column, len(out))
        _write_strip(work.result, column, out)


@inlined
def _find_sources(work: _Work, start: Ints, width: int) -> None:
    for j in range(len(work.first_source)):
        work.first_source[j] = len(start)
        work.end_source[j] = 0
    for i in range(len(start)):
        first = np.uint64(start[i])  # An unsigned index is spared Numba's test for a negative one.
        for j in range(width):
            node = first + np.uint64(j)
            work.first_source[node] = min(work.first_source[node], i)
            work.end_source[node] = i + 1


@inlined
def _sources(work: _Work, begin: int, end: int) -> tuple[int, int]:
    """A range that holds every source which reaches the targets from ``begin`` to ``end``."""
    low = work.first_source[begin]
    high = work.end_source[begin]
    for j in range(begin + 1, end):
        low = min(low, work.first_source[j])
        high = max(high, work.end_source[j])
    return low, high


@inlined
def _clear(matrix: Floats, begin: int, end: int, column: int) -> None:
    """Set these rows of a strip to 0."""
    for i in range(begin, end):
        store(matrix, i * matrix.shape[1] + column, splat(0.0))
        store(matrix, i * matrix.shape[1] + column + LANES, splat(0.0))


@inlined
def _spread_band(
    work: _Work,
    band: Floats,
    start: Ints,
    source_level: Floats,
    target_level: Floats,
    mass: Floats,
    softness: float,
) -> None:
    """Write the entries of P and H."""
    width = band.shape[1]
    for i in range(len(band)):
        first = np.uint64(start[i])
        hedges = work.hedges[i, start[i] :]
        fill_hedge_weights(band, i, start[i], source_level[i], target_level, softness, hedges)
        root_mass = math.sqrt(mass[i])
        for j in range(width):
            work.moves[i, first + np.uint64(j)] = band[i, j]
            hedges[j] *= root_mass


@inlined
def _fill_half(work: _Work, cov: Floats, mass: Floats, column: int) -> None:
    """Only for the sources that reach this strip or a later one, which are all that the triangle reads."""
    low, high = _sources(work, column, column + STRIP)
    lowest, _ = _sources(work, column, len(work.first_source))
    _clear(work.half, lowest, len(work.half), 0)
    for row in range(lowest, len(cov), TILE_ROWS):
        _add_tile(cov, row, work.moves, column, low, high, 1.0, work.half)
    for i in range(low, high):
        for j in range(STRIP):
            work.half[i, j] -= mass[i] * work.moves[i, np.uint64(column + j)]


@inlined
def _fill_result(work: _Work, mass: Floats, column: int, targets: int) -> None:
    """From the diagonal down."""
    low, high = _sources(work, column, column + STRIP)
    zero = min(column, 0)  # A literal 0 would compile the tile twice.
    _clear(work.result, column, len(work.result), 0)
    for row in range(column, targets, TILE_ROWS):
        begin, end = _sources(work, row, row + TILE_ROWS)
        _add_tile(work.moves, row, work.half, zero, begin, end, 1.0, work.result)
        if begin < high:
            _add_tile(
                work.hedges, row, work.hedges, column, max(begin, low), min(end, high), -1.0, work.result
            )
    for i in range(low, high):
        for j in range(STRIP):
            node = np.uint64(column + j)
            work.result[node, j] += mass[i] * work.moves[i, node]


@inlined
def _write_strip(strip: Floats, column: int, out: Floats) -> None:
    """Copy it into both triangles, so that they are exactly alike."""
    size = len(out)
    for i in range(column + STRIP, size):
        store(out, i * size + column, load(strip, i * STRIP))
        store(out, i * size + column + LANES, load(strip, i * STRIP + LANES))
    for j in range(min(STRIP, size - column)):
        node = np.uint64(column + j)
        for i in range(column + j, min(column + STRIP, size)):
            out[i, node] = strip[i, j]
        for i in range(column + j, size):
            out[node, np.uint64(i)] = strip[np.uint64(i), j]


@helper
def _add_tile(
    left: Floats, row: int, right: Floats, column: int, begin: int, end: int, sign: float, strip: Floats
) -> None:
    """Add the tile of sign * left[begin:end]ᵀ right[begin:end] that has the corner (row, column) to a strip.

    Each of the tile's rows is summed in two SIMD vectors, a near one and a far one. Rows past the product's
    last repeat it.
    """
    last = left.shape[1] - 1
    row0 = np.uint64(row)
    row1 = np.uint64(min(row + 1, last))
    row2 = np.uint64(min(row + 2, last))
    row3 = np.uint64(min(row + 3, last))
    zero = splat(0.0)
    near0 = zero
    near1 = zero
    near2 = zero
    near3 = zero
    far0 = zero
    far1 = zero
    far2 = zero
    far3 = zero
    for i in range(begin, end):
        near = load(right, i * right.shape[1] + column)
        far = load(right, i * right.shape[1] + column + LANES)
        line = np.uint64(i)
        left0 = splat(left[line, row0])
        left1 = splat(left[line, row1])
        left2 = splat(left[line, row2])
        left3 = splat(left[line, row3])
        near0 = near0 + left0 * near
        far0 = far0 + left0 * far
        near1 = near1 + left1 * near
        far1 = far1 + left1 * far
        near2 = near2 + left2 * near
        far2 = far2 + left2 * far
        near3 = near3 + left3 * near
        far3 = far3 + left3 * far
    for part, vector in enumerate((near0, far0, near1, far1, near2, far2, near3, far3)):
        place = row * STRIP + part * LANES
        store(strip, place, load(strip, place) + splat(sign) * vector)
