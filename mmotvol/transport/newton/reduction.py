"""Fewer observations for the Hessian, where a time has more prices than it can tell apart.

Neighbouring strikes have nearly the same payoff. Within a narrow group of them, all that the chain feels is
the level and the slope of their multipliers, and the rest meets only the penalty. The Hessian alone is
reduced in this way: the gradient, and so the optimum, still has every price.
"""

import math
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol.transport.martingale import MartingaleProblem

PRICES_PER_NODE = 3
"""If more are left, a QR factorisation takes them down to one for each node, with no loss. That keeps the
cost linear in their number, but would not repay itself on a few."""
GROUP_COST = 1.4
"""The most that a group of width w may have of (w³ Σ density / (step * compliance)) ** (1/4), which measures
what a level and a slope leave out. On SPX chains Newton takes no more steps up to 1.5, but does at 2.5."""


class Reduction(NamedTuple):
    """Orthonormal columns ``basis`` (m, fewer), and ``payoffs`` = basisᵀ (``scale`` G)."""

    scale: Floats
    basis: Floats
    payoffs: Floats


def reduce_prices(
    problem: MartingaleProblem, k: int, rows: slice, compliance: Floats, mass: Floats
) -> Reduction | None:
    """For the prices at time ``k``, whose nodes have this ``mass``. None if they are best left alone."""
    if compliance.min() <= 0:
        return None
    scale = compliance**-0.5
    payoffs = problem.payoffs[k]
    most = PRICES_PER_NODE * len(mass)
    if problem.strikes is not None:
        strikes = problem.strikes[rows]
        step = problem.lattice.steps[k - 1]
        levels = np.exp(step.target)
        density = np.interp(strikes, levels[1:], (mass[1:] + mass[:-1]) / 2 / (levels[1:] - levels[:-1]))
        ends = np.empty(len(strikes), np.int64)
        n_groups = _find_groups(strikes, density / step.duration / compliance, GROUP_COST**4, ends)
        ends = ends[:n_groups]
        count = 2 * n_groups - np.count_nonzero(ends[1:] == ends[:-1] + 1) - (ends[0] == 1)
        if count < min(most, len(strikes)):
            basis = np.zeros((count, len(strikes)))
            reduced = np.zeros((count, len(mass)))
            _project(strikes, scale, payoffs, ends, basis, reduced)
            return Reduction(scale, basis.T, reduced)
    if len(compliance) <= most:
        return None
    return Reduction(scale, *np.linalg.qr(payoffs * scale[:, None]))


@compiled("vector vector float ints!")
def _find_groups(strikes: Floats, stiffness: Floats, most_cost: float, ends: Ints) -> int:
    """Write where each group ends, and return their number. None spans the money, where puts become calls."""
    count = 0
    begin = 0
    while begin < len(strikes):
        end = begin + 1
        total = stiffness[begin]
        while end < len(strikes) and (strikes[end] < 1) == (strikes[begin] < 1):
            total += stiffness[end]
            if end - begin >= 2 and total * (strikes[end] - strikes[begin]) ** 3 > most_cost:
                break
            end += 1
        ends[count] = end
        count += 1
        begin = end
    return count


@compiled("vector vector matrix ints matrix! matrix!")
def _project(strikes: Floats, scale: Floats, payoffs: Floats, ends: Ints, basis: Floats, out: Floats) -> None:
    """Write each group's level and slope as rows of ``basis``, and add their scaled payoffs to ``out``."""
    row = 0
    begin = 0
    for end in ends:
        total = 0.0
        centre = 0.0
        for i in range(begin, end):
            total += scale[i] ** 2
            centre += scale[i] ** 2 * (strikes[i] - strikes[begin])
        for power in range(min(end - begin, 2)):
            norm = 1e-300
            for i in range(begin, end):
                basis[row, i] = scale[i] * (strikes[i] - strikes[begin] - centre / total if power else 1.0)
                norm += basis[row, i] ** 2
            for i in range(begin, end):
                basis[row, i] /= math.sqrt(norm)
                weight = basis[row, i] * scale[i]
                for node in range(payoffs.shape[1]):
                    out[row, node] += weight * payoffs[i, node]
            row += 1
        begin = end
