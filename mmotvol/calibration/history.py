"""The record of a fit's iterations."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats


class HistoryRow(NamedTuple):
    """One iteration of the transport solver, counted from 1 in its refinement, whose number is ``level``."""

    level: int
    n_steps: int
    iteration: int
    price_error: float
    martingale_error: float
    iterate_error: float


HISTORY_COLUMNS = list(HistoryRow._fields)


class History:
    """The ``rows`` so far, and the number of the current ``refinement``. Each new row goes to ``show``."""

    def __init__(self, show: Callable[[HistoryRow], None] | None = None) -> None:
        self.show = show
        self.rows: list[HistoryRow] = []
        self.refinement = 0

    def add(self, n_steps: int, errors: Sequence[float]) -> None:
        """Iterations are counted through all the solves of a refinement."""
        iteration = 1 + sum(row.level == self.refinement for row in self.rows)
        self.rows.append(HistoryRow(self.refinement, n_steps, iteration, *errors))
        if self.show is not None:
            self.show(self.rows[-1])

    def as_array(self) -> Floats:
        return np.array(self.rows, float).reshape(-1, len(HISTORY_COLUMNS))
