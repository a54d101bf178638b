"""The loops of ``balanced`` as a move."""

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.threads import split_rows
from mmotvol.kernels.conditions import BalancedRows
from mmotvol.kernels.cpu import balanced
from mmotvol.kernels.cpu.regression import GROUP, in_whole_groups

SHARED_ROWS = 200
"""In a thread's part. Fewer would not repay the call."""
LEAST_HEDGED_MASS = 1e-10
"""The Hessian leaves out the hedges of lighter rows, to save their products. It stays positive definite."""
GRAM_PARTS = 2
"""Of the product that is most of a Hessian's work. Each costs a matrix to write and to add."""


class CpuBalancedMove:
    """Implements ``Move``, at a temperature of 1."""

    def __init__(self, rows: BalancedRows) -> None:
        self.rows = rows
        self.columns = rows.columns.reshape(-1)
        n_rows, self.n_conditions, _ = rows.conditions.shape
        self.conditions = rows.conditions.reshape(n_rows, -1)
        self.softness = np.zeros(balanced.MOST_CONDITIONS)
        self.softness[: self.n_conditions] = rows.softness

    def down(self, values: Floats, guess: Floats | None = None) -> "CpuBalancedTilt":
        log_reference = self.rows.log_reference
        n_rows, width = log_reference.shape
        band = np.empty((n_rows, width))
        earlier = np.empty(n_rows)
        hedges = np.empty((n_rows, balanced.MOST_CONDITIONS))
        corrections = np.zeros(hedges.shape) if guess is None else guess.copy()
        terms = (self.columns, log_reference, self.conditions, self.softness, values)

        def solve(part: slice) -> None:
            scratch = balanced.row_scratch(width)
            balanced.balance(*terms, part.start, part.stop, scratch, band, earlier, hedges, corrections)

        split_rows(solve, n_rows, SHARED_ROWS)
        return CpuBalancedTilt(self, band, earlier, hedges[:, : self.n_conditions], corrections)


class CpuBalancedTilt:
    """Implements as much of ``Tilt`` as a problem of prices and its ``DirectHessian`` need."""

    def __init__(
        self, move: CpuBalancedMove, band: Floats, values: Floats, hedges: Floats, guess: Floats
    ) -> None:
        self.move = move
        self.band = band
        self.values = values
        self.hedges = hedges
        self.guess = guess

    def push(self, mass: Floats) -> Floats:
        out = np.zeros(self.move.rows.n_targets)
        balanced.push(self.move.columns, self.band, mass, out)
        return out

    def probabilities(self) -> Floats:
        return self.band

    def regress(self, values: Floats, mass: Floats) -> tuple[Floats, Floats]:
        move = self.move
        n_rows, width = self.band.shape
        count = values.shape[1]
        whole = values if count >= GROUP else in_whole_groups(values)
        slots = move.n_conditions * np.append(0, np.cumsum(mass > LEAST_HEDGED_MASS))
        means = np.empty((n_rows, whole.shape[1]))
        hedged = np.empty((slots[-1], whole.shape[1]))
        terms = (move.columns, self.band, move.conditions, move.softness, whole, mass, slots)

        def regress(part: slice) -> None:
            balanced.regress(*terms, part.start, part.stop, balanced.row_scratch(width), means, hedged)

        split_rows(regress, n_rows, SHARED_ROWS)
        return means[:, :count], _gram(hedged)[:count, :count]


def _gram(matrix: Floats) -> Floats:
    """matrixᵀ matrix. Its parts are summed in their order, so that it does not depend on the threads."""
    parts = np.array_split(matrix, GRAM_PARTS)
    products = np.empty((GRAM_PARTS, matrix.shape[1], matrix.shape[1]))

    def multiply(some: slice) -> None:
        for part, product in zip(parts[some], products[some], strict=True):
            np.matmul(part.T, part, out=product)

    split_rows(multiply, GRAM_PARTS, fewest=1)
    return products.sum(0)
