"""The compiled loop that carries the Hessian's covariance over one step, as ``Tilt.push_covariance`` says.

The result is Pᵀ (cov - diag(mass)) P - Hᵀ H + diag(Pᵀ mass), where P is the step's transition matrix, and row
i of H is d_i √(mass[i] / (Var_i r + softness)). Its lower triangle is made one *strip* of columns at a time.
A strip stays in the cache, where whole matrices of a few hundred nodes do not.
"""

import math
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, inlined
from mmotvol._native.simd import load_wide, splat_wide, store
from mmotvol._native.tiles import TILE_COLUMNS, TILE_ROWS, add_tile
from mmotvol.kernels.cpu.regression import fill_hedge_weights

STRIP = TILE_COLUMNS
NEGLIGIBLE = 1e-16
"""The ends of a row that are less likely than this are left out: they are lost in the rounding of its sum.
They are a fifth of the entries, since the rows in the wings have the width of those where nodes are dense."""


class _Work(NamedTuple):
    """The parts of the scratch. P and H are written only in the strips that their rows reach."""

    moves: Floats  # P
    hedges: Floats  # H
    half: Floats  # A strip of (cov - diag(mass)) P.
    result: Floats  # The same strip of the result.
    first_source: Ints  # The sources that reach each target lie from this one on,
    end_source: Ints  # and before this one.
    first_entry: Ints  # Each row's entries that count lie from this one on,
    end_entry: Ints  # and before this one.


def covariance_scratch(sources: int, targets: int) -> tuple[Floats, Floats, Ints]:
    """The three arguments that give ``push_covariance`` its room, in whole strips and tiles."""
    columns = math.ceil(targets / STRIP) * STRIP
    rows = max(columns, sources + TILE_ROWS)
    ranges = np.empty(2 * (columns + sources), np.int64)
    return np.empty((2 * sources, columns)), np.empty((2 * rows, STRIP)), ranges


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
    columns = matrices.shape[1]
    work = _Work(
        moves=matrices[: len(band)],
        hedges=matrices[len(band) :],
        half=strips[: len(strips) // 2],
        result=strips[len(strips) // 2 :],
        first_source=ranges[:columns],
        end_source=ranges[columns : 2 * columns],
        first_entry=ranges[2 * columns : 2 * columns + len(band)],
        end_entry=ranges[2 * columns + len(band) :],
    )
    _find_entries(work, band)
    _find_sources(work, start)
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
def _find_entries(work: _Work, band: Floats) -> None:
    for i in range(len(band)):
        first = 0
        end = band.shape[1]
        while first < end - 1 and band[i, np.uint64(first)] < NEGLIGIBLE:
            first += 1
        while first < end - 1 and band[i, np.uint64(end - 1)] < NEGLIGIBLE:
            end -= 1
        work.first_entry[i] = first
        work.end_entry[i] = end


@inlined
def _find_sources(work: _Work, start: Ints) -> None:
    """A target's range runs from the first source that gets as high to the last that gets as low."""
    columns = len(work.first_source)
    for j in range(columns):
        work.first_source[j] = len(start)
        work.end_source[j] = 0
    for i in range(len(start)):
        highest = start[i] + work.end_entry[i] - 1
        work.first_source[highest] = min(work.first_source[highest], i)
        work.end_source[start[i] + work.first_entry[i]] = i + 1
    for j in range(columns - 1, 0, -1):
        work.first_source[j - 1] = min(work.first_source[j - 1], work.first_source[j])
    for j in range(1, columns):
        work.end_source[j] = max(work.end_source[j], work.end_source[j - 1])


@inlined
def _sources(work: _Work, begin: int, end: int) -> tuple[int, int]:
    """A range that holds every source which reaches the targets from ``begin`` to ``end``."""
    return work.first_source[begin], work.end_source[end - 1]


@inlined
def _clear(matrix: Floats, begin: int, end: int, column: int) -> None:
    """Set these rows of a strip to 0."""
    for i in range(begin, end):
        store(matrix, i * matrix.shape[1] + column, splat_wide(0.0))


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
    for i in range(len(band)):
        row = band[i, work.first_entry[i] : work.end_entry[i]]
        first = start[i] + work.first_entry[i]
        moves = work.moves[i, first:]
        hedges = work.hedges[i, first:]
        fill_hedge_weights(row, target_level[first:], source_level[i], softness, math.sqrt(mass[i]), hedges)
        for j in range(len(row)):
            moves[j] = row[j]


@inlined
def _fill_half(work: _Work, cov: Floats, mass: Floats, column: int) -> None:
    """Only for the sources that reach this strip or a later one, which are all that the triangle reads."""
    low, high = _sources(work, column, column + STRIP)
    _clear(work.half, low, len(work.half), 0)
    for row in range(low, len(cov), TILE_ROWS):
        add_tile(cov, row, work.moves, column, low, high, 1.0, work.half)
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
        add_tile(work.moves, row, work.half, zero, begin, end, 1.0, work.result)
        if begin < high:
            add_tile(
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
        store(out, i * size + column, load_wide(strip, i * STRIP))
    for j in range(min(STRIP, size - column)):
        node = np.uint64(column + j)
        for i in range(column + j, min(column + STRIP, size)):
            out[i, node] = strip[i, j]
        for i in range(column + j, size):
            out[node, np.uint64(i)] = strip[np.uint64(i), j]
