"""Fewer observations for the Hessian, where a time has more prices than it can tell apart.

Neighbouring strikes have nearly the same payoff. Within a narrow group of them, the chain feels only the
multipliers' part along a low polynomial in the strike, and the rest meets just the penalty. The Hessian alone
is reduced in this way: the gradient, and so the optimum, still has every price.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, inlined
from mmotvol.transport.problem import Problem

PRICES_PER_NODE = 3
"""If more are left, a QR factorisation takes them down to one for each node, with no loss. That keeps the
cost linear in their number, but would not repay itself on a few."""
TERMS = 4
"""Of the polynomial in the strike. Payoffs are smooth, so a cubic serves a far wider group than a line."""
GROUP_COST = 6.0
"""The most that a group of width w may have of (w³ Σ density / (step * compliance)) ** (1/4), which measures
how much of the Hessian it holds. On listed chains Newton takes no more steps up to 7, but does from 9."""


class Basis(NamedTuple):
    """A sparse matrix (prices, ``size``) of orthonormal columns, and the ``scale`` of each price.

    Row i holds ``entries[i]`` in the ``columns[i]``.
    """

    scale: Floats
    entries: Floats
    columns: Ints
    size: int


class Reduction(NamedTuple):
    """A ``basis`` of fewer columns than prices, and ``payoffs`` = basisᵀ (scale G)."""

    basis: Basis
    payoffs: Floats


def whole_basis(n_prices: int) -> Basis:
    """The identity, for prices that are left alone."""
    return Basis(np.ones(n_prices), np.ones((n_prices, 1)), np.arange(n_prices)[:, None], n_prices)


def joined(bases: Sequence[Basis]) -> csr_array:
    """The bases of several times along the diagonal of one matrix."""
    offsets = np.cumsum([0, *(basis.size for basis in bases)])
    columns = [(basis.columns + offset).ravel() for basis, offset in zip(bases, offsets, strict=False)]
    entries = [basis.entries.ravel() for basis in bases]
    n_prices, widths = np.transpose([basis.entries.shape for basis in bases])
    row_starts = np.append(0, widths.repeat(n_prices).cumsum())
    shape = (n_prices.sum(), offsets[-1])
    return csr_array((np.concatenate(entries), np.concatenate(columns), row_starts), shape)


def reduce_prices(problem: Problem, k: int, compliance: Floats, mass: Floats) -> Reduction | None:
    """For the prices at time ``k``, whose nodes have this ``mass``. None if they are best left alone."""
    if compliance.min() <= 0:
        return None
    scale = compliance**-0.5
    payoffs = problem.payoffs[k]
    most = PRICES_PER_NODE * len(mass)
    if problem.strikes is not None:
        strikes = problem.strikes[problem.rows[k]]
        levels = np.exp(problem.nodes[k])
        density = np.interp(strikes, levels[1:], (mass[1:] + mass[:-1]) / 2 / (levels[1:] - levels[:-1]))
        ends = np.empty(len(strikes), np.int64)
        n_groups = _find_groups(strikes, density / problem.durations[k - 1] / compliance, ends)
        ends = ends[:n_groups]
        count = min(ends[0], TERMS) + np.minimum(ends[1:] - ends[:-1], TERMS).sum()
        if count < min(most, len(strikes)):
            entries = np.zeros((len(strikes), TERMS))
            columns = np.zeros((len(strikes), TERMS), np.int64)
            reduced = np.zeros((count, len(mass)))
            _project(strikes, scale, payoffs, ends, entries, columns.reshape(-1), reduced)
            return Reduction(Basis(scale, entries, columns, len(reduced)), reduced)
    if len(compliance) <= most:
        return None
    entries, reduced = np.linalg.qr(payoffs * scale[:, None])
    every_column = np.broadcast_to(np.arange(len(reduced)), entries.shape)
    return Reduction(Basis(scale, entries, every_column, len(reduced)), reduced)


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


@compiled("vector vector matrix ints matrix! ints! matrix!")
def _project(
    strikes: Floats, scale: Floats, payoffs: Floats, ends: Ints, entries: Floats, columns: Ints, out: Floats
) -> None:
    """Write the groups' orthonormal polynomials as in a ``Basis``, and add their payoffs to ``out``."""
    column = 0
    begin = 0
    for end in ends:
        for power in range(min(end - begin, TERMS)):
            for i in range(begin, end):
                columns[i * TERMS + power] = column
                if power == 0:
                    entries[i, power] = scale[i]
                else:
                    entries[i, power] = entries[i, power - 1] * (strikes[i] - strikes[begin])
            _orthonormalise(entries, power, begin, end)
            for i in range(begin, end):
                weight = entries[i, power] * scale[i]
                for node in range(payoffs.shape[1]):
                    out[column, node] += weight * payoffs[i, node]
            column += 1
        begin = end


@inlined
def _orthonormalise(entries: Floats, power: int, begin: int, end: int) -> None:
    """Gram-Schmidt against the group's lower powers: twice over, as the scales can differ by many orders."""
    for _ in range(2):
        for lower in range(power):
            overlap = 0.0
            for i in range(begin, end):
                overlap += entries[i, power] * entries[i, lower]
            for i in range(begin, end):
                entries[i, power] -= overlap * entries[i, lower]
    squares = 1e-300
    for i in range(begin, end):
        squares += entries[i, power] ** 2
    for i in range(begin, end):
        entries[i, power] /= math.sqrt(squares)
