"""The paper's Algorithm 1: sweeps of block minimisations of the dual, with Anderson acceleration."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Kernels
from mmotvol.kernels.interface import Array
from mmotvol.transport.martingale import (
    MartingaleMove,
    MartingaleProblem,
    Progress,
    Solution,
    drift_norm,
    martingale_moves,
)
from mmotvol.transport.sinkhorn.anderson import MEMORY, Anderson
from mmotvol.transport.sinkhorn.blocks import Forward, PriceBlock
from mmotvol.transport.sinkhorn.dual import Dual, Point
from mmotvol.transport.sinkhorn.requirements import Requirement

MAX_SWEEPS = 2_000


class Sweep(NamedTuple):
    """Duals with their chain and the gradient of J, and the duals that came before them."""

    point: Point
    log_marginals: list[Array]
    residual: Floats
    previous: Floats

    def change(self, order: float) -> float:
        """The relative change of the duals in a norm; ``inf`` gives the paper's stopping measure."""
        size = max(float(np.linalg.norm(self.point.duals, order)), 1e-300)
        return float(np.linalg.norm(self.point.duals - self.previous, order)) / size


def sweeps(
    dual: Dual, start: Floats, memory: int = MEMORY, guesses: Sequence[Floats | None] | None = None
) -> Iterator[Sweep]:
    """The start, then one item a sweep for as long as J does not rise. The caller decides when to stop."""
    anderson = Anderson(memory)
    previous = start
    point = dual.down(start, guesses)
    if point is None:
        raise ValueError("The starting multipliers are not finite, or too large for their penalty.")
    while point is not None:
        log_marginals = dual.log_marginals(point)
        residual = dual.residual(point, log_marginals)
        # Constraints that contradict each other drive the duals up until rounding loses the mass.
        if (
            previous is not start
            and not abs(np.exp(dual.kernels.to_numpy(log_marginals[-1])).sum() - 1) < 1e-7
        ):
            return
        yield Sweep(point, log_marginals, residual, previous)
        if not dual.size:
            return
        previous = point.duals
        image = dual.sweep(point, log_marginals)
        guess = anderson.propose(previous, residual, image)
        following = None if guess is None else _descend(dual, point, image, guess, (1.0, 0.3, 0.1))
        if following is None:
            anderson.forget()
            following = _descend(dual, point, previous, image, (1.0,))
        while following is None and dual.cool():
            anderson = Anderson(memory)
            image = dual.sweep(point, log_marginals)
            following = _descend(dual, point, previous, image, (1.0,))
        if following is None:
            following = _descend(dual, point, previous, image, 0.3 ** np.arange(1, 12))
        point = following


def _descend(
    dual: Dual, point: Point, near: Floats, far: Floats, shares: Sequence[float] | Floats
) -> Point | None:
    """The safeguard: the first point on the way back from ``far`` to ``near`` where J has not risen."""
    guesses = [tilt.potentials for tilt in point.tilts]
    for share in shares:
        trial = dual.down(near + share * (far - near), guesses)
        if trial is not None and trial.objective <= point.objective + point.rounding:
            return trial
    return None


def solve_sinkhorn(
    problem: MartingaleProblem,
    kernels: Kernels,
    *,
    start: Floats | None = None,
    max_iter: int = MAX_SWEEPS,
    callback: Callable[[Progress], None] | None = None,
    iterate_tol: float = 0.0,
    memory: int = MEMORY,
) -> Solution:
    """Minimise J(Λ) by sweeps from the multipliers ``start``, by default zero: the reference itself.

    The solve has converged once the prices are within ``problem.precision`` or, by the paper's rule,
    once a sweep changes the largest multiplier by less than ``iterate_tol`` of its size. ``memory``
    is Anderson's, and 0 turns it off. Every iterate has its hedges solved, so an infinite
    martingale penalty gives an exact martingale whether or not the solve converged.
    """
    dual = martingale_dual(problem, kernels)
    history: list[Progress] = []
    for count, sweep in enumerate(sweeps(dual, np.zeros(dual.size) if start is None else start, memory)):
        if count:
            history.append(_progress(problem, dual, sweep))
            if callback:
                callback(history[-1])
        converged = bool(np.all(np.abs(sweep.residual) <= problem.precision))
        converged |= count > 0 and sweep.change(math.inf) < iterate_tol
        if converged or count >= max_iter:
            break
    marginals = tuple(np.exp(kernels.to_numpy(law)) for law in sweep.log_marginals)
    prices = np.concatenate([payoffs @ marginals[k] for k, payoffs in problem.payoffs.items()])
    transitions = tuple(
        move.probabilities(tilt) for move, tilt in zip(dual.moves, sweep.point.tilts, strict=True)
    )
    return Solution(sweep.point.duals, prices, transitions, marginals, converged, tuple(history))


def martingale_dual(problem: MartingaleProblem, kernels: Kernels) -> Dual:
    """The calibration problem as a case of the general one."""
    lattice = problem.lattice
    blocks = []
    for k, rows in problem.rows.items():
        requirement = Requirement(problem.targets[rows], problem.targets[rows], problem.penalty[rows])
        elapsed = float(lattice.times[k] - lattice.times[0])
        forward = Forward(lattice.steps[k - 1].target, True, elapsed, problem.martingale_penalty)
        blocks.append(PriceBlock(k, problem.payoffs[k], requirement, forward))
    return Dual(lattice, kernels, np.ones(1), martingale_moves(problem, kernels), blocks)


def _progress(problem: MartingaleProblem, dual: Dual, sweep: Sweep) -> Progress:
    kernels = dual.kernels
    marginals = (kernels.asarray(np.exp(kernels.to_numpy(law))) for law in sweep.log_marginals)
    drift = drift_norm(cast(list[MartingaleMove], dual.moves), sweep.point.tilts, marginals)
    errors = sweep.residual - problem.penalty.slack(sweep.point.duals)
    return Progress(float(np.sqrt(np.mean(errors**2))), drift, sweep.change(2))
