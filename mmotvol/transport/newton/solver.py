"""Newton's method on the price multipliers."""

import bisect
from collections.abc import Callable, Sequence

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Kernels, Transition
from mmotvol.transport.martingale import MartingaleProblem, Progress, Solution
from mmotvol.transport.newton.hessian import Hessian, hessian_at
from mmotvol.transport.newton.passes import Iterate, Passes

KEEP_HESSIAN = 0.2
"""A factorisation serves again while each full step cuts the error to this share.

It costs more than a pass, but a stale one converges only linearly. This and the next are judgements.
"""
SECANT_SHARE = 0.65
"""The secant's weight in a geometric mean with the penalty's curvature: 1 over-damps, and 0 overshoots."""
FIRST_LENGTHS = tuple(count / 32 for count in range(1, 33))
"""Shares of a step that may be tried first. They are coarse, so that a nearly right step is taken whole."""
SUFFICIENT_DECREASE = 1e-4
"""Armijo's customary share of the fall that the slope promises, so small that a good full step passes."""
BACKTRACK = 0.4
MAX_TRIALS = 30
"""Each trial costs a pass, so steps shrink a little faster than by halves, down to 3e-12 of the first."""
OBJECTIVE_ROUNDING = 1e-13
"""A change in J below this share of its terms is taken for rounding: some hundreds of a double's last bit."""


def solve_newton(
    problem: MartingaleProblem,
    kernels: Kernels,
    *,
    start: Floats | None = None,
    reference: Sequence[Transition] | None = None,
    max_iter: int = 100,
    callback: Callable[[Progress], None] | None = None,
) -> Solution:
    """Minimise J(Λ) from the multipliers ``start``, by default zero.

    That is the reference itself, whose transitions spare a pass if they are given as ``reference``.
    """
    solution, _ = resume_newton(
        problem, kernels, None, start=start, reference=reference, max_iter=max_iter, callback=callback
    )
    return solution


def resume_newton(
    problem: MartingaleProblem,
    kernels: Kernels,
    hessian: Hessian | None,
    *,
    start: Floats | None,
    reference: Sequence[Transition] | None = None,
    max_iter: int,
    callback: Callable[[Progress], None] | None,
) -> tuple[Solution, Hessian | None]:
    """Like ``solve_newton``, trying first the Hessian of a like problem; returns the last one used."""
    passes = Passes(problem, kernels)
    if start is None and reference is not None:
        iterate = passes.at_reference(reference)
    else:
        iterate = passes.evaluate(np.zeros(len(problem.targets)) if start is None else start)
    history: list[Progress] = []
    error = _error(problem, iterate)
    reuse_hessian = hessian is not None
    damping = None  # That of an inherited Hessian is not known.
    while error > 1 and len(history) < max_iter:
        if hessian is None or not reuse_hessian:
            damping = _damping(problem, iterate)
            hessian = hessian_at(passes, iterate, damping)
        step = -hessian.solve(iterate.gradient)
        if damping is not None:
            step *= _likely_length(problem, iterate, step, damping)
        trial = _line_search(passes, iterate, step, max_trials=1 if reuse_hessian else MAX_TRIALS)
        if trial is None:
            if not reuse_hessian:
                break
            reuse_hessian = False
            continue
        history.append(passes.progress(trial, iterate.multipliers))
        iterate = trial
        previous_error = error
        error = _error(problem, trial)
        reuse_hessian = error < KEEP_HESSIAN * previous_error
        if callback:
            callback(history[-1])
    return passes.solution(iterate, converged=error <= 1, history=history), hessian


def _damping(problem: MartingaleProblem, iterate: Iterate) -> Floats:
    """The penalty's curvature, leaning to its secant, which keeps a far-off price from a huge step."""
    secant = problem.penalty.secant(iterate.multipliers, iterate.gradient)
    curvature = problem.penalty.compliance(iterate.multipliers)
    return secant**SECANT_SHARE * curvature ** (1 - SECANT_SHARE)


def _likely_length(problem: MartingaleProblem, iterate: Iterate, step: Floats, damping: Floats) -> float:
    """The share of the step at which J is least, if the prices move as the Hessian says.

    A step that fails has mostly run into the penalty, which is known exactly and takes no pass to find.
    """
    slack = problem.penalty.slack
    price_errors = iterate.prices - problem.targets
    price_moves = -iterate.gradient - damping * step

    def slope(length: float) -> float:
        gradient = price_errors + length * price_moves + slack(iterate.multipliers + length * step)
        return float(gradient @ step)

    with np.errstate(over="ignore"):  # An infinite slope only says that the share is too long.
        return FIRST_LENGTHS[bisect.bisect(FIRST_LENGTHS[:-1], 0.0, key=slope)]


def _error(problem: MartingaleProblem, iterate: Iterate) -> float:
    """The worst price's distance from optimality, in units of its precision."""
    return float(np.max(np.abs(iterate.gradient) / problem.precision))


def _line_search(passes: Passes, iterate: Iterate, step: Floats, max_trials: int) -> Iterate | None:
    """The first of ever shorter steps that makes progress, if any does."""
    problem = passes.problem
    slope = float(iterate.gradient @ step)
    length = 1.0
    rounding = OBJECTIVE_ROUNDING * (1 + np.abs(iterate.multipliers) @ np.abs(problem.targets))
    for _ in range(max_trials):
        with np.errstate(over="ignore"):  # An infinite penalty only rejects the trial.
            trial = passes.evaluate(iterate.multipliers + length * step)
        change = trial.objective - iterate.objective
        if change < min(SUFFICIENT_DECREASE * length * slope, -rounding):
            return trial
        # Far in the wings, prices are too small to show in J.
        if change < rounding and _error(problem, trial) < _error(problem, iterate):
            return trial
        length *= BACKTRACK
    return None
