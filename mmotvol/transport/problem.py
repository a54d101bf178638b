"""The dual of the transport problem, and the pair of passes that give its value and its gradient.

The *duals* are the prices' multipliers Λ, and then the potentials of any marginals. With U_k the payoff that
they add up to at time k, the down pass is

    V_k = U_k + (what move k makes of V_k+1),

and the up pass carries the law forward through the tilted steps. The objective J = V_0 + Σ conjugates is
convex in the duals, and minus its minimum is the value of the problem. Its gradient is what the laws miss.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Array, Kernels, Move, Tilt
from mmotvol.kernels.interface import NEVER
from mmotvol.transport.marginals import MarginalBlock, log_sum_exp
from mmotvol.transport.penalties import Requirement

LARGEST_DUALS = 1e100
"""Duals or conjugates past this are refused, while their squares are still far from overflow."""
ROUNDING = 1e-13
"""J's error over the size of its terms: some 500 roundings, as it gathers those of every step."""


@dataclass(frozen=True)
class Problem:
    """Minimise the moves' entropies and costs, plus the costs of some prices and ``marginals``.

    The N ``moves`` lead through N + 1 times, whose states have the x of ``nodes``. ``durations`` are the
    moves' temperatures h, or typical ones where the rows differ. ``payoffs`` maps a time's index, in rising
    order, to the payoffs G (m_k, n_k) of its prices. The ``requirement`` on E[G] and its ``precision`` (M)
    follow that order. ``strikes`` tells that the payoffs are options out of the money, at these rising
    levels of exp(x).

    The chain starts from the law ``initial``. A marginal at time 0 frees it, at the cost h KL(law | initial).
    """

    kernels: Kernels
    nodes: Sequence[Floats]
    moves: Sequence[Move]
    durations: Sequence[float]
    payoffs: Mapping[int, Floats]
    requirement: Requirement
    precision: Floats
    strikes: Floats | None = None
    marginals: Mapping[int, MarginalBlock] = field(default_factory=dict)
    initial: Floats = field(default_factory=lambda: np.ones(1))

    @cached_property
    def rows(self) -> dict[int, slice]:
        """Where each time's prices lie among the duals."""
        return _end_to_end({k: len(payoffs) for k, payoffs in self.payoffs.items()}, first=0)

    @cached_property
    def parts(self) -> dict[int, slice]:
        """Where each marginal's potential lies among the duals."""
        return _end_to_end({k: block.size for k, block in self.marginals.items()}, first=self.n_prices)

    @property
    def n_prices(self) -> int:
        return len(self.precision)

    @property
    def size(self) -> int:
        """The number of duals."""
        return self.n_prices + sum(block.size for block in self.marginals.values())

    @cached_property
    def device_payoffs(self) -> dict[int, Array]:
        return {k: self.kernels.asarray(payoffs) for k, payoffs in self.payoffs.items()}

    def down(self, duals: Floats, guesses: Sequence[Any] | None = None) -> "Point | None":
        """Solve every move, from the last to the first. None for duals outside the conjugates' domain."""
        with np.errstate(all="ignore"):
            multipliers = self.requirement.admit(duals[: self.n_prices])
            duals = np.concatenate([multipliers, duals[self.n_prices :]])
            of_marginals = [block.conjugate(duals[self.parts[k]]) for k, block in self.marginals.items()]
            conjugates = np.append(self.requirement.conjugate(multipliers), of_marginals)
            if not np.abs(conjugates).sum() + np.abs(duals).sum() < LARGEST_DUALS:
                return None

        positions = self.kernels.asarray(multipliers)

        def with_payoff(values: Array, k: int) -> Array:
            if k in self.payoffs:
                values = values + positions[self.rows[k]] @ self.device_payoffs[k]
            if k in self.marginals:
                values = values + self.kernels.asarray(self.marginals[k].potential(duals[self.parts[k]]))
            return values

        values = [with_payoff(self.kernels.zeros(len(self.nodes[-1])), len(self.moves))]
        tilts = []
        for k in reversed(range(len(self.moves))):
            tilts.append(self.moves[k].down(values[-1], guesses[k] if guesses else None))
            values.append(with_payoff(tilts[-1].values, k))
        return Point(self, duals, conjugates, tilts[::-1], values[::-1])


class Laws(NamedTuple):
    """Each time's ``marginals``, on the device; the ``prices`` E[G]; and the last law's ``total`` mass.

    ``held`` has the laws at the times of the problem's marginals, off the device.
    """

    marginals: list[Array]
    prices: Floats
    total: float
    held: dict[int, Floats]


class Point:
    """Some ``duals`` with their best chain: each step's ``tilts``, and the ``values`` V at each time.

    ``objective`` is J, and ``rounding`` the size of its error. The up pass is made when it is first needed.
    """

    def __init__(
        self, problem: Problem, duals: Floats, conjugates: Floats, tilts: Sequence[Tilt], values: list[Array]
    ) -> None:
        self.problem = problem
        self.duals = duals
        self.tilts = tilts
        self.guesses = [tilt.guess for tilt in tilts]
        self.values = values

        first_values = problem.kernels.to_numpy(values[0])
        initial = problem.initial
        self.log_start = np.log(initial, out=np.full(len(initial), NEVER), where=initial > 0)
        value = float(initial @ first_values)
        if 0 in problem.marginals:
            h = problem.durations[0]
            logits = self.log_start + first_values / h
            log_sum = log_sum_exp(logits)
            value = h * log_sum
            self.log_start = logits - log_sum
        self.objective = value + float(conjugates.sum())
        size_of_terms = np.exp(self.log_start) @ np.abs(first_values) + np.abs(conjugates).sum()
        self.rounding = ROUNDING * float(sum(problem.durations) + size_of_terms)

    @cached_property
    def up(self) -> Laws:
        """Carry the law from the first time to the last. What the gradient needs is read in one piece."""
        problem = self.problem
        marginals = [problem.kernels.asarray(np.exp(self.log_start))]
        for tilt in self.tilts:
            marginals.append(tilt.push(marginals[-1]))
        sums = [payoffs @ marginals[k] for k, payoffs in problem.device_payoffs.items()]
        pieces = [*sums, *(marginals[k] for k in problem.marginals), marginals[-1].sum()[None]]
        fetched = problem.kernels.to_numpy(problem.kernels.xp.concatenate(pieces))
        places = _end_to_end({k: len(marginals[k]) for k in problem.marginals}, first=problem.n_prices)
        held = {k: fetched[place] for k, place in places.items()}
        return Laws(marginals, prices=fetched[: problem.n_prices], total=float(fetched[-1]), held=held)

    def mass(self, k: int) -> Floats:
        """The law at time k, off the device."""
        laws = self.up
        return laws.held[k] if k in laws.held else self.problem.kernels.to_numpy(laws.marginals[k])

    @property
    def multipliers(self) -> Floats:
        return self.duals[: self.problem.n_prices]

    @cached_property
    def gradient(self) -> Floats:
        problem = self.problem
        of_prices = problem.requirement.residual(self.multipliers, self.up.prices)
        of_marginals = [
            block.residual(self.duals[problem.parts[k]], self.mass(k))
            for k, block in problem.marginals.items()
        ]
        return np.concatenate([of_prices, *of_marginals])

    @property
    def price_errors(self) -> Floats:
        """How far each price is from its target."""
        slack = self.problem.requirement.penalty.slack(self.multipliers)
        return self.gradient[: self.problem.n_prices] - slack

    @cached_property
    def error(self) -> float:
        """The largest miss of a price's optimality, or total miss of a marginal's, over its precision."""
        problem = self.problem
        misses = np.abs(self.gradient)
        errors = [np.max(misses[: problem.n_prices] / problem.precision, initial=0.0)]
        errors += [misses[problem.parts[k]].sum() / block.precision for k, block in problem.marginals.items()]
        return float(np.max(errors))

    def change_from(self, previous: "Point", order: float) -> float:
        """The relative change of the duals, in the norm of this order."""
        size = max(float(np.linalg.norm(self.duals, order)), 1e-300)
        return float(np.linalg.norm(self.duals - previous.duals, order)) / size


def _end_to_end(sizes: Mapping[int, int], first: int) -> dict[int, slice]:
    places = {}
    for k, size in sizes.items():
        places[k] = slice(first, first + size)
        first += size
    return places
