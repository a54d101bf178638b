"""Newton's method on the price multipliers."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Kernels
from mmotvol.transport.martingale import MartingaleProblem, Progress, Solution
from mmotvol.transport.newton.hessian import KalmanHessian
from mmotvol.transport.newton.passes import Iterate, Passes

KEEP_HESSIAN = 0.2
"""A factorisation serves again while each full step cuts the error to this share."""


class Hessian(Protocol):
    """Something that solves with J's Hessian, or with one near it."""

    def solve(self, right: Floats) -> Floats: ...


def solve_newton(
    problem: MartingaleProblem,
    kernels: Kernels,
    *,
    start: Floats | None = None,
    max_iter: int = 100,
    callback: Callable[[Progress], None] | None = None,
) -> Solution:
    """Minimise J(Λ) from the multipliers ``start``, by default zero: the reference itself."""
    return resume_newton(problem, kernels, None, start=start, max_iter=max_iter, callback=callback)[0]


def resume_newton(
    problem: MartingaleProblem,
    kernels: Kernels,
    hessian: Hessian | None,
    *,
    start: Floats | None,
    max_iter: int,
    callback: Callable[[Progress], None] | None,
) -> tuple[Solution, Hessian | None]:
    """Like ``solve_newton``, trying first the Hessian of a like problem; returns the last one used."""
    passes = Passes(problem, kernels)
    iterate = passes.evaluate(np.zeros(len(problem.targets)) if start is None else start)
    history: list[Progress] = []
    error = _error(problem, iterate)
    serves = hessian is not None
    while error > 1 and len(history) < max_iter:
        if hessian is None or not serves:
            hessian = KalmanHessian(passes, iterate, _damping(problem, iterate))
        trial = _line_search(passes, iterate, -hessian.solve(iterate.gradient), tries=1 if serves else 30)
        if trial is None:
            if not serves:
                break
            serves = False
            continue
        history.append(passes.progress(trial, iterate.multipliers))
        iterate = trial
        before = error
        error = _error(problem, trial)
        serves = error < KEEP_HESSIAN * before
        if callback:
            callback(history[-1])
    return passes.solution(iterate, error <= 1, history), hessian


def _damping(problem: MartingaleProblem, iterate: Iterate) -> Floats:
    """The penalty's curvature, leaning to its secant, which keeps a far-off price from a huge step."""
    secant = problem.penalty.secant(iterate.multipliers, iterate.gradient)
    return secant**0.6 * problem.penalty.compliance(iterate.multipliers) ** 0.4


def _error(problem: MartingaleProblem, iterate: Iterate) -> float:
    return float(np.max(np.abs(iterate.gradient) / problem.precision))


def _line_search(passes: Passes, iterate: Iterate, step: Floats, tries: int) -> Iterate | None:
    problem = passes.problem
    slope = float(iterate.gradient @ step)
    length = 1.0
    rounding = 1e-13 * (1 + np.abs(iterate.multipliers) @ np.abs(problem.targets))
    for _ in range(tries):
        with np.errstate(over="ignore"):  # An infinite penalty only rejects the trial.
            trial = passes.evaluate(iterate.multipliers + length * step)
        change = trial.objective - iterate.objective
        if change < min(1e-4 * length * slope, -rounding):
            return trial
        # Far in the wings, prices are too small to show in J.
        if change < rounding and _error(problem, trial) < _error(problem, iterate):
            return trial
        length *= 0.4
    return None
