"""A small block of a matrix product, summed in registers: the core of products that BLAS has no shape for."""

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import helper
from mmotvol._native.simd import WIDE_LANES, load_wide, splat_wide, store

TILE_ROWS = 4
TILE_COLUMNS = WIDE_LANES
"""A tile's sums take eight registers. Fewer leave the multipliers idle, and AVX2 has no room for sixteen."""


@helper
def add_tile(
    left: Floats, row: int, right: Floats, column: int, begin: int, end: int, sign: float, strip: Floats
) -> None:
    """Add the tile of sign * left[begin:end]ᵀ right[begin:end] that has the corner (row, column) to a strip.

    A tile's rows beyond the product's last row repeat that row.
    """
    last = left.shape[1] - 1
    row0 = np.uint64(row)
    row1 = np.uint64(min(row + 1, last))
    row2 = np.uint64(min(row + 2, last))
    row3 = np.uint64(min(row + 3, last))
    sum0 = splat_wide(0.0)
    sum1 = splat_wide(0.0)
    sum2 = splat_wide(0.0)
    sum3 = splat_wide(0.0)
    for i in range(begin, end):
        line = np.uint64(i)  # An unsigned index is spared Numba's test for a negative one.
        factors = load_wide(right, i * right.shape[1] + column)
        sum0 = sum0 + splat_wide(left[line, row0]) * factors
        sum1 = sum1 + splat_wide(left[line, row1]) * factors
        sum2 = sum2 + splat_wide(left[line, row2]) * factors
        sum3 = sum3 + splat_wide(left[line, row3]) * factors
    for offset, vector in enumerate((sum0, sum1, sum2, sum3)):
        place = (row + offset) * TILE_COLUMNS
        store(strip, place, load_wide(strip, place) + splat_wide(sign) * vector)
