"""From the duals of the last sweep to the ``Transport`` that users get.

The objective is summed from the transitions themselves, so the duality gap is a real check of the solve.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr, xlogy

from mmotvol._base.typing import Floats
from mmotvol.kernels.moments import log_reference
from mmotvol.transport.costs import primal_costs
from mmotvol.transport.general import GeneralProblem
from mmotvol.transport.result import Transport
from mmotvol.transport.sinkhorn.dual import Point
from mmotvol.transport.sinkhorn.solver import Sweep


class _SolvedStep(NamedTuple):
    """The ``mass`` (n) that a step starts from, its ``band`` (n, width), and its b and φ_m, both (n, K)."""

    mass: Floats
    band: Floats
    moments: Floats
    potentials: Floats


def to_transport(problem: GeneralProblem, sweep: Sweep, n_iter: int, stopped: bool, tol: float) -> Transport:
    """The chain of a sweep. ``stopped`` says whether a stopping rule, not a limit, ended the solve."""
    point = sweep.point
    marginals = tuple(problem.dual.masses(law) for law in sweep.log_marginals)
    steps = _solved_steps(problem, point, marginals)
    prices, multipliers = _prices_and_multipliers(problem, point, marginals)
    marginal_potentials = tuple(
        (problem.support_nodes(block), point.duals[problem.dual.parts[block]])
        for block in problem.marginal_blocks
    )

    entropy = _specific_entropy(problem, steps)
    objective = entropy + _soft_costs(problem, steps, marginals, prices, multipliers)
    moment_miss = _moment_miss(problem, steps)
    return Transport(
        lattice=problem.lattice,
        marginals=marginals,
        moments=tuple(step.moments for step in steps),
        prices=prices,
        specific_entropy=float(entropy),
        value=float(objective + problem.unusable_cost),
        duality_gap=float(objective + point.objective),  # The dual objective is -J.
        error=float(max(problem.error(sweep), moment_miss)),
        converged=bool(stopped and moment_miss <= tol),
        n_iter=n_iter,
        _transitions=tuple(step.band for step in steps),
        _moment_potentials=tuple(step.potentials for step in steps),
        _marginal_potentials=marginal_potentials,
        _price_multipliers=multipliers,
    )


def _solved_steps(problem: GeneralProblem, point: Point, marginals: Sequence[Floats]) -> list[_SolvedStep]:
    steps = []
    for k, band in enumerate(problem.dual.transitions(point)):
        h = problem.lattice.steps[k].duration
        moments = (problem.step_moments[k].values @ band[:, :, None])[:, :, 0] / h
        tilt = point.tilts[k]
        potentials = tilt.potentials
        if potentials is None:  # A martingale move keeps φ_m / h, on the device.
            potentials = problem.dual.kernels.to_numpy(tilt.state.hedge)[:, None] * h
        steps.append(_SolvedStep(marginals[k], band, moments, potentials))
    return steps


def _prices_and_multipliers(
    problem: GeneralProblem, point: Point, marginals: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """E[G] and Λ, in the order that the prices were given."""
    prices = np.zeros(len(problem.prices))
    multipliers = np.zeros(len(problem.prices))
    for block, places in problem.price_blocks.items():
        prices[places] = block.payoffs @ marginals[block.index]
        multipliers[places] = point.duals[problem.dual.parts[block]]
    return prices, multipliers


def _specific_entropy(problem: GeneralProblem, steps: Sequence[_SolvedStep]) -> float:
    """Σ h KL of the first law and of each step's rows against the reference's."""
    entropy = problem.lattice.steps[0].duration * rel_entr(steps[0].mass, problem.initial).sum()
    for step, solved in zip(problem.lattice.steps, steps, strict=True):
        row_entropies = (xlogy(solved.band, solved.band) - solved.band * log_reference(step)).sum(1)
        entropy += step.duration * solved.mass @ row_entropies
    return entropy


def _soft_costs(
    problem: GeneralProblem,
    steps: Sequence[_SolvedStep],
    marginals: Sequence[Floats],
    prices: Floats,
    multipliers: Floats,
) -> float:
    """What the moments, the prices and the marginals cost together."""
    total = 0.0
    moment_costs = [moment.cost for moment in problem.moments]
    for read, solved in zip(problem.step_moments, steps, strict=True):
        row_costs = primal_costs(moment_costs, read.requirement, solved.moments, solved.potentials).sum(1)
        total += read.step.duration * solved.mass @ row_costs
    for block, places in problem.price_blocks.items():
        costs = [problem.prices[place].cost for place in places]
        total += primal_costs(costs, block.requirement, prices[None, places], multipliers[None, places]).sum()
    for marginal in problem.marginal_blocks:
        if math.isfinite(marginal.weight):
            mass = marginals[marginal.index][marginal.support]
            total += marginal.weight * rel_entr(mass, marginal.mass).sum()
    return total


def _moment_miss(problem: GeneralProblem, steps: Sequence[_SolvedStep]) -> float:
    """The largest expected miss of any moment at any step, as a share of the moment's range."""
    largest = 0.0
    for read, solved in zip(problem.step_moments, steps, strict=True):
        residual = read.requirement.residual(solved.potentials, solved.moments)
        # What a hard moment yields is part of its slack, but is a miss all the same.
        yielded = read.give * solved.potentials
        misses = (np.abs(residual) + np.abs(yielded)) / read.span
        largest = max(largest, np.max(solved.mass @ misses, initial=0.0))
    return largest
