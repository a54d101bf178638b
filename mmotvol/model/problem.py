"""From a lattice and price constraints to a transport problem, and from its solution to a chain."""

from collections.abc import Mapping

import numpy as np

from mmotvol._base.times import by_expiry, grid_index
from mmotvol._base.typing import Floats
from mmotvol._native.threads import parallel_map
from mmotvol.model.chain import Chain, smoothed_payoffs
from mmotvol.model.constraints import PriceConstraints
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.martingale import MartingaleProblem, Solution
from mmotvol.transport.penalties import RobustPenalty

PARALLEL_PRICES = 2000
"""Only more prices than this have their payoffs made in threads, as fewer would not repay starting them."""


def transport_problem(
    lattice: Lattice,
    smoothing_variance: Floats,
    constraints: PriceConstraints,
    martingale_penalty: float,
    payoffs: Mapping[int, Floats] | None = None,
) -> MartingaleProblem:
    """The problem of holding a chain on this lattice to the constraints, whose ``payoffs`` may be known."""
    if payoffs is None:
        payoffs = _payoffs(lattice, smoothing_variance, constraints)
    return MartingaleProblem(
        lattice=lattice,
        payoffs=payoffs,
        targets=constraints.price,
        penalty=RobustPenalty(constraints.tolerance, constraints.multiplier_scale),
        precision=constraints.precision,
        martingale_penalty=martingale_penalty,
        strikes=np.exp(constraints.log_moneyness),
    )


def to_chain(lattice: Lattice, smoothing_variance: Floats, solution: Solution) -> Chain:
    """The chain of a solution."""
    return Chain(
        times=lattice.times,
        nodes=tuple(lattice.nodes),
        marginals=solution.marginals,
        starts=tuple(step.start for step in lattice.steps),
        bands=solution.transitions,
        smoothing_variance=smoothing_variance,
    )


def _payoffs(
    lattice: Lattice, smoothing_variance: Floats, constraints: PriceConstraints
) -> dict[int, Floats]:
    """For the index of each expiry's time, its options' payoffs on the nodes."""

    def at_expiry(rows: slice) -> tuple[int, Floats]:
        k = int(grid_index(lattice.times, constraints.maturity[rows.start]))
        nodes = lattice.steps[k - 1].target
        return k, smoothed_payoffs(nodes, smoothing_variance[k], constraints.log_moneyness[rows])

    expiries = by_expiry(constraints.maturity)
    if len(constraints.price) > PARALLEL_PRICES:
        return dict(parallel_map(at_expiry, expiries))
    return dict(map(at_expiry, expiries))
