"""L-BFGS's directions, for chains whose own Hessian would need the covariance of thousands of states."""

from collections.abc import Iterable, Iterator

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.transport.descent import Direction, backtracking
from mmotvol.transport.newton.directions import Hessian
from mmotvol.transport.problem import Point

MAX_TRIALS = 8
"""Of a line search. Each costs a pass, and a step below a thousandth of the first would gain nothing."""


class Lbfgs:
    """Implements ``Method``. Until it knows better, it takes this ``share`` of the preconditioner's step.

    It forgets nothing, since a pass costs far more than all its ``pairs``: each step, with the change of the
    gradient along it. It may start from those of a like problem.
    """

    def __init__(self, preconditioner: Hessian, share: float = 1.0, pairs: Iterable[Floats] = ()) -> None:
        self.preconditioner = preconditioner
        self.share = share
        self.pairs = list(pairs)
        self.last: tuple[Floats, Floats] | None = None

    def directions(self, point: Point) -> Iterator[Direction]:
        if self.last is not None:
            last_duals, last_gradient = self.last
            moved = point.duals - last_duals
            change = point.gradient - last_gradient
            if moved @ change > 0:
                self.pairs.append(np.array([moved, change]))
        self.last = (point.duals, point.gradient)
        yield Direction(point.duals, -self._solve(point.gradient), backtracking(MAX_TRIALS))

    def _solve(self, gradient: Floats) -> Floats:
        """The two-loop recursion."""
        rest = gradient
        weights = []
        for moved, change in reversed(self.pairs):
            weights.append(moved @ rest / (moved @ change))
            rest = rest - weights[-1] * change
        step = self.share * self.preconditioner.solve(rest)
        for (moved, change), weight in zip(self.pairs, reversed(weights), strict=True):
            step = step + (weight - change @ step / (moved @ change)) * moved
        return step
