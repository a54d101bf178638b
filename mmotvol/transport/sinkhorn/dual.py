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

LARGEST_DUALS = 1e100
"""Duals or conjugates past this are refused, while their squares are still far from overflow."""
ROUNDING = 1e-13
"""J's error over the size of its terms: some 500 roundings, as it gathers those of every step."""
LEAST_COOLING = 0.99
"""A temperature must fall below this share of itself to be worth a new sweep: even steps differ a little."""


class Point(NamedTuple):
    """Duals with their down pass: J, the size of its rounding, every step's solution and the first law."""

    duals: Floats
    objective: float
    rounding: float
    tilts: list[Tilt]
    log_start: Floats


class Dual:
    """One move a step, and blocks in order of time whose duals are laid end to end.

    ``duals[parts[block]]`` are a block's own. The chain starts from ``initial``, unless a block at
    time 0 frees it, at the cost h_0 KL(law | initial).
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
        self.initial = initial
        self.log_initial = np.log(initial, out=np.full(len(initial), NEVER), where=initial > 0)
        self.size = 0
        self.parts: dict[Block, slice] = {}
        self.blocks_at: dict[int, list[Block]] = {}
        for block in blocks:
            self.parts[block] = slice(self.size, self.size + block.size)
            self.size += block.size
            self.blocks_at.setdefault(block.index, []).append(block)
        self.temperatures = {k: float(self._steps_before(k).mean()) for k in self.blocks_at}

    def down(self, duals: Floats, guesses: Sequence[Floats | None] | None = None) -> Point | None:
        """Solve every φ_m from the last step to the first; None for duals outside the conjugates' domain."""
        duals = duals.copy()
        conjugates = np.zeros(len(self.parts))
        with np.errstate(all="ignore"):
            for number, (block, part) in enumerate(self.parts.items()):
                duals[part] = block.admit(duals[part])
                conjugates[number] = block.conjugate(duals[part])
        if not np.abs(conjugates).sum() + np.abs(duals).sum() < LARGEST_DUALS:
            return None

        values = self.kernels.zeros(len(self.lattice.steps[-1].target))
        tilts = []
        for k in reversed(range(len(self.moves))):
            values = self._add_potentials(values, k + 1, duals)
            tilt = self.moves[k].down(values, guesses[k] if guesses else None)
            tilts.append(tilt)
            values = tilt.values
        first_values = self.kernels.to_numpy(self._add_potentials(values, 0, duals))
        value, log_start = self._start(first_values)

        horizon = self.lattice.times[-1] - self.lattice.times[0]
        size_of_terms = horizon + np.exp(log_start) @ np.abs(first_values) + np.abs(conjugates).sum()
        return Point(
            duals=duals,
            objective=value + float(conjugates.sum()),
            rounding=ROUNDING * float(size_of_terms),
            tilts=tilts[::-1],
            log_start=log_start,
        )

    def log_marginals(self, point: Point) -> list[Array]:
        """The up pass with nothing changed: the log of the chain's law at every time, on the device."""
        laws = [self.kernels.asarray(point.log_start)]
        for move, tilt in zip(self.moves, point.tilts, strict=True):
            laws.append(move.up(tilt, laws[-1]))
        return laws

    def masses(self, log_law: Array) -> Floats:
        """One of the ``log_marginals`` as masses, off the device."""
        return np.exp(self.kernels.to_numpy(log_law))

    def transitions(self, point: Point) -> tuple[Floats, ...]:
        """The chain's band (n_k, width_k) at each step."""
        return tuple(move.probabilities(tilt) for move, tilt in zip(self.moves, point.tilts, strict=True))

    def residual(self, point: Point, log_marginals: Sequence[Array]) -> Floats:
        """The gradient of J."""
        residual = np.empty(self.size)
        for block, part in self.parts.items():
            residual[part] = block.residual(point.duals[part], self.masses(log_marginals[block.index]))
        return residual

    def sweep(self, point: Point, log_marginals: Sequence[Array]) -> Floats:
        """The up pass that solves each block in turn, against the law that the earlier ones have left."""
        duals = point.duals.copy()
        first = min(self.blocks_at)
        last = max(self.blocks_at)
        log_law = log_marginals[first]
        for k in range(first, last + 1):
            if k > first:
                log_law = self.moves[k - 1].up(point.tilts[k - 1], log_law)
            for block in self.blocks_at.get(k, ()):
                part = self.parts[block]
                temperature = self.temperatures[k]
                log_mass = self.kernels.to_numpy(log_law)
                mass_before = self.masses(log_marginals[k])
                duals[part], change = block.solve(point.duals[part], log_mass, mass_before, temperature)
                log_mass = log_mass + change / temperature
                log_law = self.kernels.asarray(log_mass - log_sum_exp(log_mass))
        return duals

    def cool(self) -> bool:
        """Halve the temperatures to make the sweep more cautious; False if they can fall no further.

        A block's temperature starts as the mean of the steps that lead to it. At the shortest of them
        the block minimises an upper bound of J, so with even steps a sweep always descends.
        """
        before = self.temperatures
        self.temperatures = {k: max(before[k] / 2, float(self._steps_before(k).min())) for k in before}
        return any(self.temperatures[k] < LEAST_COOLING * before[k] for k in before)

    def _steps_before(self, index: int) -> Floats:
        """The lengths of the steps that lead to a time. Time 0 has none, and takes the first."""
        return np.diff(self.lattice.times[: max(index, 1) + 1])

    def _add_potentials(self, values: Array, index: int, duals: Floats) -> Array:
        for block in self.blocks_at.get(index, ()):
            values = values + self.kernels.asarray(block.potential(duals[self.parts[block]]))
        return values

    def _start(self, first_values: Floats) -> tuple[float, Floats]:
        """J's term in V_0, and the log of the first law."""
        if 0 not in self.blocks_at:
            return float(self.initial @ first_values), self.log_initial
        h = self.lattice.steps[0].duration
        logits = self.log_initial + first_values / h
        log_sum = log_sum_exp(logits)
        return h * log_sum, logits - log_sum
