"""A book's vega to every quote: its gradient in the local vol, passed back through the fit."""

import math

import numpy as np
import pandas as pd

from mmotvol._base.progress import tracked
from mmotvol._base.typing import Floats
from mmotvol.calibration.adjoint import quote_gradient
from mmotvol.calibration.result import Fit
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.payoffs import smoothed_payoff
from mmotvol.pricing.risk.buckets import Buckets
from mmotvol.pricing.risk.clock_vegas import ClockVegas, level_vols_by_black_vol
from mmotvol.pricing.risk.trades import Trade, blaming
from mmotvol.products.induction.gradient import Gradient


def quote_sensitivities(fit: Fit, trades: list[Trade], buckets: Buckets | None, effort: Effort) -> pd.Series:
    """The derivative of the trades' value in each quote's implied vol, or its sum over each bucket.

    Paths are drawn only for a product that has no induction. ``attrs["std_error"]`` is then the largest
    standard error of any entry, and else 0.
    """
    estimates = _target_vegas(fit, trades, effort)
    if buckets is None:
        target_of_quote = fit.market.target
        estimates = np.where(target_of_quote >= 0, estimates[:, target_of_quote], 0.0)
        index = fit.market.index.copy()
    else:
        estimates, index = buckets.summed(estimates, fit.market.black_targets)
    vegas = pd.Series(estimates.mean(0), index=index, name="vega")
    vegas.attrs["std_error"] = _largest_std_error(estimates)
    return vegas


def _target_vegas(fit: Fit, trades: list[Trade], effort: Effort) -> Floats:
    """(estimates, targets): a row for each group of paths, or only one if no trade needs paths."""
    by_surface = np.zeros((1, fit.model.surface.offsets[-1]))
    by_constraint = np.zeros((1, len(fit.market.targets)))
    through_clock = np.zeros(len(fit.market.targets))
    clock_vegas = ClockVegas(fit)
    for trade in tracked(trades, effort.bar("Finding the vegas")):
        with blaming(trade):
            gradient = _gradient(trade, effort)
            by_parameter = np.atleast_2d(clock_vegas.by_parameter(trade.contract, effort).T)
        through_clock += np.sum(np.reshape(trade.quantity, (-1, 1)) * by_parameter, 0) @ clock_vegas.by_quote
        by_surface = by_surface + gradient.surface
        by_constraint += gradient.constraints
    by_price = quote_gradient(fit, by_surface, by_constraint.repeat(len(by_surface), axis=0))
    return by_price * fit.tolerances.vega * level_vols_by_black_vol(fit.market) + through_clock


def _gradient(trade: Trade, effort: Effort) -> Gradient:
    """Times its quantity. From paths, that in the surface has a row for each of their groups."""
    contract = trade.contract
    if contract.fast_path is not None:
        return contract.fast_path.held_gradient(trade.quantity, effort.resolution)
    payoff = smoothed_payoff(contract, effort)
    by_surface = contract.diffusion_paths(payoff.times, effort).gradients(payoff)
    return Gradient(surface=by_surface).times(trade.quantity)


def _largest_std_error(estimates: Floats) -> float:
    if len(estimates) == 1:
        return 0.0
    return float(estimates.std(0, ddof=1).max()) / math.sqrt(len(estimates))
