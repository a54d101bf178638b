"""The terms of ``solve_transport``, read on a lattice and set up as a ``Problem``."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.kernels import Kernels
from mmotvol.transport.costs import is_hard, read_costs
from mmotvol.transport.general import feasibility
from mmotvol.transport.general.step_moments import (
    growth_moves,
    martingale_weights,
    moment_moves,
    read_step_moments,
)
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.marginals import MarginalBlock
from mmotvol.transport.problem import Problem
from mmotvol.transport.restarts import interpolate_potentials
from mmotvol.transport.result import Transport
from mmotvol.transport.sinkhorn.prices import Forward
from mmotvol.transport.terms import Law, Marginal, Moment, Price, read_law, read_payoff, time_index


class GeneralProblem:
    """The terms as a ``problem``. Plain contradictions beyond ``tol`` raise.

    Every law is cut to the nodes that a chain can use, and ``unusable_cost`` is what the soft marginals
    charge for the mass that this takes from them. The problem has the prices in the order of their times, and
    ``places`` says where each was among those given.
    """

    def __init__(
        self,
        lattice: Lattice,
        kernels: Kernels,
        initial: Law | None,
        moments: Sequence[Moment],
        marginals: Sequence[Marginal],
        prices: Sequence[Price],
        tol: float,
    ) -> None:
        self.lattice = lattice
        self.moments = moments

        first_law = _read_initial(initial, lattice)
        laws = _read_laws(marginals, lattice)
        usable = feasibility.usable_nodes(lattice, first_law, laws)
        blocks, self.unusable_cost = _marginal_blocks(marginals, laws, usable, lattice, tol)
        if 0 not in laws:
            feasibility.check_reach(first_law, usable[0], lattice.times[0], allowed=tol)
            first_law = first_law * usable[0] / first_law[usable[0]].sum()

        indices = [time_index(lattice.times, price.time) for price in prices]
        if 0 in indices and 0 not in laws:
            raise ValueError("A price at the first time is already fixed by the initial law.")
        self.places = np.argsort(indices, kind="stable")
        self.price_costs = [prices[place].cost for place in self.places]
        payoffs: dict[int, list[Floats]] = {}
        for place in self.places:
            k = indices[place]
            payoffs.setdefault(k, []).append(read_payoff(prices[place], lattice.nodes[k]))
        # A price's cost depends on neither t nor x, so it is read at a single node.
        at_node = read_costs(self.price_costs, time=0.0, x=np.zeros(1), least_variance=np.zeros(len(prices)))

        self.step_moments = read_step_moments(moments, lattice)
        self.martingale_weights = martingale_weights(moments, self.step_moments)
        # The faster moves put a floor under every mass, which rules out marginals.
        faster = None if blocks else growth_moves(moments, self.step_moments, lattice, kernels)
        self.problem = Problem(
            kernels=kernels,
            nodes=lattice.nodes,
            moves=faster or moment_moves(self.step_moments, kernels),
            durations=[step.duration for step in lattice.steps],
            payoffs={k: np.array(of_time) for k, of_time in payoffs.items()},
            requirement=dataclasses.replace(at_node, lower=at_node.lower[0], upper=at_node.upper[0]),
            precision=np.full(len(prices), tol),
            marginals=blocks,
            initial=first_law,
        )
        self.has_faster_moves = faster is not None
        feasibility.check_attainable(self.problem, list(map(is_hard, self.price_costs)), lattice.times)
        self._check_convex_order(tol)

    @property
    def forward(self) -> Forward | None:
        """The martingale of the largest weight, if there is one and its start is fixed."""
        if not self.martingale_weights or 0 in self.problem.marginals:
            return None
        return Forward(*max(self.martingale_weights.items(), key=lambda item: item[1]))

    def start(self, coarse: Transport | None) -> tuple[Floats, list[Floats] | None]:
        """The duals and a guess of φ_m: zero, or those of a solution on another lattice."""
        problem = self.problem
        if coarse is None:
            return np.zeros(problem.size), None
        if (
            coarse.moments[0].shape[1] != len(self.moments)
            or len(coarse._marginal_potentials) != len(problem.marginals)
            or len(coarse.prices) != problem.n_prices
        ):
            raise ValueError("start must solve a problem with the same moments, marginals and prices.")
        potentials = [
            np.interp(self.support_nodes(k), *of_coarse)
            for k, of_coarse in zip(problem.marginals, coarse._marginal_potentials, strict=True)
        ]
        duals = np.concatenate([coarse._price_multipliers[self.places], *potentials])
        if self.has_faster_moves:  # They start from the slope of the values.
            return duals, None
        return duals, interpolate_potentials(coarse.lattice, coarse._moment_potentials, self.lattice)

    def support_nodes(self, k: int) -> Floats:
        """The nodes that the duals of the marginal at time k belong to."""
        return self.lattice.nodes[k][self.problem.marginals[k].support]

    def _check_convex_order(self, tol: float) -> None:
        marginals = self.problem.marginals
        imposed = {k: block.target for k, block in marginals.items() if math.isinf(block.weight)}
        if 0 not in marginals:
            imposed[0] = self.problem.initial
        for exponential, weight in self.martingale_weights.items():
            if math.isinf(weight):
                feasibility.check_convex_order(self.lattice, imposed, exponential, tol)


def _read_initial(initial: Law | None, lattice: Lattice) -> Floats:
    if initial is not None:
        return read_law(initial, lattice, 0)
    if len(lattice.nodes[0]) > 1:
        raise ValueError(
            f"The lattice starts from {len(lattice.nodes[0])} nodes, so it needs an initial law."
        )
    return np.ones(1)


def _read_laws(marginals: Sequence[Marginal], lattice: Lattice) -> dict[int, Floats]:
    """Each marginal's masses by the index of its time, in the order given."""
    indices = [time_index(lattice.times, marginal.time) for marginal in marginals]
    if len(set(indices)) < len(indices):
        raise ValueError("Two marginals have the same time; give at most one for each.")
    return {k: read_law(marginal.law, lattice, k) for k, marginal in zip(indices, marginals, strict=True)}


def _marginal_blocks(
    marginals: Sequence[Marginal], laws: dict[int, Floats], usable: list[Bools], lattice: Lattice, tol: float
) -> tuple[dict[int, MarginalBlock], float]:
    """The blocks, on the ``usable`` nodes, and what the soft ones cost for their mass elsewhere."""
    blocks = {}
    unusable_cost = 0.0
    for marginal, (k, law) in zip(marginals, laws.items(), strict=True):
        hard = math.isinf(marginal.weight)
        feasibility.check_reach(law, usable[k], marginal.time, allowed=tol if hard else 1.0)
        kept = law * usable[k]
        duration = lattice.steps[max(k - 1, 0)].duration
        blocks[k] = MarginalBlock(duration, target=kept / kept.sum(), weight=marginal.weight, precision=tol)
        if not hard:
            unusable_cost -= marginal.weight * math.log(kept.sum() / law.sum())
    return blocks, unusable_cost
