"""How a payoff's value on the fitted chain responds to the prices it is held to, and to its reference.

Between quoted strikes the chain and the diffusion interpolate a moved quote differently, so a value
that comes from the chain needs this adjoint and not the induction's. The chain's solve splits the
payoff into the constraints that hedge it best, whose prices are held, and a rest that follows the reference.
"""

from collections.abc import Callable, Mapping

import numpy as np

from mmotvol._base.times import by_expiry, grid_index
from mmotvol._base.typing import Floats
from mmotvol.model.chain import Chain, mixture, smoothed_payoffs
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.fitted import FittedModel
from mmotvol.model.problem import solved_problem
from mmotvol.model.reference import chain_variance, smoothing_rates
from mmotvol.products.induction.gradient import Gradient
from mmotvol.transport.lattice.derivative import BandedStep, log_vol_gradient

LATER_EXPIRIES = 1
"""Of those after the first that reaches the payoff, so many help to hedge it. More add next to nothing."""
VARIANCE_BUMP = 1e-3
"""Relative to N's variance, up and down. Prices are smooth in it, so only rounding limits this."""

Payoff = Callable[[Floats, float], Floats]
"""Today's value on each atom of the chain's ``mixture``, given the variance of N."""


def chain_gradient(model: FittedModel, maturity: float, payoff: Payoff) -> Gradient:
    """Of a payoff at this calendar time."""
    chain = model.chain_until(maturity)
    maturity = model.clock.variance_time(maturity)
    expiries = model.surface.expiries
    last_expiry = expiries[: grid_index(expiries, maturity) + LATER_EXPIRIES + 1][-1]
    hedges = model.constraints[model.constraints.maturity <= last_expiry]
    problem, hessian = solved_problem(chain, hedges)

    last = int(grid_index(chain.times, maturity)) - 1
    steps = [_banded_step(chain, k) for k in range(max(last + 1, *problem.payoffs))]
    atoms, _, smoothing_variance = mixture(chain, maturity)
    amounts = payoff(atoms, smoothing_variance)
    # At a time of the chain the atoms are its nodes; inside a step there is one for each transition.
    on_grid = len(atoms) == len(chain.nodes[last + 1])
    band = amounts[steps[last].columns] if on_grid else amounts.reshape(chain.bands[last].shape)
    claim = {last: band}

    # The weights are a regression of the claim on the hedges, both delta-hedged.
    unhedged = _hedged_values(steps, claim, hedge_payoffs={})
    weights = hessian.solve(_covariances(chain, steps, unhedged, problem.payoffs))
    hedge_payoffs = {k: weights[rows] @ problem.payoffs[k] for k, rows in problem.rows.items()}
    hedged = _hedged_values(steps, claim, hedge_payoffs)

    by_variance = _by_smoothing_variance(chain, maturity, payoff, hedges, weights)
    return Gradient(
        surface=_reference_gradient(model, chain, steps, hedged, by_variance),
        constraints=np.pad(weights, (0, len(model.constraints.price) - len(weights))),
    )


def _banded_step(chain: Chain, k: int) -> BandedStep:
    return BandedStep(
        source=chain.nodes[k],
        target=chain.nodes[k + 1],
        start=chain.starts[k],
        probabilities=chain.bands[k],
        mass=chain.marginals[k],
    )


def _hedged_values(
    steps: list[BandedStep], claim: Mapping[int, Floats], hedge_payoffs: Mapping[int, Floats]
) -> list[Floats]:
    """For each step, the band of what the claim is worth at its end, less hedges that pay at some times.

    The ``claim`` is a band of amounts, keyed by the step that holds its maturity.
    """
    values: Floats = np.zeros(len(steps[-1].target))
    bands = []
    for k in reversed(range(len(steps))):
        values = values - hedge_payoffs.get(k + 1, 0.0)
        band = values[steps[k].columns]
        if k in claim:
            band = band + claim[k]
        bands.append(band)
        values = steps[k].mean(band)
    return bands[::-1]


def _covariances(
    chain: Chain, steps: list[BandedStep], bands: list[Floats], payoffs: Mapping[int, Floats]
) -> Floats:
    """Of the bands' delta-hedged gains with each payoff, weighted by step as in the solver's Hessian."""
    covariances = []
    gains: Floats = np.zeros(1)
    for k, (step, band) in enumerate(zip(steps, bands, strict=True)):
        duration = chain.times[k + 1] - chain.times[k]
        gains = step.pushed(gains) + step.by_target(step.hedged(band)) / duration
        if k + 1 in payoffs:
            covariances.append(payoffs[k + 1] @ gains)
    return np.concatenate(covariances)


def _by_smoothing_variance(
    chain: Chain, maturity: float, payoff: Payoff, hedges: PriceConstraints, weights: Floats
) -> Floats:
    """The derivatives of the hedged payoff's value in the log of the variance that N gains in each step."""
    by_step = _shares_of_smoothing(chain, maturity) * _by_log_variance(chain, maturity, payoff)
    for rows in by_expiry(hedges.maturity):

        def hedge(atoms: Floats, variance: float, rows: slice = rows) -> Floats:
            return weights[rows] @ smoothed_payoffs(atoms, variance, hedges.log_moneyness[rows])

        expiry = hedges.maturity[rows.start]
        by_step -= _shares_of_smoothing(chain, expiry) * _by_log_variance(chain, expiry, hedge)
    return by_step


def _shares_of_smoothing(chain: Chain, t: float) -> Floats:
    """Each step's share of the variance that N has at time t."""
    gains = np.diff(np.interp(np.minimum(chain.times, t), chain.times, chain.smoothing_variance))
    return gains / max(gains.sum(), 1e-300)


def _by_log_variance(chain: Chain, t: float, payoff: Payoff) -> float:
    atoms, weights, variance = mixture(chain, t)
    change = payoff(atoms, (1 + VARIANCE_BUMP) * variance) - payoff(atoms, (1 - VARIANCE_BUMP) * variance)
    return float(weights @ change) / (2 * VARIANCE_BUMP)


def _reference_gradient(
    model: FittedModel, chain: Chain, steps: list[BandedStep], bands: list[Floats], by_smoothing: Floats
) -> Floats:
    """The derivatives of the bands' expectation in the surface, which sets each step's kernel and its N."""
    surface = model.surface
    gradient = np.zeros(surface.offsets[-1])
    middles = (chain.times[1:] + chain.times[:-1]) / 2
    sources = smoothing_rates(chain.times[: len(steps) + 1], surface.vol, model.smoothing).sources
    for k, (step, band) in enumerate(zip(steps, bands, strict=True)):
        x = step.probe()
        spot_variance = surface.vol(middles[k], x) ** 2 * (chain.times[k + 1] - chain.times[k])
        smoothing_variance = chain.smoothing_variance[k + 1] - chain.smoothing_variance[k]
        kernel_variance = chain_variance(spot_variance, smoothing_variance)
        by_variance = log_vol_gradient(step, x, kernel_variance, band) / (2 * kernel_variance)
        surface.add_gradient(middles[k], x, 2 * by_variance * spot_variance, gradient)

        by_log_rate = by_smoothing[k] - by_variance.sum() * smoothing_variance
        surface.add_gradient(middles[k], sources[[k]], np.array([2 * by_log_rate]), gradient)
    return gradient
