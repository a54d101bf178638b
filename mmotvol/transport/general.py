"""The general problem: the terms of ``solve_transport``, read on a lattice and set up as Sinkhorn's dual."""

import math
from collections.abc import Sequence

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.kernels import Kernels
from mmotvol.transport import feasibility
from mmotvol.transport.costs import is_hard, read_costs
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.restarts import interpolate_potentials
from mmotvol.transport.result import Transport
from mmotvol.transport.sinkhorn.blocks import Block, Forward, MarginalBlock, PriceBlock
from mmotvol.transport.sinkhorn.dual import Dual
from mmotvol.transport.sinkhorn.moves import Move
from mmotvol.transport.sinkhorn.requirements import Requirement
from mmotvol.transport.sinkhorn.solver import Sweep
from mmotvol.transport.step_moments import growth_moves, martingale_weights, moment_moves, read_step_moments
from mmotvol.transport.terms import Law, Marginal, Moment, Price, read_law, read_payoff, time_index


class GeneralProblem:
    """The terms as blocks and moves of a ``dual``. Plain contradictions beyond ``tol`` raise.

    Every law is cut to the nodes that a chain can use, and ``unusable_cost`` is what the soft marginals
    charge for the mass that this takes from them. ``price_blocks`` maps each time's block to the places
    of its prices among those given.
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
        self.prices = prices

        self.initial = _read_initial(initial, lattice)
        laws = _read_laws(marginals, lattice)
        usable = feasibility.usable_nodes(lattice, self.initial, laws)
        self.marginal_blocks, self.unusable_cost = _marginal_blocks(marginals, laws, usable, lattice, tol)
        self.free_start = 0 in laws
        if not self.free_start:
            feasibility.check_reach(self.initial, usable[0], lattice.times[0], allowed=tol)
            self.initial = self.initial * usable[0] / self.initial[usable[0]].sum()

        places_by_time = _places_by_time(prices, lattice)
        if 0 in places_by_time and not self.free_start:
            raise ValueError("A price at the first time is already fixed by the initial law.")
        self.step_moments = read_step_moments(moments, lattice)
        self.martingale_weights = martingale_weights(moments, self.step_moments)
        self.price_blocks: dict[PriceBlock, list[int]] = {}
        for k, places in sorted(places_by_time.items()):
            block = self._price_block(k, [prices[place] for place in places])
            self.price_blocks[block] = places
        self._check_convex_order(tol)

        blocks: list[Block] = [*self.marginal_blocks, *self.price_blocks]
        blocks.sort(key=lambda block: block.index)
        self.dual = Dual(lattice, kernels, self.initial, self._moves(kernels), blocks)

    def start(self, coarse: Transport | None) -> tuple[Floats, list[Floats] | None]:
        """The blocks' duals and a guess of φ_m: zero, or those of a solution on another lattice."""
        duals = np.zeros(self.dual.size)
        if coarse is None:
            return duals, None
        if (
            coarse.moments[0].shape[1] != len(self.moments)
            or len(coarse._marginal_potentials) != len(self.marginal_blocks)
            or len(coarse.prices) != len(self.prices)
        ):
            raise ValueError("start must solve a problem with the same moments, marginals and prices.")
        parts = self.dual.parts
        for block, (nodes, potential) in zip(self.marginal_blocks, coarse._marginal_potentials, strict=True):
            duals[parts[block]] = np.interp(self.support_nodes(block), nodes, potential)
        for price_block, places in self.price_blocks.items():
            duals[parts[price_block]] = coarse._price_multipliers[places]
        return duals, interpolate_potentials(coarse.lattice, coarse._moment_potentials, self.lattice)

    def error(self, sweep: Sweep) -> float:
        """The largest miss of a price, or total miss of a marginal's masses."""
        misses = []
        for block, part in self.dual.parts.items():
            residual = np.abs(sweep.residual[part])
            misses.append(residual.sum() if isinstance(block, MarginalBlock) else residual.max())
        return float(max(misses, default=0.0))

    def support_nodes(self, block: MarginalBlock) -> Floats:
        """The nodes that a marginal's duals belong to."""
        return self.lattice.nodes[block.index][block.support]

    def _price_block(self, k: int, prices: Sequence[Price]) -> PriceBlock:
        time = float(self.lattice.times[k])
        costs = [price.cost for price in prices]
        payoffs = np.array([read_payoff(price, self.lattice.nodes[k]) for price in prices])
        # A price's cost does not depend on x, so it is read at a single node.
        at_node = read_costs(costs, time, x=np.zeros(1), least_variance=np.zeros(len(costs)))
        requirement = Requirement(at_node.lower[0], at_node.upper[0], at_node.penalty)
        block = PriceBlock(k, payoffs, requirement, self._forward(k))
        feasibility.check_attainable(block, [is_hard(cost) for cost in costs], time)
        return block

    def _forward(self, k: int) -> Forward | None:
        """The martingale of the largest weight at time k, if there is one and its start is fixed."""
        weights = self.martingale_weights
        if not weights or self.free_start:
            return None
        exponential = max(weights, key=lambda key: weights[key])
        return Forward(
            nodes=self.lattice.nodes[k],
            exponential=exponential,
            elapsed=float(self.lattice.times[k]) - self.lattice.times[0],
            weight=weights[exponential],
        )

    def _check_convex_order(self, tol: float) -> None:
        imposed = {block.index: block.target for block in self.marginal_blocks if math.isinf(block.weight)}
        if not self.free_start:
            imposed[0] = self.initial
        for exponential, weight in self.martingale_weights.items():
            if math.isinf(weight):
                feasibility.check_convex_order(self.lattice, imposed, exponential, tol)

    def _moves(self, kernels: Kernels) -> list[Move]:
        # The faster moves put a floor under every mass, which rules out marginals.
        faster = None if self.marginal_blocks else growth_moves(self.moments, self.step_moments, kernels)
        return faster or moment_moves(self.step_moments, kernels)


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
) -> tuple[list[MarginalBlock], float]:
    """The blocks, on the ``usable`` nodes, and what the soft ones cost for their mass elsewhere."""
    blocks = []
    unusable_cost = 0.0
    for marginal, (k, law) in zip(marginals, laws.items(), strict=True):
        hard = math.isinf(marginal.weight)
        feasibility.check_reach(law, usable[k], marginal.time, allowed=tol if hard else 1.0)
        kept = law * usable[k]
        duration = lattice.steps[max(k - 1, 0)].duration
        blocks.append(MarginalBlock(k, duration, target=kept / kept.sum(), weight=marginal.weight))
        if not hard:
            unusable_cost -= marginal.weight * math.log(kept.sum() / law.sum())
    return blocks, unusable_cost


def _places_by_time(prices: Sequence[Price], lattice: Lattice) -> dict[int, list[int]]:
    """For the index of each time that has prices, their places among all of them."""
    places: dict[int, list[int]] = {}
    for place, price in enumerate(prices):
        places.setdefault(time_index(lattice.times, price.time), []).append(place)
    return places
