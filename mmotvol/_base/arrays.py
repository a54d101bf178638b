"""A few of NumPy's operations, made quicker for the arrays that an option chain gives."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mmotvol._base.typing import Floats, Ints


def median(values: Floats) -> float:
    """``np.median`` of a short vector in a tenth of the time, since a fit takes hundreds."""
    ordered = np.sort(values)
    if not len(ordered) or math.isnan(ordered[-1]):
        return math.nan
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def sorted_rows(rows: Ints, keys: Sequence[NDArray[Any]], tie_breakers: Sequence[NDArray[Any]]) -> Ints:
    """The rows in order of the columns ``keys`` and then ``tie_breakers``, the first of each counting most.

    Quotes come nearly in order of their keys and seldom tie, so only tied rows are sorted by the rest.
    """
    rows = rows[np.lexsort([key[rows] for key in reversed(keys)])]
    ties_next = np.all([np.diff(key[rows]) == 0 for key in keys], axis=0)
    is_tied = np.append(ties_next, False) | np.append(False, ties_next)
    if is_tied.any():
        tied = rows[is_tied]
        rows[is_tied] = tied[np.lexsort([column[tied] for column in reversed([*keys, *tie_breakers])])]
    return rows


def split_by_shapes(flat: NDArray[Any], shapes: Sequence[Sequence[int]]) -> list[NDArray[Any]]:
    """Views of these shapes, which lie end to end in a flat array. It is a ValueError unless they fill it."""
    parts = np.split(flat, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def weighted_median(values: Floats, weights: Floats) -> float:
    """The least value with half of the weight at or below it."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return float(values[order[totals.searchsorted(totals[-1] / 2)]])
