"""From a lattice and price constraints to a transport problem, from its solution to a chain, and back."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mmotvol._base.arrays import split_by_shapes
from mmotvol._base.times import by_expiry, grid_index
from mmotvol._base.typing import Floats
from mmotvol._native.threads import parallel_map
from mmotvol.kernels import Kernels, Move
from mmotvol.kernels.cpu import CpuKernels, CpuTilt
from mmotvol.model.chain import Chain, smoothed_payoffs
from mmotvol.model.constraints import PriceConstraints
from mmotvol.transport.descent import Solution
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.martingale import martingale_moves
from mmotvol.transport.newton.kalman import KalmanHessian
from mmotvol.transport.penalties import Requirement, RobustPenalty
from mmotvol.transport.problem import Problem

PARALLEL_PAYOFFS = 400_000
"""Over all the nodes. Only more are made in threads, as fewer would not repay starting them."""


def transport_problem(
    lattice: Lattice,
    smoothing_variance: Floats,
    constraints: PriceConstraints,
    martingale_penalty: float,
    kernels: Kernels,
    payoffs: Mapping[int, Floats] | None = None,
) -> Problem:
    """The problem of holding a chain on this lattice to the constraints, whose ``payoffs`` may be known."""
    return held_to(
        constraints,
        kernels,
        nodes=lattice.nodes,
        moves=martingale_moves(lattice, kernels, martingale_penalty),
        durations=[step.duration for step in lattice.steps],
        payoffs=payoffs or option_payoffs(lattice.times, lattice.nodes, smoothing_variance, constraints),
    )


def held_to(
    constraints: PriceConstraints,
    kernels: Kernels,
    nodes: Sequence[Floats],
    moves: Sequence[Move],
    durations: Sequence[float],
    payoffs: Mapping[int, Floats],
) -> Problem:
    """The same for any moves."""
    strikes = np.exp(constraints.log_moneyness)
    return Problem(
        kernels, nodes, moves, durations, payoffs, requirement(constraints), constraints.precision, strikes
    )


def requirement(constraints: PriceConstraints) -> Requirement:
    penalty = RobustPenalty(constraints.tolerance, constraints.multiplier_scale)
    return Requirement(lower=constraints.price, upper=constraints.price, penalty=penalty)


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


def solved_problem(chain: Chain, constraints: PriceConstraints) -> tuple[Problem, KalmanHessian]:
    """The problem that a chain solves, and the Hessian there, as if its multipliers were small.

    A chain keeps its probabilities but not its reference, so the problem has no moves.
    """
    payoffs = option_payoffs(chain.times, chain.nodes, chain.smoothing_variance, constraints)
    problem = held_to(constraints, CpuKernels(), chain.nodes, (), np.diff(chain.times).tolist(), payoffs)
    levels = [np.exp(nodes) for nodes in chain.nodes[: max(payoffs) + 1]]
    tilts = list(map(CpuTilt, levels, levels[1:], chain.starts, chain.bands))
    compliance = problem.requirement.penalty.compliance(np.zeros(problem.n_prices))
    return problem, KalmanHessian(problem, tilts, chain.marginals, compliance)


def option_payoffs(
    times: Floats, nodes: Sequence[Floats], smoothing_variance: Floats, constraints: PriceConstraints
) -> dict[int, Floats]:
    """For the index of each expiry's time, its options' payoffs on the nodes."""
    rows = {
        int(grid_index(times, constraints.maturity[expiry.start])): expiry
        for expiry in by_expiry(constraints.maturity)
    }
    shapes = [(expiry.stop - expiry.start, len(nodes[k])) for k, expiry in rows.items()]
    block = np.empty(sum(map(math.prod, shapes)))  # NumPy gives only a large array huge pages.
    payoffs = dict(zip(rows, split_by_shapes(block, shapes), strict=True))

    def fill(k: int) -> None:
        smoothed_payoffs(nodes[k], smoothing_variance[k], constraints.log_moneyness[rows[k]], out=payoffs[k])

    if block.size > PARALLEL_PAYOFFS:
        parallel_map(fill, rows)
    else:
        for k in rows:
            fill(k)
    return payoffs
