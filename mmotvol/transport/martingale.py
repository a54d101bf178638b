"""The calibration problem, and the martingale step that both solvers are built on."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from mmotvol._base.typing import Floats
from mmotvol.kernels import Kernels, Step
from mmotvol.kernels.interface import Array
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.penalties import PricePenalty


@dataclass(frozen=True)
class MartingaleProblem:
    """Minimise Σ_k h_k (KL_k + c E[b_k²]) + penalty(E[G] - targets) over chains that start at one node.

    KL_k is step k's expected entropy against the reference, b_k = E[exp(Δx) - 1 | x] / h_k and c the
    ``martingale_penalty``. ``payoffs`` maps a time's index, in rising order, to G (m_k, n_k); ``targets``
    and ``precision`` (M) follow that order. A solve ends once every price is within its ``precision``
    of the optimality condition. ``strikes`` tells that the payoffs are options out of the money, at these
    rising levels of exp(x).
    """

    lattice: Lattice
    payoffs: Mapping[int, Floats]
    targets: Floats
    penalty: PricePenalty
    precision: Floats
    martingale_penalty: float = math.inf
    strikes: Floats | None = None

    @property
    def rows(self) -> dict[int, slice]:
        """Where each time's prices lie among the M."""
        rows = {}
        first = 0
        for k, payoffs in self.payoffs.items():
            rows[k] = slice(first, first + len(payoffs))
            first += len(payoffs)
        return rows


class Progress(NamedTuple):
    """One iteration: root-mean-square price error, L² norm of the drift b, relative change of the duals."""

    price_error: float
    martingale_error: float
    iterate_error: float


@dataclass(frozen=True)
class Solution:
    """``transitions`` are bands (n_k, width_k) on the problem's lattice, and ``prices`` is E[G] (M)."""

    multipliers: Floats
    prices: Floats
    transitions: tuple[Floats, ...]
    marginals: tuple[Floats, ...]
    converged: bool
    history: tuple[Progress, ...]


class Tilt(NamedTuple):
    """A solved step: the ``values`` V on its source nodes, its ``potentials`` φ_m, and the move's own state.

    A ``MartingaleMove`` has no ``potentials``: its state is a ``Transition``, whose hedge is φ_m / h.
    """

    values: Array
    potentials: Any
    state: Any


class MartingaleMove:
    """The cost ``weight`` * b² on b = E[exp(Δx) - 1 | x] / h, which the back ends solve themselves.

    It implements Sinkhorn's ``Move``. ``softness`` is the expected return that a row gives up per unit
    of its hedge: 0 for an exact martingale.
    """

    def __init__(self, step: Step, kernels: Kernels, weight: float) -> None:
        self.kernels = kernels
        self.band = kernels.load(step)
        self.duration = step.duration
        self.softness = step.duration**2 / (2 * weight)

    def down(self, values: Array, guess: Floats | None = None) -> Tilt:
        h = self.duration
        transition = self.kernels.tilt(self.band, values / h, self.softness)
        values = h * transition.log_sum
        if self.softness:
            values = values + (h * self.softness / 2) * transition.hedge**2
        return Tilt(values, potentials=None, state=transition)

    def up(self, tilt: Tilt, log_mass: Array) -> Array:
        return self.kernels.push_log(tilt.state, log_mass)

    def probabilities(self, tilt: Tilt) -> Floats:
        return self.kernels.probabilities(tilt.state)

    def squared_drift(self, tilt: Tilt, mass: Array) -> Array:
        """h E[b²] under the law ``mass`` of the step's first nodes."""
        return self.softness**2 / self.duration * (mass @ tilt.state.hedge**2)


def martingale_moves(problem: MartingaleProblem, kernels: Kernels) -> list[MartingaleMove]:
    """The problem's steps, on the back end's device."""
    return [MartingaleMove(step, kernels, problem.martingale_penalty) for step in problem.lattice.steps]


def drift_norm(moves: Sequence[MartingaleMove], tilts: Sequence[Tilt], marginals: Iterable[Array]) -> float:
    """The L² norm of the drift b over time and the chain's law: 0 for an exact martingale."""
    kernels = moves[0].kernels
    total = kernels.zeros(1)
    if any(move.softness for move in moves):
        for move, tilt, mass in zip(moves, tilts, marginals, strict=False):
            total = total + move.squared_drift(tilt, mass)
    return math.sqrt(kernels.to_numpy(total)[0])
