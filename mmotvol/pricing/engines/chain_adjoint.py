"""How a payoff's value on the fitted chain responds to the prices it is held to, and to its reference.

Between quoted strikes the chain and the diffusion interpolate a moved quote differently, so a value
that comes from the chain needs this adjoint and not the induction's. The chain's solve splits the
payoff into the constraints that hedge it best, whose prices are held, and a rest that follows the reference.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import SAME_TIME, by_expiry, grid_index
from mmotvol._base.typing import Floats, Ints
from mmotvol.localvol.surface import Surface
from mmotvol.model.chain import Chain, mixture, smoothed_payoffs
from mmotvol.model.model import Model

_PROBES = 400
_SPREAD_OFFSETS = math.sqrt(3) * np.array([[-2.0], [-1.0], [1.0], [2.0]])
_SPREAD_WEIGHTS = np.array([[1.0], [-2.0], [2.0], [-1.0]]) / (24 * math.sqrt(3))
"""The stencil by which the lattice's kernel narrows or widens with the vol's curvature."""


class Gradient(NamedTuple):
    """A value's derivatives in the surface's coefficients, and in the unit prices of the constraints."""

    surface: Floats
    constraints: Floats


class _Step:
    """One step of the chain as bands (n, width): its chances, its targets and its centred returns."""

    def __init__(self, chain: Chain, k: int) -> None:
        self.chain, self.k, self.chances = chain, k, chain.bands[k]
        self.mass, self.duration = chain.marginals[k], chain.times[k + 1] - chain.times[k]
        self.targets = chain.starts[k][:, None] + np.arange(self.chances.shape[1])
        returns = np.expm1(chain.nodes[k + 1][self.targets] - chain.nodes[k][:, None])
        returns -= self.mean(returns)[:, None]
        self.moves = returns / np.sqrt(self.mean(returns**2) + 1e-300)[:, None]

    def mean(self, band: Floats) -> Floats:
        return np.einsum("ij,ij->i", self.chances, band)

    def hedged(self, band: Floats) -> Floats:
        """What is left of an amount after cash and the best delta hedge."""
        return band - self.mean(band)[:, None] - self.moves * self.mean(band * self.moves)[:, None]

    def by_target(self, band: Floats) -> Floats:
        """The expectation of an amount, split by the node that the step ends on."""
        weights = (self.mass[:, None] * self.chances * band).ravel()
        return np.bincount(self.targets.ravel(), weights, len(self.chain.nodes[self.k + 1])).astype(float)

    def dense(self, band: Floats) -> Floats:
        matrix = np.zeros((len(band), len(self.chain.nodes[self.k + 1])))
        np.put_along_axis(matrix, self.targets, band, axis=1)
        return matrix

    def add_gradient(self, surface: Surface, amounts: Floats, gradient: Floats) -> None:
        """Add the derivative of an amount's mean through a kernel that is Gaussian in z = ∫ dx / (vol √h)."""
        chain, k = self.chain, self.k
        source, target, t = chain.nodes[k], chain.nodes[k + 1], chain.times[k] + self.duration / 2
        x = np.interp(np.linspace(0, len(target) - 1, _PROBES), np.arange(len(target)), target)
        variance = surface.vol(t, x) ** 2 * self.duration
        own = np.maximum(
            variance - (chain.smoothing_variance[k + 1] - chain.smoothing_variance[k]), variance / 2
        )
        gaps = np.diff(x) * (own[1:] ** -0.5 + own[:-1] ** -0.5) / 2
        z = np.r_[0.0, np.cumsum(gaps)]
        start, end = np.interp(source, x, z), np.interp(target, x, z)
        u = end[self.targets] - start[:, None]
        u -= self.mean(u)[:, None]
        # On nodes much wider than the step the kernel is no Gaussian, but its variance still follows the vol.
        scale = 2 * self.mean(u * u) / np.maximum(self.mean(self.hedged(u * u) ** 2), 1e-12)
        rest = self.hedged(amounts) * np.minimum(scale, 2.0)[:, None]
        slope, bend = self.mass * self.mean(rest * u), self.mass * self.mean(rest * u * u)
        points = np.r_[end, start, (start + _SPREAD_OFFSETS).ravel()]
        by_integral = np.r_[self.by_target(rest * u), -slope, (bend * _SPREAD_WEIGHTS).ravel()]
        by_gap = np.cumsum(_share_out(z, points, by_integral)[::-1])[::-1][1:] * gaps / 2
        by_log_vol = np.r_[by_gap, 0.0] + np.r_[0.0, by_gap] - _share_out(z, end, self.by_target(rest))
        surface.add_gradient(t, x, by_log_vol * variance / own, gradient)


def _share_out(grid: Floats, points: Floats, weights: Floats) -> Floats:
    """The transpose of linear interpolation from a grid to some points."""
    places = np.interp(points, grid, np.arange(len(grid)))
    index = np.minimum(places.astype(int), len(grid) - 2)
    upper = weights * (places - index)
    return np.bincount(np.r_[index, index + 1], np.r_[weights - upper, upper], len(grid)).astype(float)


def chain_gradient(model: Model, maturity: float, payoff: Callable[[Floats, float], Floats]) -> Gradient:
    """``payoff`` gives today's value on each atom of the chain's ``mixture``, given the variance of N."""
    chain, constraints = model.chain_until(maturity), model.constraints
    atoms, _, variance = mixture(chain, maturity)
    last, amounts = int(grid_index(chain.times, maturity)) - 1, payoff(atoms, variance)
    rows, payoffs = _hedges(model, chain, maturity)
    steps = [_Step(chain, k) for k in range(max(last + 1, *payoffs))]
    on_grid = len(atoms) == len(chain.nodes[last + 1])
    final = amounts[steps[last].targets] if on_grid else amounts.reshape(chain.bands[last].shape)

    def sweep(weights: Floats) -> list[Floats]:
        """For each step, the band of what the payoff less some hedges is worth at its end."""
        values: Floats = np.zeros(len(chain.nodes[len(steps)]))
        bands = []
        for step in reversed(steps):
            if step.k + 1 in payoffs:
                values = values - payoffs[step.k + 1] @ weights
            bands.append(values[step.targets] + (final if step.k == last else 0.0))
            values = step.mean(bands[-1])
        return bands[::-1]

    compliance = constraints.tolerance[rows] / constraints.multiplier_scale[rows]
    weights = _regress(steps, payoffs, sweep(np.zeros(len(rows))), compliance)
    gradient = Gradient(np.zeros(model.surface.offsets[-1]), np.zeros(len(constraints.price)))
    gradient.constraints[rows] = weights
    for step, band in zip(steps, sweep(weights), strict=True):
        step.add_gradient(model.surface, band, gradient.surface)
    return gradient


def _hedges(model: Model, chain: Chain, maturity: float) -> tuple[Ints, dict[int, Floats]]:
    """The constraints of the expiries on either side, and by time index their payoffs (nodes, m)."""
    constraints, expiries = model.constraints, model.surface.expiries
    first = max(int(np.searchsorted(expiries, maturity + SAME_TIME)) - 1, 0)
    groups = by_expiry(constraints.maturity)[first : grid_index(expiries, maturity) + 1]
    rows, payoffs = np.arange(groups[0].start, groups[-1].stop), {}
    for group in groups:
        k = int(grid_index(chain.times, constraints.maturity[group.start]))
        every = smoothed_payoffs(chain.nodes[k], chain.smoothing_variance[k], constraints.log_moneyness[rows])
        payoffs[k] = every.T * ((group.start <= rows) & (rows < group.stop))
    return rows, payoffs


def _regress(
    steps: list[_Step], payoffs: dict[int, Floats], bands: list[Floats], compliance: Floats
) -> Floats:
    """The hedges' weights: a regression under the solver's Hessian, the covariance of hedged amounts."""
    chain = steps[0].chain
    hessian, right = np.diag(compliance), np.zeros(len(compliance))
    values = np.zeros((len(chain.nodes[len(steps)]), len(compliance)))
    for step, band in zip(reversed(steps), reversed(bands), strict=True):
        values = values + payoffs.get(step.k + 1, 0.0)
        right += step.by_target(step.hedged(band)) @ values / step.duration
        root = np.sqrt(step.mass / step.duration)[:, None]
        whole = np.sqrt(chain.marginals[step.k + 1] / step.duration)[:, None] * values
        hedge = root * (step.dense(step.chances * step.moves) @ values)
        values = step.dense(step.chances) @ values
        known = np.r_[root * values, hedge]
        hessian += whole.T @ whole - known.T @ known
    scale = np.sqrt(np.abs(np.diag(hessian)))
    return (
        np.linalg.solve(hessian / np.outer(scale, scale) + 1e-11 * np.eye(len(scale)), right / scale) / scale
    )
