"""From a lattice and price constraints to a transport problem, and from its solution to a chain."""

from collections.abc import Mapping

from mmotvol._base.times import by_expiry, grid_index
from mmotvol._base.typing import Floats
from mmotvol._native.threads import parallel_map
from mmotvol.model.chain import Chain, smoothed_payoffs
from mmotvol.model.constraints import Anchors
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.martingale import MartingaleProblem, Solution
from mmotvol.transport.penalties import RobustPenalty


def transport_problem(
    lattice: Lattice,
    noise: Floats,
    anchors: Anchors,
    martingale_penalty: float,
    payoffs: Mapping[int, Floats] | None = None,
) -> MartingaleProblem:
    """The problem of holding a chain on this lattice to the anchors, whose ``payoffs`` may be known."""

    def payoff(rows: slice) -> tuple[int, Floats]:
        k = int(grid_index(lattice.times, anchors.maturity[rows.start]))
        return k, smoothed_payoffs(lattice.steps[k - 1].target, noise[k], anchors.log_moneyness[rows])

    if payoffs is None:
        spread_out = parallel_map if len(anchors.price) > 2000 else map
        payoffs = dict(spread_out(payoff, by_expiry(anchors.maturity)))
    penalty = RobustPenalty(anchors.tolerance, anchors.force)
    return MartingaleProblem(lattice, payoffs, anchors.price, penalty, anchors.precision, martingale_penalty)


def to_chain(lattice: Lattice, noise: Floats, solution: Solution) -> Chain:
    """The chain of a solution."""
    starts = tuple(step.start for step in lattice.steps)
    return Chain(lattice.times, tuple(lattice.nodes), solution.marginals, starts, solution.transitions, noise)
