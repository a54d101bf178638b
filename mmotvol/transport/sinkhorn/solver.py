"""The loop of sweeps with its safeguards, and the calibration problem solved by it."""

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
"""Over ten times what the paper's experiment takes, so that a solve which needs more has likely stalled."""
LOST_MASS = 1e-7
"""A last law whose total is this far from one has lost half its digits, and its prices mean little."""
ANDERSON_SHARES = (1.0, 0.3, 0.1)
"""Of the way from the plain sweep to Anderson's guess. Each costs a down pass, so only a few are tried."""
SHORTENED_SHARES = 0.3 ** np.arange(1, 12)
"""Of a plain sweep that overshoots. They go down to about a millionth, since the solve ends if all fail."""


class Sweep(NamedTuple):
    """Duals with their chain and the gradient of J, and the duals that came before them."""

    point: Point
    log_marginals: list[Array]
    residual: Floats
    previous: Floats

    def change(self, order: float) -> float:
        """The relative change of the duals, in the norm of this order."""
        size = max(float(np.linalg.norm(self.point.duals, order)), 1e-300)
        return float(np.linalg.norm(self.point.duals - self.previous, order)) / size

    def has_settled(self, iterate_tol: float) -> bool:
        """The paper's rule for stopping: no dual has changed by this share of the largest."""
        return self.change(math.inf) < iterate_tol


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
        if previous is not start and _has_lost_mass(dual, log_marginals):
            return
        sweep = Sweep(point, log_marginals, residual, previous)
        yield sweep
        if not dual.size:
            return
        previous = point.duals
        point = _next_point(dual, sweep, anderson)


def _has_lost_mass(dual: Dual, log_marginals: Sequence[Array]) -> bool:
    """Constraints that contradict each other drive the duals up until rounding loses the mass."""
    total = dual.masses(log_marginals[-1]).sum()
    return not abs(total - 1) < LOST_MASS


def _next_point(dual: Dual, sweep: Sweep, anderson: Anderson) -> Point | None:
    """The first that does not raise J of: Anderson's guess, the plain sweep, cooler ones, a shorter one."""
    point = sweep.point
    swept = dual.sweep(point, sweep.log_marginals)
    guess = anderson.propose(point.duals, sweep.residual, swept)
    if guess is not None:
        following = _descend(dual, point, near=swept, far=guess, shares=ANDERSON_SHARES)
        if following is not None:
            return following

    anderson.forget()
    following = _descend(dual, point, near=point.duals, far=swept)
    while following is None and dual.cool():
        anderson.reset()
        swept = dual.sweep(point, sweep.log_marginals)
        following = _descend(dual, point, near=point.duals, far=swept)
    if following is not None:
        return following
    return _descend(dual, point, near=point.duals, far=swept, shares=SHORTENED_SHARES)


def _descend(
    dual: Dual, point: Point, near: Floats, far: Floats, shares: Sequence[float] | Floats = (1.0,)
) -> Point | None:
    """The first of these ``shares`` of the way from ``near`` to ``far`` where J is not above ``point``'s."""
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
    if start is None:
        start = np.zeros(dual.size)
    history: list[Progress] = []
    for count, sweep in enumerate(sweeps(dual, start, memory)):
        if count:
            history.append(_progress(problem, dual, sweep))
            if callback:
                callback(history[-1])
        within_precision = bool(np.all(np.abs(sweep.residual) <= problem.precision))
        converged = within_precision or (count > 0 and sweep.has_settled(iterate_tol))
        if converged or count >= max_iter:
            break
    marginals = tuple(dual.masses(law) for law in sweep.log_marginals)
    return Solution(
        multipliers=sweep.point.duals,
        prices=np.concatenate([payoffs @ marginals[k] for k, payoffs in problem.payoffs.items()]),
        transitions=dual.transitions(sweep.point),
        marginals=marginals,
        converged=converged,
        history=tuple(history),
    )


def martingale_dual(problem: MartingaleProblem, kernels: Kernels) -> Dual:
    """The calibration problem as a case of the general one."""
    lattice = problem.lattice
    blocks = []
    for k, rows in problem.rows.items():
        targets = problem.targets[rows]
        requirement = Requirement(lower=targets, upper=targets, penalty=problem.penalty[rows])
        forward = Forward(
            nodes=lattice.steps[k - 1].target,
            exponential=True,
            elapsed=float(lattice.times[k] - lattice.times[0]),
            weight=problem.martingale_penalty,
        )
        blocks.append(PriceBlock(k, problem.payoffs[k], requirement, forward))
    return Dual(lattice, kernels, initial=np.ones(1), moves=martingale_moves(problem, kernels), blocks=blocks)


def _progress(problem: MartingaleProblem, dual: Dual, sweep: Sweep) -> Progress:
    moves = cast(list[MartingaleMove], dual.moves)
    marginals = (dual.kernels.asarray(dual.masses(law)) for law in sweep.log_marginals)
    price_errors = sweep.residual - problem.penalty.slack(sweep.point.duals)
    return Progress(
        price_error=float(np.sqrt(np.mean(price_errors**2))),
        martingale_error=drift_norm(moves, sweep.point.tilts, marginals),
        iterate_error=sweep.change(2),
    )
