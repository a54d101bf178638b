"""A user's correlation as a matrix, and the roots that turn independent normals into correlated shocks."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from mmotvol._base.checks import is_number
from mmotvol._base.typing import Floats

ROUNDING = 0.005
"""Correlations are often given to two decimals, so each may be off by this."""
NOISE_NORM = 1.5
"""Random roundings move an eigenvalue by about 1.15 √n of their limit, and seldom by this many."""
SINGULAR = 1e-10
"""An eigenvalue within this of 0 is 0."""


def check_correlation(correlation: Any, names: list[Hashable]) -> Floats:
    """One that is a correlation but for rounding becomes a near one that is."""
    given = _as_matrix(correlation, names)

    def refuse(is_wrong: Any, problem: str) -> None:
        if np.any(is_wrong):
            row, column = np.argwhere(is_wrong)[0]
            pair = f"{names[row]!r} with {names[column]!r}"
            raise ValueError(f"The correlation of {pair} is {given[row, column]:g}, {problem}")

    refuse(~np.isfinite(given), "but each pair needs a number.")
    refuse(np.diag(np.abs(np.diag(given) - 1) > ROUNDING), "not 1. Give decimals, and no covariances.")
    refuse(np.abs(given) > 1 + SINGULAR, "not from -1 to 1. Write 70% as 0.7.")
    refuse(np.abs(given - given.T) > 2 * ROUNDING + SINGULAR, "but the other way round it differs.")
    matrix = _tidied(given)
    if is_possible(matrix):
        return matrix
    variances, portfolios = np.linalg.eigh(matrix)
    if variances[0] >= -ROUNDING * min(len(names) - 1, NOISE_NORM * math.sqrt(len(names))):
        loadings = root(matrix)
        return _tidied(loadings @ loadings.T)
    sizes = np.abs(portfolios[:, 0])
    culprits = [name for name, size in zip(names, sizes, strict=True) if size > sizes.max() / 3]
    raise ValueError(
        f"The correlation is not positive semi-definite: its least eigenvalue is {variances[0]:.3g}. "
        f"Those among {culprits} cannot all hold together."
    )


def _tidied(matrix: Floats) -> Floats:
    return np.where(np.eye(len(matrix), dtype=bool), 1.0, (matrix + matrix.T) / 2).clip(-1.0, 1.0)


def _as_matrix(correlation: Any, names: list[Hashable]) -> Floats:
    count = len(names)
    if is_number(correlation):
        if not abs(correlation) <= 1:
            raise ValueError(f"correlation must be from -1 to 1, such as 0.7 for 70%, not {correlation!r}.")
        return np.where(np.eye(count, dtype=bool), 1.0, float(correlation))
    if isinstance(correlation, pd.DataFrame):
        correlation = _by_name(correlation, names)
    try:
        matrix = np.array(correlation, float)
    except (TypeError, ValueError):
        matrix = np.empty(())
    if not matrix.ndim:
        raise ValueError(
            f"correlation must be a number, or a matrix or a DataFrame of them, not {correlation!r}."
        )
    if matrix.shape != (count, count):
        raise ValueError(f"correlation has the shape {matrix.shape}, but there are {count} underlyings.")
    return matrix


def _by_name(table: pd.DataFrame, names: list[Hashable]) -> pd.DataFrame:
    """It may hold other names too. Rows without labels are in the order of the columns."""
    if table.index.equals(pd.RangeIndex(table.shape[1])):
        table = table.set_axis(table.columns)
    sides: dict[str, list[Hashable]] = {"column": list(table.columns), "row": list(table.index)}
    for side, labels in sides.items():
        for name in names:
            if labels.count(name) != 1:
                count = "more than one" if name in labels else "no"
                raise ValueError(f"correlation has {count} {side} {name!r}. Its {side}s are {labels}.")
    return table.loc[names, names]


def is_possible(matrix: Floats) -> bool:
    return bool(np.linalg.eigvalsh(matrix)[0] > -SINGULAR)


def raised(matrix: Floats, move: float) -> Floats:
    """With the move added to every pair."""
    return matrix + move * (1 - np.eye(len(matrix)))


def components(matrix: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues from the largest, which gets the best Sobol points, and their vectors as columns."""
    variances, vectors = np.linalg.eigh(matrix)
    return np.maximum(variances[::-1], 0.0), np.ascontiguousarray(vectors[:, ::-1])


def root(matrix: Floats) -> Floats:
    """R with R Rᵀ the matrix, once any negative eigenvalue is 0. It is continuous in the matrix."""
    variances, vectors = components(matrix)
    symmetric = vectors * np.sqrt(variances) @ vectors.T
    return symmetric / np.linalg.norm(symmetric, axis=1, keepdims=True)
