"""How a payoff's value on the fitted chain responds to the prices it is held to, and to its reference.

Between quoted strikes the chain and the diffusion interpolate a moved quote differently, so a value
that comes from the chain needs this adjoint and not the induction's. The chain's solve splits the
payoff into the constraints that hedge it best, whose prices are held, and a rest that follows the reference.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import SAME_TIME, by_expiry, grid_index
from mmotvol._base.typing import Floats, Ints
from mmotvol.model.chain import Chain, mixture, smoothed_payoffs
from mmotvol.model.model import Model
from mmotvol.model.reference import chain_variance
from mmotvol.transport.lattice.derivative import BandedStep, log_vol_gradient


class Gradient(NamedTuple):
    """A value's derivatives in the surface's coefficients, and in the unit prices of the constraints."""

    surface: Floats
    constraints: Floats


def chain_gradient(model: Model, maturity: float, payoff: Callable[[Floats, float], Floats]) -> Gradient:
    """``payoff`` gives today's value on each atom of the chain's ``mixture``, given the variance of N."""
    chain = model.chain_until(maturity)
    constraints = model.constraints
    atoms, _, variance = mixture(chain, maturity)
    last = int(grid_index(chain.times, maturity)) - 1
    amounts = payoff(atoms, variance)
    rows, payoffs = _hedges(model, chain, maturity)
    steps = [
        BandedStep(chain.nodes[k], chain.nodes[k + 1], chain.starts[k], chain.bands[k], chain.marginals[k])
        for k in range(max(last + 1, *payoffs))
    ]
    on_grid = len(atoms) == len(chain.nodes[last + 1])
    final = amounts[steps[last].columns] if on_grid else amounts.reshape(chain.bands[last].shape)

    def sweep(weights: Floats) -> list[Floats]:
        """For each step, the band of what the payoff less some hedges is worth at its end."""
        values: Floats = np.zeros(len(chain.nodes[len(steps)]))
        bands = []
        for k, step in reversed(list(enumerate(steps))):
            if k + 1 in payoffs:
                values = values - payoffs[k + 1] @ weights
            bands.append(values[step.columns] + (final if k == last else 0.0))
            values = step.mean(bands[-1])
        return bands[::-1]

    compliance = constraints.tolerance[rows] / constraints.multiplier_scale[rows]
    weights = _regress(chain, steps, payoffs, sweep(np.zeros(len(rows))), compliance)
    gradient = Gradient(np.zeros(model.surface.offsets[-1]), np.zeros(len(constraints.price)))
    gradient.constraints[rows] = weights
    for k, (step, band) in enumerate(zip(steps, sweep(weights), strict=True)):
        duration = chain.times[k + 1] - chain.times[k]
        middle = chain.times[k] + duration / 2
        x = step.probe()
        whole = model.surface.vol(middle, x) ** 2 * duration
        own = chain_variance(whole, chain.smoothing_variance[k + 1] - chain.smoothing_variance[k])
        by_log_vol = log_vol_gradient(step, x, own, band) * whole / own
        model.surface.add_gradient(middle, x, by_log_vol, gradient.surface)
    return gradient


def _hedges(model: Model, chain: Chain, maturity: float) -> tuple[Ints, dict[int, Floats]]:
    """The constraints of the expiries on either side, and by time index their payoffs (nodes, m)."""
    constraints = model.constraints
    expiries = model.surface.expiries
    first = max(int(np.searchsorted(expiries, maturity + SAME_TIME)) - 1, 0)
    groups = by_expiry(constraints.maturity)[first : grid_index(expiries, maturity) + 1]
    rows = np.arange(groups[0].start, groups[-1].stop)
    payoffs = {}
    for group in groups:
        k = int(grid_index(chain.times, constraints.maturity[group.start]))
        every = smoothed_payoffs(chain.nodes[k], chain.smoothing_variance[k], constraints.log_moneyness[rows])
        payoffs[k] = every.T * ((group.start <= rows) & (rows < group.stop))
    return rows, payoffs


def _regress(
    chain: Chain, steps: list[BandedStep], payoffs: dict[int, Floats], bands: list[Floats], compliance: Floats
) -> Floats:
    """The hedges' weights: a regression under the solver's Hessian, the covariance of hedged amounts."""
    hessian = np.diag(compliance)
    right = np.zeros(len(compliance))
    values = np.zeros((len(chain.nodes[len(steps)]), len(compliance)))
    for k in reversed(range(len(steps))):
        step = steps[k]
        duration = chain.times[k + 1] - chain.times[k]
        values = values + payoffs.get(k + 1, 0.0)
        right += step.by_target(step.hedged(bands[k])) @ values / duration
        root = np.sqrt(step.mass / duration)[:, None]
        whole = np.sqrt(chain.marginals[k + 1] / duration)[:, None] * values
        hedge = root * (step.dense(step.probabilities * step.standard_returns) @ values)
        values = step.dense(step.probabilities) @ values
        known = np.r_[root * values, hedge]
        hessian += whole.T @ whole - known.T @ known
    scale = np.sqrt(np.abs(np.diag(hessian)))
    return (
        np.linalg.solve(hessian / np.outer(scale, scale) + 1e-11 * np.eye(len(scale)), right / scale) / scale
    )
