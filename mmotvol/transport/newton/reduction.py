"""Fewer observations for the Hessian, where a time has more prices than it can tell apart.

Neighbouring strikes have nearly the same payoff. Within a narrow group of them, the chain feels only the
multipliers' part along a low polynomial in the strike, and the rest meets just the penalty. The Hessian alone
is reduced in this way: the gradient, and so the optimum, still has every price.
"""

import math
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, inlined
from mmotvol.transport.martingale import MartingaleProblem

PRICES_PER_NODE = 3
"""If more are left, a QR factorisation takes them down to one for each node, with no loss. That keeps the
cost linear in their number, but would not repay itself on a few."""
TERMS = 4
"""Of the polynomial in the strike. Payoffs are smooth, so a cubic serves a far wider group than a line."""
GROUP_COST = 6.0
"""The most that a group of width w may have of (w³ Σ density / (step * compliance)) ** (1/4), which measures
how much of the Hessian it holds. On listed chains Newton takes no more steps up to 7, but does from 9."""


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
        n_groups = _find_groups(strikes, density / step.duration / compliance, ends)
        ends = ends[:n_groups]
        count = min(ends[0], TERMS) + np.minimum(ends[1:] - ends[:-1], TERMS).sum()
        if count < min(most, len(strikes)):
            basis = np.zeros((count, len(strikes)))
            reduced = np.zeros((count, len(mass)))
            _project(strikes, scale, payoffs, ends, basis, reduced)
            return Reduction(scale, basis.T, reduced)
    if len(compliance) <= most:
        return None
    return Reduction(scale, *np.linalg.qr(payoffs * scale[:, None]))


@compiled("vector vector ints!")
def _find_groups(strikes: Floats, stiffness: Floats, ends: Ints) -> int:
    """Write where each group ends, and return their number. None spans the money, where puts become calls."""
    count = 0
    begin = 0
    while begin < len(strikes):
        end = begin + 1
        total = stiffness[begin]
        while end < len(strikes) and (strikes[end] < 1) == (strikes[begin] < 1):
            total += stiffness[end]
            if end - begin >= TERMS and total * (strikes[end] - strikes[begin]) ** 3 > GROUP_COST**4:
                break
            end += 1
        ends[count] = end
        count += 1
        begin = end
    return count


@compiled("vector vector matrix ints matrix! matrix!")
def _project(strikes: Floats, scale: Floats, payoffs: Floats, ends: Ints, basis: Floats, out: Floats) -> None:
    """Write each group's orthonormal polynomials as rows of ``basis``, and add their payoffs to ``out``."""
    first_row = 0
    begin = 0
    for end in ends:
        n_rows = min(end - begin, TERMS)
        for row in range(first_row, first_row + n_rows):
            for i in range(begin, end):
                if row == first_row:
                    basis[row, i] = scale[i]
                else:
                    basis[row, i] = basis[row - 1, i] * (strikes[i] - strikes[begin])
            _orthonormalise(basis, row, first_row, begin, end)
            for i in range(begin, end):
                weight = basis[row, i] * scale[i]
                for node in range(payoffs.shape[1]):
                    out[row, node] += weight * payoffs[i, node]
        first_row += n_rows
        begin = end


@inlined
def _orthonormalise(basis: Floats, row: int, first_row: int, begin: int, end: int) -> None:
    """Gram-Schmidt against the group's earlier rows: twice over, as the scales can differ by many orders."""
    for _ in range(2):
        for earlier in range(first_row, row):
            overlap = 0.0
            for i in range(begin, end):
                overlap += basis[row, i] * basis[earlier, i]
            for i in range(begin, end):
                basis[row, i] -= overlap * basis[earlier, i]
    squares = 1e-300
    for i in range(begin, end):
        squares += basis[row, i] ** 2
    for i in range(begin, end):
        basis[row, i] /= math.sqrt(squares)
