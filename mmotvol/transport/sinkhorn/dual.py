"""The dual of the general problem, and the down and up passes of Algorithm 1 on it.

With values V_k that gather the paper's ψᵈ_k and the potentials of time k, the down pass is

    V_k(x) = U_k(x) + h_k min_φ { log Σ_y p(x, y) exp[(V_{k+1}(y) + φ·B(x, y)) / h_k] + F*(-φ) },

where U_k is the potential of the blocks at time k. The objective J = E V_0 + Σ conjugates is convex
in the blocks' duals, and minus its minimum is the value of the problem.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Kernels
from mmotvol.kernels.interface import Array
from mmotvol.kernels.moments import NEVER
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.martingale import Tilt
from mmotvol.transport.sinkhorn.blocks import Block, log_sum_exp
from mmotvol.transport.sinkhorn.moves import Move


class Point(NamedTuple):
    """Duals with their down pass: J, the size of its rounding, every step's solution and the first law."""

    duals: Floats
    objective: float
    rounding: float
    tilts: list[Tilt]
    log_start: Floats


class Dual:
    """One move a step, and blocks in order of time whose duals are laid end to end.

    The chain starts from ``initial``. A block at time 0 frees it, at the cost h_0 KL(law | initial).
    """

    def __init__(
        self,
        lattice: Lattice,
        kernels: Kernels,
        initial: Floats,
        moves: Sequence[Move],
        blocks: Sequence[Block],
    ) -> None:
        self.lattice = lattice
        self.kernels = kernels
        self.moves = moves
        self.blocks = blocks
        self.initial = initial
        self.log_initial = np.log(initial, out=np.full(len(initial), NEVER), where=initial > 0)
        ends = np.cumsum([0, *(block.size for block in blocks)]).tolist()
        self.size = ends[-1]
        self.parts = list(map(slice, ends, ends[1:]))
        self.at: dict[int, list[tuple[Block, slice]]] = {}
        for block, part in zip(blocks, self.parts, strict=True):
            self.at.setdefault(block.index, []).append((block, part))
        self.leading = {k: np.diff(lattice.times[: max(k, 1) + 1]) for k in self.at}
        self.temperatures = {k: float(durations.mean()) for k, durations in self.leading.items()}

    def down(self, duals: Floats, guesses: Sequence[Floats | None] | None = None) -> Point | None:
        """Solve every φ_m from the last step to the first; None for duals outside the conjugates' domain."""
        duals = duals.copy()
        costs = np.zeros(len(self.blocks))
        with np.errstate(all="ignore"):
            for number, (block, part) in enumerate(zip(self.blocks, self.parts, strict=True)):
                duals[part] = block.admit(duals[part])
                costs[number] = block.conjugate(duals[part])
        if not np.abs(costs).sum() + np.abs(duals).sum() < 1e100:
            return None
        values = self.kernels.zeros(len(self.lattice.steps[-1].target))
        tilts = []
        for k in reversed(range(len(self.moves))):
            tilts.append(self.moves[k].down(self._add(values, k + 1, duals), guesses[k] if guesses else None))
            values = tilts[-1].values
        first = self.kernels.to_numpy(self._add(values, 0, duals))
        if 0 in self.at:
            h = self.lattice.steps[0].duration
            logits = self.log_initial + first / h
            value = h * log_sum_exp(logits)
            log_start = logits - log_sum_exp(logits)
        else:
            value = float(self.initial @ first)
            log_start = self.log_initial
        size = self.lattice.times[-1] - self.lattice.times[0] + np.exp(log_start) @ np.abs(first)
        rounding = 1e-13 * float(size + np.abs(costs).sum())
        return Point(duals, value + float(costs.sum()), rounding, tilts[::-1], log_start)

    def log_marginals(self, point: Point) -> list[Array]:
        """The up pass with nothing changed: the log of the chain's law at every time, on the device."""
        laws = [self.kernels.asarray(point.log_start)]
        for move, tilt in zip(self.moves, point.tilts, strict=True):
            laws.append(move.up(tilt, laws[-1]))
        return laws

    def residual(self, point: Point, log_marginals: Sequence[Array]) -> Floats:
        """The gradient of J."""
        residual = np.empty(self.size)
        for block, part in zip(self.blocks, self.parts, strict=True):
            mass = np.exp(self.kernels.to_numpy(log_marginals[block.index]))
            residual[part] = block.residual(point.duals[part], mass)
        return residual

    def sweep(self, point: Point, log_marginals: Sequence[Array]) -> Floats:
        """The up pass that solves each block in turn, against the law that the earlier ones have left."""
        duals = point.duals.copy()
        first = min(self.at)
        law = log_marginals[first]
        for k in range(first, max(self.at) + 1):
            if k > first:
                law = self.moves[k - 1].up(point.tilts[k - 1], law)
            for block, part in self.at.get(k, ()):
                log_mass = self.kernels.to_numpy(law)
                before = np.exp(self.kernels.to_numpy(log_marginals[k]))
                duals[part], change = block.solve(point.duals[part], log_mass, before, self.temperatures[k])
                log_mass = log_mass + change / self.temperatures[k]
                law = self.kernels.asarray(log_mass - log_sum_exp(log_mass))
        return duals

    def cool(self) -> bool:
        """Make the sweep more cautious, after it has overshot; False if it cannot be.

        A block's temperature starts as the mean of the steps that lead to it. At the shortest of them
        the block minimises an upper bound of J, so with even steps a sweep always descends.
        """
        before = self.temperatures
        self.temperatures = {k: max(before[k] / 2, float(self.leading[k].min())) for k in before}
        return any(self.temperatures[k] < 0.99 * before[k] for k in before)

    def _add(self, values: Array, index: int, duals: Floats) -> Array:
        for block, part in self.at.get(index, ()):
            values = values + self.kernels.asarray(block.potential(duals[part]))
        return values
