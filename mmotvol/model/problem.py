"""From a lattice and price constraints to a transport problem, and from its solution to a chain."""

from collections.abc import Mapping

from mmotvol._base.times import by_expiry, grid_index
from mmotvol._base.typing import Floats
from mmotvol._native.threads import parallel_map
from mmotvol.model.chain import Chain, smoothed_payoffs
from mmotvol.model.constraints import PriceConstraints
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.martingale import MartingaleProblem, Solution
from mmotvol.transport.penalties import RobustPenalty


def transport_problem(
    lattice: Lattice,
    smoothing_variance: Floats,
    constraints: PriceConstraints,
    martingale_penalty: float,
    payoffs: Mapping[int, Floats] | None = None,
) -> MartingaleProblem:
    """The problem of holding a chain on this lattice to the constraints, whose ``payoffs`` may be known."""

    def payoff(rows: slice) -> tuple[int, Floats]:
        k = int(grid_index(lattice.times, constraints.maturity[rows.start]))
        return k, smoothed_payoffs(
            lattice.steps[k - 1].target, smoothing_variance[k], constraints.log_moneyness[rows]
        )

    if payoffs is None:
        spread_out = parallel_map if len(constraints.price) > 2000 else map
        payoffs = dict(spread_out(payoff, by_expiry(constraints.maturity)))
    penalty = RobustPenalty(constraints.tolerance, constraints.multiplier_scale)
    return MartingaleProblem(
        lattice, payoffs, constraints.price, penalty, constraints.precision, martingale_penalty
    )


def to_chain(lattice: Lattice, smoothing_variance: Floats, solution: Solution) -> Chain:
    """The chain of a solution."""
    starts = tuple(step.start for step in lattice.steps)
    return Chain(
        lattice.times,
        tuple(lattice.nodes),
        solution.marginals,
        starts,
        solution.transitions,
        smoothing_variance,
    )
