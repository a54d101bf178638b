"""The transport of a chain in (x, factor), of which only the moves in x are tilted.

With each branch's share q_b fixed, and one hedge φ for each state, the backward pass is

    V_k = min over φ of τ Σ_b q_b log Σ_y p̄(y | b) exp[(V_{k+1}(y) + φ r(y)) / τ] + Λ_k · G_k.

What is left is smooth and convex in the multipliers Λ. Its Hessian would need the covariance of thousands of
states, so L-BFGS minimises it, preconditioned by the Hessian of a chain in x alone.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats, Ints
from mmotvol.kernels.interface import Array, BranchedBand, Kernels
from mmotvol.transport.martingale import Progress
from mmotvol.transport.newton.hessian import Hessian
from mmotvol.transport.newton.solver import BACKTRACK, OBJECTIVE_ROUNDING, SUFFICIENT_DECREASE
from mmotvol.transport.penalties import PricePenalty

FIRST_STEP = 0.45
"""Of the preconditioner's step. A state of low variance feels a payoff's bends more than the average one."""
MAX_TRIALS = 8
"""Of a line search. Each costs a pass, and a step below a thousandth of the first would gain nothing."""


@dataclass(frozen=True)
class BranchedProblem:
    """Minimise Σ E[τ KL] + penalty(E[G] - targets) over martingales that keep the branches' shares.

    Price i is paid at the time whose index is ``time_of_price[i]``, and those rise. ``payoffs`` maps each
    such index to G (m_k, n_k). A solve ends once every price is within its ``precision`` of optimal.
    """

    time_of_price: Ints
    payoffs: Mapping[int, Floats]
    targets: Floats
    penalty: PricePenalty
    precision: Floats


class Iterate(NamedTuple):
    """The optimal chain for fixed multipliers: its ``values`` V and ``marginals`` at each time."""

    multipliers: Floats
    objective: float
    gradient: Floats
    prices: Floats
    values: list[Array]
    marginals: list[Array]


class Reference(NamedTuple):
    """The steps on a device, and what each adds to values of 0: taken off, that makes it a martingale."""

    kernels: Kernels
    bands: Sequence[BranchedBand]
    offsets: Sequence[Array]


def solve_branched(
    reference: Reference,
    problem: BranchedProblem,
    preconditioner: Hessian,
    *,
    start: Floats,
    max_iter: int,
    callback: Callable[[Progress], None],
) -> tuple[Iterate, bool]:
    """The last iterate, and whether it converged."""
    passes = _Passes(reference, problem)
    iterate = passes.evaluate(start)
    directions = _Directions(preconditioner)
    for _ in range(max_iter):
        if _error(problem, iterate) <= 1:
            break
        trial = _line_search(passes, iterate, directions.step(iterate.gradient))
        if trial is None:
            break
        moved = trial.multipliers - iterate.multipliers
        directions.learn(moved, trial.gradient - iterate.gradient)
        iterate = trial
        price_error = float(np.sqrt(np.mean((iterate.prices - problem.targets) ** 2)))
        iterate_error = float(np.linalg.norm(moved) / np.linalg.norm(iterate.multipliers))
        callback(Progress(price_error, martingale_error=0.0, iterate_error=iterate_error))
    return iterate, _error(problem, iterate) <= 1


class _Passes:
    """Only the multipliers go to the device, and only the prices and V_0 come back."""

    def __init__(self, reference: Reference, problem: BranchedProblem) -> None:
        self.reference = reference
        self.problem = problem
        self.payoffs = {k: reference.kernels.asarray(payoffs) for k, payoffs in problem.payoffs.items()}
        self.rows = dict(zip(problem.payoffs, by_expiry(problem.time_of_price), strict=True))

    def evaluate(self, multipliers: Floats) -> Iterate:
        kernels, bands, offsets = self.reference
        positions = kernels.asarray(multipliers)
        values = [kernels.zeros(self.payoffs[len(bands)].shape[1])]
        for k in range(len(bands), 0, -1):
            if k in self.payoffs:
                values[-1] = values[-1] + positions[self.rows[k]] @ self.payoffs[k]
            values.append(bands[k - 1].tilt(values[-1]) - offsets[k - 1])
        values.reverse()

        marginals = [kernels.asarray(np.ones(1))]
        on_device = kernels.zeros(len(multipliers))
        for k, band in enumerate(bands, 1):
            marginals.append(band.push(marginals[-1]))
            if k in self.payoffs:
                on_device[self.rows[k]] = self.payoffs[k] @ marginals[-1]
        prices = kernels.to_numpy(on_device)

        problem = self.problem
        objective = kernels.to_numpy(values[0])[0] - multipliers @ problem.targets
        objective += problem.penalty.conjugate(multipliers).sum()
        gradient = prices - problem.targets + problem.penalty.slack(multipliers)
        return Iterate(multipliers, float(objective), gradient, prices, values, marginals)


class _Directions:
    """L-BFGS's two loops. It forgets nothing, since a pass costs far more than all its pairs."""

    def __init__(self, preconditioner: Hessian) -> None:
        self.preconditioner = preconditioner
        self.pairs: list[tuple[Floats, Floats]] = []

    def learn(self, moved: Floats, gradient_change: Floats) -> None:
        if moved @ gradient_change > 0:
            self.pairs.append((moved, gradient_change))

    def step(self, gradient: Floats) -> Floats:
        rest = gradient
        weights = []
        for moved, change in reversed(self.pairs):
            weights.append(moved @ rest / (moved @ change))
            rest = rest - weights[-1] * change
        step = FIRST_STEP * self.preconditioner.solve(rest)
        for (moved, change), weight in zip(self.pairs, reversed(weights), strict=True):
            step = step + (weight - change @ step / (moved @ change)) * moved
        return -step


def _error(problem: BranchedProblem, iterate: Iterate) -> float:
    return float(np.max(np.abs(iterate.gradient) / problem.precision))


def _line_search(passes: _Passes, iterate: Iterate, step: Floats) -> Iterate | None:
    """The first of ever shorter steps that makes progress, if any does."""
    slope = float(iterate.gradient @ step)
    rounding = OBJECTIVE_ROUNDING * (1 + np.abs(iterate.multipliers) @ np.abs(passes.problem.targets))
    length = 1.0
    for _ in range(MAX_TRIALS):
        with np.errstate(over="ignore"):  # An infinite penalty only rejects the trial.
            trial = passes.evaluate(iterate.multipliers + length * step)
        if trial.objective - iterate.objective < SUFFICIENT_DECREASE * length * slope + rounding:
            return trial
        length *= BACKTRACK
    return None
