"""L-BFGS's directions, for chains whose own Hessian would need the covariance of thousands of states."""

from collections.abc import Iterator

from mmotvol._base.typing import Floats
from mmotvol.transport.descent import Direction, backtracking
from mmotvol.transport.newton.directions import Hessian
from mmotvol.transport.problem import Point

MAX_TRIALS = 8
"""Of a line search. Each costs a pass, and a step below a thousandth of the first would gain nothing."""


class Lbfgs:
    """Implements ``Method``. Until it knows better, it takes this ``share`` of the preconditioner's step.

    It forgets nothing, since a pass costs far more than all its pairs.
    """

    def __init__(self, preconditioner: Hessian, share: float = 1.0) -> None:
        self.preconditioner = preconditioner
        self.share = share
        self.pairs: list[tuple[Floats, Floats]] = []
        self.last: tuple[Floats, Floats] | None = None

    def learn(self, duals: Floats, gradient: Floats) -> None:
        """Take the curvature along the way from the last duals to these."""
        if self.last is not None:
            last_duals, last_gradient = self.last
            moved = duals - last_duals
            change = gradient - last_gradient
            if moved @ change > 0:
                self.pairs.append((moved, change))
        self.last = (duals, gradient)

    def directions(self, point: Point) -> Iterator[Direction]:
        self.learn(point.duals, point.gradient)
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
