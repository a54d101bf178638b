"""L-BFGS's directions, for chains whose own Hessian would need the covariance of thousands of states."""

from collections.abc import Iterator

from mmotvol._base.typing import Floats
from mmotvol.transport.descent import BACKTRACK, Direction, backtracking
from mmotvol.transport.newton import directions as newton
from mmotvol.transport.newton.direct import DirectHessian
from mmotvol.transport.problem import Point

MAX_TRIALS = 8
"""Of a line search. Each costs a pass, and a step below a thousandth of the first would gain nothing."""
STEPS_A_HESSIAN = 3
"""One costs about five passes. With more steps between them, more trials fail than that saves."""


class Lbfgs:
    """Implements ``Method``. Until it knows better, it takes this ``share`` of the preconditioner's step.

    It forgets nothing, since a pass costs far more than all its pairs.
    """

    def __init__(self, preconditioner: newton.Hessian, share: float = 1.0) -> None:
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


class RenewedLbfgs:
    """Implements ``Method``: L-BFGS on the exact Hessian of few prices, which is found again every few steps.

    Far from the optimum, rare moves make most of a step too long. So a search starts from the length that
    last served, one backtrack longer.
    """

    def __init__(self) -> None:
        self.lbfgs: Lbfgs | None = None
        self.n_steps = 0
        self.length = 1.0

    def directions(self, point: Point) -> Iterator[Direction]:
        if self.lbfgs is not None and self.n_steps < STEPS_A_HESSIAN:
            yield self._direction(self.lbfgs, point, MAX_TRIALS)
        self.lbfgs = Lbfgs(
            DirectHessian(point.problem, point.tilts, point.up.marginals, newton.damping_at(point))
        )
        self.n_steps = 0
        yield self._direction(self.lbfgs, point, newton.MAX_TRIALS)

    def _direction(self, lbfgs: Lbfgs, point: Point, n_trials: int) -> Direction:
        self.n_steps += 1
        return next(lbfgs.directions(point))._replace(lengths=self._lengths(n_trials))

    def _lengths(self, n_trials: int) -> Iterator[float]:
        for length in min(self.length / BACKTRACK, 1.0) * backtracking(n_trials):
            self.length = length
            yield length
