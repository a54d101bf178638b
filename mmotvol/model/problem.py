"""From a lattice and price constraints to a transport problem, from its solution to a chain, and back."""

import math
from collections.abc import Mapping

import numpy as np

from mmotvol._base.arrays import split_by_shapes
from mmotvol._base.times import by_expiry, grid_index
from mmotvol._base.typing import Floats
from mmotvol._native.threads import parallel_map
from mmotvol.kernels import Step
from mmotvol.kernels.cpu import CpuKernels
from mmotvol.model.chain import Chain, smoothed_payoffs
from mmotvol.model.constraints import PriceConstraints
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.martingale import MartingaleProblem, Solution
from mmotvol.transport.newton.kalman import KalmanHessian
from mmotvol.transport.newton.passes import Passes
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


def solved_problem(chain: Chain, constraints: PriceConstraints) -> tuple[MartingaleProblem, KalmanHessian]:
    """The problem that a chain solves, and the Hessian there, as if its multipliers were small.

    A chain keeps its probabilities but not its reference, so the lattice has only nodes and bands.
    """
    n_steps = int(grid_index(chain.times, constraints.maturity[-1]))
    lattice = Lattice(chain.times[: n_steps + 1], tuple(_bare_step(chain, k) for k in range(n_steps)))
    problem = transport_problem(lattice, chain.smoothing_variance, constraints, martingale_penalty=math.inf)
    kernels = CpuKernels()
    transitions = list(map(kernels.known_transition, lattice.steps, chain.bands))
    compliance = problem.penalty.compliance(np.zeros(len(constraints.price)))
    return problem, KalmanHessian(Passes(problem, kernels), transitions, chain.marginals, compliance)


def _bare_step(chain: Chain, k: int) -> Step:
    no_kernel = np.empty(0)
    return Step(
        duration=float(chain.times[k + 1] - chain.times[k]),
        source=chain.nodes[k],
        target=chain.nodes[k + 1],
        start=chain.starts[k],
        width=chain.bands[k].shape[1],
        coordinate=no_kernel,
        log_weight=no_kernel,
        centre=no_kernel,
        kernel_std=no_kernel,
        reference_hedge=no_kernel,
        log_norm=no_kernel,
    )


def _payoffs(
    lattice: Lattice, smoothing_variance: Floats, constraints: PriceConstraints
) -> dict[int, Floats]:
    """For the index of each expiry's time, its options' payoffs on the nodes."""
    rows = {
        int(grid_index(lattice.times, constraints.maturity[expiry.start])): expiry
        for expiry in by_expiry(constraints.maturity)
    }
    nodes = lattice.nodes
    shapes = [(expiry.stop - expiry.start, len(nodes[k])) for k, expiry in rows.items()]
    block = np.empty(sum(map(math.prod, shapes)))  # NumPy gives only a large array huge pages.
    payoffs = dict(zip(rows, split_by_shapes(block, shapes), strict=True))

    def fill(k: int) -> None:
        smoothed_payoffs(nodes[k], smoothing_variance[k], constraints.log_moneyness[rows[k]], out=payoffs[k])

    if len(constraints.price) > PARALLEL_PRICES:
        parallel_map(fill, rows)
    else:
        for k in rows:
            fill(k)
    return payoffs
