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
from mmotvol.pricing.engines.results import Gradient
from mmotvol.transport.lattice.derivative import BandedStep, log_vol_gradient

RIDGE = 1e-11
"""On a unit diagonal: above rounding, so it settles near-equal hedges, and too small to shrink the rest."""


class _Hedges(NamedTuple):
    """The m options that hedge a payoff: their ``rows`` among the constraints, and what they pay.

    ``payoffs`` maps the index of an expiry among the chain's times to (nodes, m), with 0 for other expiries.
    """

    rows: Ints
    payoffs: dict[int, Floats]


class _Claim(NamedTuple):
    """The payoff, as a band of amounts at the end of the step that holds its maturity."""

    step_index: int
    band: Floats


def chain_gradient(model: Model, maturity: float, payoff: Callable[[Floats, float], Floats]) -> Gradient:
    """``payoff`` gives today's value on each atom of the chain's ``mixture``, given the variance of N."""
    chain = model.chain_until(maturity)
    maturity = model.clock.variance_time(maturity)
    constraints = model.constraints
    atoms, _, smoothing_variance = mixture(chain, maturity)
    amounts = payoff(atoms, smoothing_variance)
    hedges = _nearest_hedges(model, chain, maturity)

    last = int(grid_index(chain.times, maturity)) - 1
    n_steps = max(last + 1, *hedges.payoffs)
    steps = [_banded_step(chain, k) for k in range(n_steps)]
    # At a time of the chain the atoms are its nodes; inside a step there is one for each transition.
    on_grid = len(atoms) == len(chain.nodes[last + 1])
    band = amounts[steps[last].columns] if on_grid else amounts.reshape(chain.bands[last].shape)
    claim = _Claim(last, band)

    unhedged = _hedged_values(steps, claim, hedges, weights=np.zeros(len(hedges.rows)))
    compliance = constraints.tolerance[hedges.rows] / constraints.multiplier_scale[hedges.rows]
    weights = _hedge_weights(chain, steps, hedges, unhedged, compliance)
    by_constraint = np.zeros(len(constraints.price))
    by_constraint[hedges.rows] = weights

    hedged = _hedged_values(steps, claim, hedges, weights)
    return Gradient(surface=_reference_gradient(model, chain, steps, hedged), constraints=by_constraint)


def _banded_step(chain: Chain, k: int) -> BandedStep:
    return BandedStep(
        source=chain.nodes[k],
        target=chain.nodes[k + 1],
        start=chain.starts[k],
        probabilities=chain.bands[k],
        mass=chain.marginals[k],
    )


def _nearest_hedges(model: Model, chain: Chain, maturity: float) -> _Hedges:
    """The constraints of the expiries on either side of a maturity."""
    constraints = model.constraints
    expiries = model.surface.expiries
    before = max(int(np.searchsorted(expiries, maturity + SAME_TIME)) - 1, 0)
    after = grid_index(expiries, maturity)
    groups = by_expiry(constraints.maturity)[before : after + 1]
    rows = np.arange(groups[0].start, groups[-1].stop)
    log_moneyness = constraints.log_moneyness[rows]
    payoffs = {}
    for group in groups:
        k = int(grid_index(chain.times, constraints.maturity[group.start]))
        expires_here = (group.start <= rows) & (rows < group.stop)
        every_payoff = smoothed_payoffs(chain.nodes[k], chain.smoothing_variance[k], log_moneyness)
        payoffs[k] = every_payoff.T * expires_here
    return _Hedges(rows, payoffs)


def _hedged_values(steps: list[BandedStep], claim: _Claim, hedges: _Hedges, weights: Floats) -> list[Floats]:
    """For each step, the band of what the claim less the weighted hedges is worth at its end."""
    values: Floats = np.zeros(len(steps[-1].target))
    bands = []
    for k in reversed(range(len(steps))):
        if k + 1 in hedges.payoffs:
            values = values - hedges.payoffs[k + 1] @ weights
        band = values[steps[k].columns]
        if k == claim.step_index:
            band = band + claim.band
        bands.append(band)
        values = steps[k].mean(band)
    return bands[::-1]


def _hedge_weights(
    chain: Chain, steps: list[BandedStep], hedges: _Hedges, claim_values: list[Floats], compliance: Floats
) -> Floats:
    """A regression of the claim on the hedges under the solver's Hessian, their covariance once delta-hedged.

    ``compliance`` is how far each constraint's price gives way for a unit of its multiplier.
    """
    n_hedges = len(hedges.rows)
    hessian = np.diag(compliance)
    with_claim = np.zeros(n_hedges)
    values = np.zeros((len(steps[-1].target), n_hedges))
    for k in reversed(range(len(steps))):
        step = steps[k]
        duration = chain.times[k + 1] - chain.times[k]
        values = values + hedges.payoffs.get(k + 1, 0.0)
        with_claim += step.by_target(step.hedged(claim_values[k])) @ values / duration

        # The step's covariance is the second moment at its end, less what cash and a delta hedge explain.
        at_end = np.sqrt(chain.marginals[k + 1] / duration)[:, None] * values
        root_mass = np.sqrt(step.mass / duration)[:, None]
        deltas = step.dense(step.probabilities * step.standard_returns) @ values
        values = step.dense(step.probabilities) @ values
        explained = np.r_[root_mass * values, root_mass * deltas]
        hessian += at_end.T @ at_end - explained.T @ explained

    scale = np.sqrt(np.abs(np.diag(hessian)))
    scaled_hessian = hessian / np.outer(scale, scale) + RIDGE * np.eye(n_hedges)
    return np.linalg.solve(scaled_hessian, with_claim / scale) / scale


def _reference_gradient(model: Model, chain: Chain, steps: list[BandedStep], bands: list[Floats]) -> Floats:
    """The derivatives of the bands' expectation in the surface, from which each step's kernel is built."""
    gradient = np.zeros(model.surface.offsets[-1])
    for k, (step, band) in enumerate(zip(steps, bands, strict=True)):
        duration = chain.times[k + 1] - chain.times[k]
        middle = chain.times[k] + duration / 2
        x = step.probe()
        spot_variance = model.surface.vol(middle, x) ** 2 * duration
        smoothing_variance = chain.smoothing_variance[k + 1] - chain.smoothing_variance[k]
        kernel_variance = chain_variance(spot_variance, smoothing_variance)
        by_log_vol = log_vol_gradient(step, x, kernel_variance, band) * spot_variance / kernel_variance
        model.surface.add_gradient(middle, x, by_log_vol, gradient)
    return gradient
