"""Sinkhorn's directions. One iteration of the paper's Algorithm 1 is:

    down, from the last step to the first:  SolveDriftVol, UpdatePsiDown    Problem.down, by each Move
    up, from the first time to the last:    UpdatePsiUp                     Tilt.push_log
        and where a time has them:          SolveMarginal, SolvePrices      each Block.solve

The down pass has made the point that a sweep starts from, so the sweep is the way up.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.transport.descent import Direction
from mmotvol.transport.marginals import log_sum_exp
from mmotvol.transport.problem import Point, Problem
from mmotvol.transport.sinkhorn.anderson import MEMORY, Anderson
from mmotvol.transport.sinkhorn.prices import Forward, PriceBlock

MAX_SWEEPS = 2_000
"""Over ten times what the paper's experiment takes, so that a solve which needs more has likely stalled."""
ANDERSON_SHARES = (1.0, 0.3, 0.1)
"""Of the way from the plain sweep to Anderson's guess. Each costs a down pass, so only a few are tried."""
SHORTENED_SHARES = 0.3 ** np.arange(1, 12)
"""Of a plain sweep that overshoots. They go down to about a millionth, since the solve ends if all fail."""
LEAST_COOLING = 0.99
"""A temperature must fall below this share of itself to be worth a new sweep: even steps differ a little."""


class Block(Protocol):
    """The duals of one time's prices, or of its marginal."""

    def solve(
        self, duals: Floats, log_mass: Floats, mass_before: Floats, temperature: float
    ) -> tuple[Floats, Floats]:
        """The best duals with all others held, and the change of the payoff that they add up to.

        ``log_mass`` is the law under the present duals, and ``mass_before`` the law as the sweep began.
        A change of the payoff tilts the law by exp(change / ``temperature``).
        """


class Sinkhorn:
    """Implements ``Method``. ``forward`` is one of the problem's martingales, and ``memory`` Anderson's."""

    def __init__(self, problem: Problem, forward: Forward | None = None, memory: int = MEMORY) -> None:
        self.problem = problem
        self.anderson = Anderson(memory)
        self.blocks: dict[int, list[tuple[Block, slice]]] = {}
        for k, marginal in problem.marginals.items():
            self.blocks[k] = [(marginal, problem.parts[k])]
        for k, rows in problem.rows.items():
            self.blocks.setdefault(k, []).append((PriceBlock(problem, k, forward), rows))
        self.temperatures = {k: float(np.mean(self._steps_before(k))) for k in self.blocks}

    def directions(self, point: Point) -> Iterator[Direction]:
        """Anderson's guess, the plain sweep, cooler sweeps, and at last shorter ones."""
        swept = self.sweep(point)
        guess = self.anderson.propose(point.duals, point.gradient, swept)
        if guess is not None:
            yield Direction(swept, guess - swept, ANDERSON_SHARES)
        self.anderson.forget()
        yield Direction(point.duals, swept - point.duals)
        while self._cool():
            self.anderson.reset()
            swept = self.sweep(point)
            yield Direction(point.duals, swept - point.duals)
        yield Direction(point.duals, swept - point.duals, SHORTENED_SHARES)

    def sweep(self, point: Point) -> Floats:
        """The duals after each block is solved in turn, against the law that the earlier ones have left."""
        kernels = self.problem.kernels
        duals = point.duals.copy()
        log_law = kernels.asarray(point.log_start)
        for k in range(max(self.blocks) + 1):
            if k:
                log_law = point.tilts[k - 1].push_log(log_law)
            for block, part in self.blocks.get(k, ()):
                temperature = self.temperatures[k]
                log_mass = kernels.to_numpy(log_law)
                duals[part], change = block.solve(point.duals[part], log_mass, point.mass(k), temperature)
                log_mass = log_mass + change / temperature
                log_law = kernels.asarray(log_mass - log_sum_exp(log_mass))
        return duals

    def _cool(self) -> bool:
        """Halve the temperatures to make the sweep more cautious; False if they can fall no further.

        A block's temperature starts as the mean of the steps that lead to it. At the shortest of them
        the block minimises an upper bound of J, so with even steps a sweep always descends.
        """
        before = self.temperatures
        self.temperatures = {k: max(before[k] / 2, min(self._steps_before(k))) for k in before}
        return any(self.temperatures[k] < LEAST_COOLING * before[k] for k in before)

    def _steps_before(self, k: int) -> Sequence[float]:
        """The lengths of the steps that lead to time k. Time 0 has none, and takes the first."""
        return self.problem.durations[: max(k, 1)]
