"""One time step of the diffusion in two dimensions, by the scheme of Hundsdorfer and Verwer.

With a step's generator F = F_spot + F_factor + F_cross, and R = (1 - θ F_factor)⁻¹ (1 - θ F_spot)⁻¹, values
go back by 1 + (2 + R F / 2 - R) R F. That is of second order in time. A law goes forwards by the exact
transpose, since the same scheme on the transposed generator is unstable next to a variance of 0.

A *plane* is an array (nodes, layers) laid flat, with a margin of zeros at each end, so that every entry has
eight neighbours to read.
"""

import math
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import compiled, helper, inlined
from mmotvol._native.simd import LANES, load, splat, store
from mmotvol.stochastic.diffusion.layers import Generator

THETA = 0.5 + math.sqrt(3) / 6
"""The least at which the scheme is stable with any correlation and any drift (in 't Hout and Welfert)."""
NODES_AT_ONCE = 32
"""Of the solve along the factor: their rows of two planes stay in the first cache."""
_TINY = 1e-150
"""Stands for zero, since arithmetic on denormals is slow."""


class _Work(NamedTuple):
    """Planes, of which ``spot_pivots`` holds the inverse pivots of each layer's tridiagonal solve."""

    first: Floats
    second: Floats
    third: Floats
    spot_pivots: Floats


class Stepper:
    """Steps on a mesh of one size, with the room that they need."""

    def __init__(self, n_nodes: int, n_layers: int) -> None:
        self.size = n_nodes * n_layers
        self.scratch = np.zeros((len(_Work._fields), self.size + 2 * (n_layers + LANES)))

    def roll_back(self, generator: Generator, values: Floats) -> None:
        """Step a contiguous stack of ``values`` (..., nodes, layers) in place."""
        _advance(*generator, False, self.scratch, values.reshape(-1, self.size))

    def push(self, generator: Generator, law: Floats) -> Floats:
        """Step a ``law`` (nodes, layers) in place. Returns its mean over the step, on which F has acted."""
        _advance(*generator.transposed(), True, self.scratch, law.reshape(-1, self.size))
        margin = law.shape[1] + LANES
        return _Work(*self.scratch).second[margin:-margin].reshape(law.shape)


@compiled("matrix matrix vector matrix matrix bool matrix! matrix!")
def _advance(
    spot_rates: Floats,
    spot_slopes: Floats,
    ratios: Floats,
    factor_rates: Floats,
    factor_slopes: Floats,
    transposed: bool,
    scratch: Floats,
    stack: Floats,
) -> None:
    generator = Generator(spot_rates, spot_slopes, ratios, factor_rates, factor_slopes)
    work = _Work(scratch[0], scratch[1], scratch[2], scratch[3])
    margin = len(ratios) + LANES
    factor_terms = np.empty((3, len(ratios)))
    _factorise(generator, work.spot_pivots, factor_terms)
    for values in stack:
        for at in range(0, len(values), LANES):
            store(work.first, margin + at, load(values, at))
        if transposed:
            _change_of_law(generator, work, factor_terms)
        else:
            _change_of_values(generator, work, factor_terms)
        for at in range(0, len(values), LANES):
            store(values, at, load(values, at) + load(work.first, margin + at))


@inlined
def _change_of_values(generator: Generator, work: _Work, factor_terms: Floats) -> None:
    """Replace the first plane by (2 + R F / 2 - R) R F times it."""
    _apply(generator, work.first, work.second)
    _solve_spot(generator, work.spot_pivots, work.second, work.third)
    _solve_factor(factor_terms, work.third, work.third)
    _apply(generator, work.third, work.first)
    for at in range(0, len(work.first), LANES):
        store(
            work.second, at, load(work.second, at) + splat(0.5) * load(work.first, at) - load(work.third, at)
        )
    _solve_spot(generator, work.spot_pivots, work.second, work.first)
    _solve_factor(factor_terms, work.first, work.first)
    for at in range(0, len(work.first), LANES):
        store(work.first, at, load(work.first, at) + load(work.third, at))


@inlined
def _change_of_law(generator: Generator, work: _Work, factor_terms: Floats) -> None:
    """Replace the first plane by F R (2 + F R / 2 - R) times it, where R solves in the other order."""
    _solve_factor(factor_terms, work.first, work.second)
    _solve_spot(generator, work.spot_pivots, work.second, work.second)
    _apply(generator, work.second, work.third)
    for at in range(0, len(work.first), LANES):
        doubled = splat(2.0) * load(work.first, at)
        store(work.second, at, doubled + splat(0.5) * load(work.third, at) - load(work.second, at))
    _solve_factor(factor_terms, work.second, work.second)
    _solve_spot(generator, work.spot_pivots, work.second, work.second)
    _apply(generator, work.second, work.first)


@helper
def _apply(generator: Generator, plane: Floats, out: Floats) -> None:
    """out = F plane."""
    n_layers = len(generator.ratios)
    rates = generator.factor_rates
    slopes = generator.factor_slopes
    for i in range(generator.spot_rates.shape[1]):
        rate_below = splat(generator.spot_rates[0, i])
        own_rate = splat(generator.spot_rates[1, i])
        rate_above = splat(generator.spot_rates[2, i])
        slope_below = splat(generator.spot_slopes[0, i])
        slope_above = splat(generator.spot_slopes[2, i])
        for j in range(0, n_layers, LANES):
            at = (i + 1) * n_layers + LANES + j
            below = at - n_layers
            above = at + n_layers
            here = load(plane, at)
            by_spot = rate_below * load(plane, below) + own_rate * here + rate_above * load(plane, above)
            total = load(generator.ratios, j) * by_spot + load(rates, n_layers + j) * here
            slope_under = slope_below * load(plane, below - 1) + slope_above * load(plane, above - 1)
            slope_over = slope_below * load(plane, below + 1) + slope_above * load(plane, above + 1)
            total = total + load(rates, j) * load(plane, at - 1) + load(slopes, j) * slope_under
            total = total + load(rates, 2 * n_layers + j) * load(plane, at + 1)
            store(out, at, total + load(slopes, 2 * n_layers + j) * slope_over)


@helper
def _factorise(generator: Generator, spot_pivots: Floats, factor_terms: Floats) -> None:
    """The inverse pivots of Thomas's algorithm along the spot, and its three terms along the factor."""
    n_layers = len(generator.ratios)
    rates = generator.spot_rates
    for i in range(rates.shape[1]):
        diagonal = splat(THETA * rates[1, i])
        coupling = splat(THETA**2 * rates[0, i] * rates[2, max(i - 1, 0)])
        for j in range(0, n_layers, LANES):
            at = (i + 1) * n_layers + LANES + j
            ratios = load(generator.ratios, j)
            pivot = splat(1.0) - ratios * (diagonal + ratios * coupling * load(spot_pivots, at - n_layers))
            store(spot_pivots, at, splat(1.0) / pivot)
    rates = generator.factor_rates
    inverse = 0.0
    for j in range(n_layers):
        inverse = 1 / (1 - THETA * rates[1, j] - THETA**2 * rates[0, j] * rates[2, max(j - 1, 0)] * inverse)
        factor_terms[0, j] = THETA * rates[0, j] * inverse
        factor_terms[1, j] = inverse
        factor_terms[2, j] = THETA * rates[2, j] * inverse


@helper
def _solve_spot(generator: Generator, pivots: Floats, right: Floats, out: Floats) -> None:
    """out = (1 - θ F_spot)⁻¹ right. The two may be one plane."""
    n_layers = len(generator.ratios)
    n_nodes = generator.spot_rates.shape[1]
    for i in range(n_nodes):
        rate = splat(THETA * generator.spot_rates[0, i])
        for j in range(0, n_layers, LANES):
            at = (i + 1) * n_layers + LANES + j
            carried = rate * load(generator.ratios, j) * load(out, at - n_layers)
            store(out, at, (load(right, at) + carried) * load(pivots, at) + splat(_TINY))
    for i in range(n_nodes - 1, -1, -1):
        rate = splat(THETA * generator.spot_rates[2, i])
        for j in range(0, n_layers, LANES):
            at = (i + 1) * n_layers + LANES + j
            carried = rate * load(generator.ratios, j) * load(pivots, at) * load(out, at + n_layers)
            store(out, at, load(out, at) + carried)


@helper
def _solve_factor(terms: Floats, right: Floats, out: Floats) -> None:
    """out = (1 - θ F_factor)⁻¹ right. The two may be one plane.

    Each node's solve is a chain of dependent steps, so a few nodes take turns to keep the multipliers busy.
    """
    n_layers = terms.shape[1]
    end = len(out) - n_layers - LANES
    block = NODES_AT_ONCE * n_layers
    for first in range(n_layers + LANES, end, block):
        last = min(first + block, end)
        for j in range(n_layers):
            for at in range(first + j, last, n_layers):
                out[np.uint64(at)] = terms[1, j] * right[np.uint64(at)] + terms[0, j] * out[np.uint64(at - 1)]
        for j in range(n_layers - 2, -1, -1):
            for at in range(first + j, last, n_layers):
                out[np.uint64(at)] += terms[2, j] * out[np.uint64(at + 1)]
