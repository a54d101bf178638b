"""From the duals of the last sweep to the ``Transport`` that users get.

The objective is summed from the transitions themselves, so the duality gap is a real check of the solve.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr, xlogy

from mmotvol._base.typing import Floats
from mmotvol.transport.costs import primal_costs
from mmotvol.transport.descent import Solution
from mmotvol.transport.general.problem import GeneralProblem
from mmotvol.transport.result import Transport


class _SolvedStep(NamedTuple):
    """The ``mass`` (n) that a step starts from, its ``band`` (n, width), and its b and φ_m, both (n, K)."""

    mass: Floats
    band: Floats
    moments: Floats
    potentials: Floats


def to_transport(general: GeneralProblem, solution: Solution, tol: float) -> Transport:
    point = solution.point
    steps = _solved_steps(general, solution)
    as_given = np.argsort(general.places)
    marginal_potentials = tuple(
        (general.support_nodes(k), point.duals[part]) for k, part in general.problem.parts.items()
    )

    entropy = _specific_entropy(general, steps)
    objective = entropy + _soft_costs(general, steps, solution)
    moment_miss = _moment_miss(general, steps)
    return Transport(
        lattice=general.lattice,
        marginals=solution.marginals,
        moments=tuple(step.moments for step in steps),
        prices=solution.prices[as_given],
        specific_entropy=float(entropy),
        value=float(objective + general.unusable_cost),
        duality_gap=float(objective + point.objective),  # The dual objective is -J.
        error=float(max(tol * point.error, moment_miss)),
        converged=bool(solution.converged and moment_miss <= tol),
        n_iter=solution.n_iter,
        _transitions=tuple(step.band for step in steps),
        _moment_potentials=tuple(step.potentials for step in steps),
        _marginal_potentials=marginal_potentials,
        _price_multipliers=solution.multipliers[as_given],
    )


def _solved_steps(general: GeneralProblem, solution: Solution) -> list[_SolvedStep]:
    steps = []
    for read, tilt, mass in zip(general.step_moments, solution.point.tilts, solution.marginals, strict=False):
        h = read.step.duration
        band = tilt.probabilities()
        moments = (read.values @ band[:, :, None])[:, :, 0] / h
        steps.append(_SolvedStep(mass, band, moments, h * general.problem.kernels.to_numpy(tilt.hedges)))
    return steps


def _specific_entropy(general: GeneralProblem, steps: Sequence[_SolvedStep]) -> float:
    """Σ h KL of the first law and of each step's rows against the reference's."""
    entropy = general.problem.durations[0] * rel_entr(steps[0].mass, general.problem.initial).sum()
    for step, solved in zip(general.lattice.steps, steps, strict=True):
        row_entropies = (xlogy(solved.band, solved.band) - solved.band * step.log_reference).sum(1)
        entropy += step.duration * solved.mass @ row_entropies
    return entropy


def _soft_costs(general: GeneralProblem, steps: Sequence[_SolvedStep], solution: Solution) -> float:
    """What the prices, the moments and the marginals cost together."""
    problem = general.problem
    prices = solution.prices[None]
    total = primal_costs(general.price_costs, problem.requirement, prices, solution.multipliers[None]).sum()
    moment_costs = [moment.cost for moment in general.moments]
    for read, solved in zip(general.step_moments, steps, strict=True):
        row_costs = primal_costs(moment_costs, read.requirement, solved.moments, solved.potentials).sum(1)
        total += read.step.duration * solved.mass @ row_costs
    for k, marginal in problem.marginals.items():
        if math.isfinite(marginal.weight):
            total += marginal.weight * rel_entr(solution.marginals[k][marginal.support], marginal.mass).sum()
    return total


def _moment_miss(general: GeneralProblem, steps: Sequence[_SolvedStep]) -> float:
    """The largest expected miss of any moment at any step, as a share of the moment's range."""
    largest = 0.0
    for read, solved in zip(general.step_moments, steps, strict=True):
        residual = read.requirement.residual(solved.potentials, solved.moments)
        # What a hard moment yields is part of its slack, but is a miss all the same.
        yielded = read.give * solved.potentials
        misses = (np.abs(residual) + np.abs(yielded)) / read.span
        largest = max(largest, np.max(solved.mass @ misses, initial=0.0))
    return largest
