"""The general problem on a lattice: its dual, a start for it, and the solution that duals give."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import rel_entr, xlogy

from mmotvol._base.typing import Floats
from mmotvol.kernels import Kernels, Step
from mmotvol.kernels.moments import columns, log_reference
from mmotvol.transport import feasibility
from mmotvol.transport.costs import is_hard, primal_costs, requirement, weight_at_zero
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.martingale import MartingaleMove
from mmotvol.transport.restarts import interpolate_potentials
from mmotvol.transport.result import Transport
from mmotvol.transport.sinkhorn.blocks import Block, Forward, MarginalBlock, PriceBlock
from mmotvol.transport.sinkhorn.dual import Dual
from mmotvol.transport.sinkhorn.moves import MomentMove, Move
from mmotvol.transport.sinkhorn.requirements import Requirement
from mmotvol.transport.sinkhorn.solver import Sweep
from mmotvol.transport.terms import (
    Law,
    Marginal,
    Moment,
    Price,
    read_law,
    read_moment,
    read_payoff,
    time_index,
)

GIVE = 1e-14
"""How far a hard moment yields, as a share of its range, per unit of log-probability that it costs.

A row that cannot meet it, as at the lattice's edge, then gets finite duals and no mass."""


class GeneralProblem:
    """The terms of ``solve_transport``, read on the lattice. Plain contradictions beyond ``tol`` raise."""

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
        if initial is None and len(lattice.nodes[0]) > 1:
            raise ValueError(
                f"The lattice starts from {len(lattice.nodes[0])} nodes, so it needs an initial law."
            )
        self.initial = np.ones(1) if initial is None else read_law(initial, lattice, 0)
        self.marginal_blocks, self.unusable_cost = self._marginal_blocks(marginals, tol)
        self.free_start = any(block.index == 0 for block in self.marginal_blocks)
        indices = [time_index(lattice.times, price.time) for price in prices]
        if 0 in indices and not self.free_start:
            raise ValueError("A price at the first time is already fixed by the initial law.")
        self.values = [self._moment_values(step) for step in lattice.steps]
        self.required = [self._moment_requirement(k) for k in range(len(lattice.steps))]
        # For each moment that holds X (False) or exp(X) (True) to a martingale: the weight of its cost.
        self.martingales = {
            exponential: weight
            for column, moment in enumerate(moments)
            for exponential in (False, True)
            if (weight := weight_at_zero(moment.cost)) and self._is_increment(column, exponential)
        }
        self.price_blocks: dict[PriceBlock, list[int]] = {}
        for k in sorted(set(indices)):
            places = [place for place, index in enumerate(indices) if index == k]
            self.price_blocks[self._price_block(k, [prices[place] for place in places])] = places

        self._check_convex_order(tol)
        blocks: list[Block] = [*self.marginal_blocks, *self.price_blocks]
        blocks.sort(key=lambda block: block.index)
        self.dual = Dual(lattice, kernels, self.initial, self._moves(kernels), blocks)

    def _check_convex_order(self, tol: float) -> None:
        laws = {block.index: block.target for block in self.marginal_blocks if math.isinf(block.weight)}
        if not self.free_start:
            laws[0] = self.initial
        for exponential, weight in self.martingales.items():
            if math.isinf(weight):
                feasibility.check_convex_order(self.lattice, laws, exponential, tol)

    def start(self, coarse: Transport | None) -> tuple[Floats, list[Floats] | None]:
        """The blocks' duals and a guess of φ_m: zero, or those of a solution on another lattice."""
        duals = np.zeros(self.dual.size)
        if coarse is None:
            return duals, None
        counts = coarse.moments[0].shape[1], len(coarse._marginal_potentials), len(coarse.prices)
        if counts != (len(self.moments), len(self.marginal_blocks), len(self.prices)):
            raise ValueError("start must solve a problem with the same moments, marginals and prices.")
        parts = dict(zip(self.dual.blocks, self.dual.parts, strict=True))
        for block, (nodes, potential) in zip(self.marginal_blocks, coarse._marginal_potentials, strict=True):
            duals[parts[block]] = np.interp(self.lattice.nodes[block.index][block.support], nodes, potential)
        for price_block, places in self.price_blocks.items():
            duals[parts[price_block]] = coarse._price_multipliers[places]
        return duals, interpolate_potentials(coarse.lattice, coarse._moment_potentials, self.lattice)

    def error(self, sweep: Sweep) -> float:
        """The largest miss of a price, or total miss of a marginal's masses."""
        misses = [
            np.linalg.norm(sweep.residual[part], 1 if isinstance(block, MarginalBlock) else math.inf)
            for block, part in zip(self.dual.blocks, self.dual.parts, strict=True)
        ]
        return float(max(misses, default=0.0))

    def solution(self, sweep: Sweep, n_iter: int, stopped: bool, tol: float) -> Transport:
        """The chain of a sweep, with its primal objective summed from the transitions themselves."""
        dual = self.dual
        point = sweep.point
        marginals = tuple(np.exp(dual.kernels.to_numpy(law)) for law in sweep.log_marginals)
        bands = tuple(move.probabilities(tilt) for move, tilt in zip(dual.moves, point.tilts, strict=True))
        potentials = tuple(self._moment_potentials(k, sweep) for k in range(len(bands)))
        entropy = self.lattice.steps[0].duration * rel_entr(marginals[0], self.initial).sum()
        moments = []
        paid = 0.0
        miss = 0.0
        for k, (step, band) in enumerate(zip(self.lattice.steps, bands, strict=True)):
            h = step.duration
            mass = marginals[k]
            entropy += h * mass @ (xlogy(band, band) - band * log_reference(step)).sum(1)
            moments.append((self.values[k] @ band[:, :, None])[:, :, 0] / h)
            costs = [moment.cost for moment in self.moments]
            paid += h * mass @ primal_costs(costs, self.required[k], moments[k], potentials[k]).sum(1)
            # What a hard moment yields is part of its slack, but is a miss all the same.
            give = GIVE * self._span(k) ** 2 * potentials[k]
            residual = np.abs(self.required[k].residual(potentials[k], moments[k])) + np.abs(give)
            miss = max(miss, np.max(mass @ (residual / self._span(k)), initial=0.0))

        parts = dict(zip(dual.blocks, dual.parts, strict=True))
        prices, multipliers = np.zeros((2, len(self.prices)))
        for block, places in self.price_blocks.items():
            prices[places] = block.payoffs @ marginals[block.index]
            multipliers[places] = point.duals[parts[block]]
            costs = [self.prices[i].cost for i in places]
            paid += primal_costs(
                costs, block.requirement, prices[None, places], multipliers[None, places]
            ).sum()
        marginal_potentials = []
        for law in self.marginal_blocks:
            marginal_potentials.append((self.lattice.nodes[law.index][law.support], point.duals[parts[law]]))
            if math.isfinite(law.weight):
                paid += law.weight * rel_entr(marginals[law.index][law.support], law.mass).sum()
        return Transport(
            lattice=self.lattice,
            marginals=marginals,
            moments=tuple(moments),
            prices=prices,
            specific_entropy=float(entropy),
            value=float(entropy + paid + self.unusable_cost),
            duality_gap=float(entropy + paid + point.objective),
            error=float(max(self.error(sweep), miss)),
            converged=bool(stopped and miss <= tol),
            n_iter=n_iter,
            _transitions=bands,
            _moment_potentials=potentials,
            _marginal_potentials=tuple(marginal_potentials),
            _price_multipliers=multipliers,
        )

    def _marginal_blocks(
        self, marginals: Sequence[Marginal], tol: float
    ) -> tuple[list[MarginalBlock], float]:
        """The blocks, on the nodes that a chain can use, and what soft ones cost for their mass elsewhere."""
        lattice = self.lattice
        blocks = []
        cost = 0.0
        indices = [time_index(lattice.times, marginal.time) for marginal in marginals]
        if len(set(indices)) < len(indices):
            raise ValueError("Two marginals have the same time; give at most one for each.")
        laws = {k: read_law(marginal.law, lattice, k) for k, marginal in zip(indices, marginals, strict=True)}
        usable = feasibility.usable_nodes(lattice, self.initial, laws)
        for k, marginal in zip(indices, marginals, strict=True):
            hard = math.isinf(marginal.weight)
            feasibility.check_reach(laws[k], usable[k], marginal.time, tol if hard else 1.0)
            law = laws[k] * usable[k]
            duration = lattice.steps[max(k - 1, 0)].duration
            blocks.append(MarginalBlock(k, duration, law / law.sum(), marginal.weight))
            cost -= 0.0 if hard else marginal.weight * math.log(law.sum() / laws[k].sum())
        if 0 not in laws:
            feasibility.check_reach(self.initial, usable[0], lattice.times[0], tol)
            self.initial = self.initial * usable[0] / self.initial[usable[0]].sum()
        return blocks, cost

    def _price_block(self, k: int, prices: Sequence[Price]) -> PriceBlock:
        time = float(self.lattice.times[k])
        costs = [price.cost for price in prices]
        payoffs = np.array([read_payoff(price, self.lattice.nodes[k]) for price in prices])
        row = requirement(costs, time, np.zeros(1), np.zeros(len(costs)))
        required = Requirement(row.lower[0], row.upper[0], row.penalty)
        forward = None
        if self.martingales and not self.free_start:
            exponential, weight = max(self.martingales.items(), key=lambda item: item[1])
            forward = Forward(self.lattice.nodes[k], exponential, time - self.lattice.times[0], weight)
        block = PriceBlock(k, payoffs, required, forward)
        feasibility.check_attainable(block, [is_hard(cost) for cost in costs], time)
        return block

    def _moment_values(self, step: Step) -> Floats:
        values = np.empty((len(step.source), len(self.moments), step.width))
        for column, moment in enumerate(self.moments):
            values[:, column] = read_moment(moment, step)
        return values

    def _span(self, k: int) -> Floats:
        return np.maximum(np.ptp(self.values[k], axis=2), 1e-12) / self.lattice.steps[k].duration

    def _moment_requirement(self, k: int) -> Requirement:
        middle = float(self.lattice.times[k] + self.lattice.times[k + 1]) / 2
        costs = [moment.cost for moment in self.moments]
        return requirement(costs, middle, self.lattice.steps[k].source, GIVE * self._span(k) ** 2)

    def _is_increment(self, column: int, exponential: bool, signs: tuple[int, ...] = (1, -1)) -> bool:
        """Whether a moment is y - x, or exp(y - x) - 1, however it was written."""
        for step, values in zip(self.lattice.steps, self.values, strict=True):
            moves = step.target[columns(step)] - step.source[:, None]
            moves = np.expm1(np.minimum(moves, 700.0)) if exponential else moves
            if not any(
                np.allclose(sign * values[:, column], moves, rtol=1e-12, atol=1e-14) for sign in signs
            ):
                return False
        return True

    def _moves(self, kernels: Kernels) -> list[Move]:
        """The back ends' own martingale step where it applies; its floor on masses rules out marginals."""
        steps = self.lattice.steps
        weight = weight_at_zero(self.moments[0].cost) if len(self.moments) == 1 else None
        if (
            weight
            and not self.marginal_blocks
            and self._is_increment(0, exponential=True, signs=(1,))
            and all(values.min(2).max() < 0 < values.max(2).min() for values in self.values)
        ):
            return [MartingaleMove(step, kernels, weight) for step in steps]
        return [MomentMove(step, kernels, self.values[k], self.required[k]) for k, step in enumerate(steps)]

    def _moment_potentials(self, k: int, sweep: Sweep) -> Floats:
        tilt = sweep.point.tilts[k]
        if tilt.potentials is not None:
            return tilt.potentials
        return self.dual.kernels.to_numpy(tilt.state.hedge)[:, None] * self.lattice.steps[k].duration
