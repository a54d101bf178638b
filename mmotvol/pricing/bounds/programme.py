"""The linear programme of the cheapest portfolio. HiGHS solves its dual, for the dearest model.

The unknowns are polygons, with a row for each corner. A requirement on them is a column, whose value in the
solution is the probability that the dearest model gives to that case. Columns can be added between solves.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mmotvol._base.typing import Floats, Ints
from mmotvol.pricing.bounds.polygons import HIGHEST
from mmotvol.pricing.bounds.quotes import Offers

LARGEST_VALUE = 1e5
"""The bound on an unknown's value / (1 + level), in scales, which keeps the first programmes finite."""
VIOLATION = 1e-6
"""A requirement that is broken by less than this many scales is not worth another solve."""
SMALLEST_QUANTITY = 1e-6
"""A quantity below this many scales is the solver's rounding."""
SIMPLEX = {"solver": "simplex", "simplex_strategy": 4, "simplex_scale_strategy": 0, "presolve": "off"}
"""The primal simplex, whose basis stays feasible as columns are added. The rows are scaled already, and
HiGHS's own scaling makes a solve four times as slow. Its presolve can call exact quotes infeasible."""
INTERIOR_POINT = {"solver": "ipm", "simplex_strategy": 1, "simplex_scale_strategy": 1, "presolve": "on"}
"""The interior-point method, with scaling and presolve. Each method stands in if the other fails."""
MOST_SIMPLEX_ROWS = 1500
"""A first solve with more rows is quicker by the interior-point method."""
STEPS_A_ROW = 50
"""The simplex's limit of iterations for each row. It seldom needs half of that."""


class Unknown(NamedTuple):
    """A polygon from level 0 to the highest. Each row holds its value over 1 + level, which is of order 1."""

    first_row: int
    levels: Floats


Term = tuple[Unknown, Floats, Floats | float]
"""An unknown, the levels at which it is read, and the weights of those readings."""


class Programme:
    """``options`` holds, for each date of the ``offers``, what the portfolio pays then, as an unknown."""

    def __init__(self, offers: list[Offers], fee: float) -> None:
        import highspy  # Only now, so that a clash with another package's copy of HiGHS cannot stop a fit.

        self.offers = offers
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("threads", 1)  # Both of its methods are serial.
        self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        self._duals = np.empty(0)
        self._price_columns: list[Ints] = []
        self.options = [self._add_options(offered, fee) for offered in offers]
        self.has_failed = False
        no_calls: list[Floats] = [np.zeros(len(offered.strikes)) for offered in offers]
        self._result = (no_calls, -np.inf)

    def add_unknown(self, levels: Floats, is_bought: bool = False) -> Unknown:
        """A polygon with corners at these levels. One that is bought costs its value at level 1."""
        unknown = Unknown(self._highs.getNumRow(), np.r_[0.0, levels, HIGHEST])
        size = len(unknown.levels)
        cost = np.zeros(size)
        if is_bought:
            corners, weights = _read(unknown.levels, np.ones(1))
            cost[corners] = weights
        no_entries = np.empty(0, np.int32)
        self._highs.addRows(size, cost, cost, 0, no_entries, no_entries, np.empty(0))
        return unknown

    def require(self, terms: Sequence[Term], least: Floats) -> int:
        """Hold the sum of the terms to at least these values. Returns how many requirements were added.

        After a solve, those that its portfolio meets already are left out.
        """
        rows = []
        entries = []
        for unknown, levels, weights in terms:
            corners, shares = _read(unknown.levels, levels)
            rows.append(unknown.first_row + corners)
            entries.append(weights * shares)
        values = np.vstack(entries)
        sizes = np.abs(values).max(0)
        columns = np.broadcast_to(np.arange(len(least)), values.shape)
        shape = (self._highs.getNumRow(), len(least))
        places = (np.vstack(rows).ravel(), columns.ravel())
        matrix = sparse.csc_array(((values / sizes).ravel(), places), shape)
        least = least / sizes
        is_wanted = least > -LARGEST_VALUE * len(values)  # Any portfolio meets the others.
        if len(self._duals):
            is_wanted &= least - matrix.T @ self._duals > VIOLATION
        return len(self._add_columns(matrix[:, is_wanted], least[is_wanted]))

    def require_concave(self, unknown: Unknown) -> None:
        """Require an unknown to be concave. In the dual, mass can then spread from a corner to both sides."""
        butterflies = _butterflies(unknown)
        self._add_columns(-butterflies, np.zeros(butterflies.shape[1]))

    def require_finite(self) -> None:
        """Hold every unknown within ``LARGEST_VALUE``, as the first requirements alone may not bound it."""
        count = self._highs.getNumRow()
        identity = sparse.eye_array(count)
        self._add_columns(sparse.hstack([identity, -identity]), np.full(2 * count, -LARGEST_VALUE))

    def solve(self) -> tuple[list[Floats], float]:
        """The portfolio's quantity of each offered call, and the dearest model's price.

        If HiGHS fails, they are those of the last solve, or at first no calls and minus infinity.
        """
        if len(self._duals):
            attempts = (SIMPLEX, SIMPLEX)  # From the last basis, and then afresh.
        elif self._highs.getNumRow() > MOST_SIMPLEX_ROWS:
            attempts = (INTERIOR_POINT, SIMPLEX)
        else:
            attempts = (SIMPLEX, INTERIOR_POINT)
        if any(map(self._run, attempts)):
            solution = self._highs.getSolution()
            self._duals = np.array(solution.row_dual)
            reduced_costs = np.array(solution.col_dual)
            reduced_costs[np.abs(reduced_costs) < SMALLEST_QUANTITY] = 0.0
            quantities = [reduced_costs[columns] for columns in self._price_columns]
            self._result = (quantities, self._highs.getObjectiveValue())
        else:
            self.has_failed = True
        return self._result

    def _run(self, settings: dict[str, Any]) -> bool:
        limit = {"simplex_iteration_limit": STEPS_A_ROW * self._highs.getNumRow()}
        for name, value in (settings | limit).items():
            self._highs.setOptionValue(name, value)
        # HiGHS keeps a scheduler for each thread that has called it, and then refuses any other count of
        # threads. So it gets a thread that ends, and the caller's own use of HiGHS is left as it was.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(self._highs.run).result()
        is_solved = self._highs.getModelStatus() == self._optimal
        if not is_solved:
            self._highs.clearSolver()
        return is_solved

    def _add_options(self, offered: Offers, fee: float) -> Unknown:
        """The model's time value at each strike is a column, between the bid and the ask."""
        unknown = self.add_unknown(offered.strikes, is_bought=True)
        intrinsic = np.maximum(1 - offered.strikes, 0.0)
        limits = (offered.bid - intrinsic - fee, offered.ask - intrinsic + fee)
        columns = self._add_columns(-_butterflies(unknown), np.zeros(len(intrinsic)), limits)
        self._price_columns.append(columns)
        return unknown

    def _add_columns(
        self, matrix: sparse.sparray, rewards: Floats, limits: tuple[Floats, Floats] | None = None
    ) -> Ints:
        count = len(rewards)
        lower, upper = np.array(limits or (np.zeros(count), np.full(count, np.inf)), float)
        first = self._highs.getNumCol()
        columns = sparse.csc_array(matrix)
        entries = (columns.nnz, columns.indptr[:-1], columns.indices, columns.data)
        self._highs.addCols(count, rewards.astype(float), lower, upper, *entries)
        return np.arange(first, first + count)


def _read(corners: Floats, levels: Floats) -> tuple[Ints, Floats]:
    """The two corners (2, n) around each level, and the weights of their rows."""
    left = np.searchsorted(corners[1:-1], levels, side="right")
    around = np.stack([left, left + 1])
    shares = np.abs(corners[around[::-1]] - levels) / np.diff(corners)[left]
    return around, shares * (1 + corners[around])


def _butterflies(unknown: Unknown) -> sparse.sparray:
    """A column for each inner corner, which reads the polygon's change of slope there."""
    inverse = 1 / np.diff(unknown.levels)
    corners = np.arange(len(inverse) - 1)[:, None] + np.arange(3)
    entries = np.c_[inverse[:-1], -inverse[:-1] - inverse[1:], inverse[1:]] * (1 + unknown.levels[corners])
    starts = 3 * np.arange(len(inverse))
    shape = (unknown.first_row + len(unknown.levels), len(corners))
    return sparse.csc_array((entries.ravel(), unknown.first_row + corners.ravel(), starts), shape)
