"""A book's vega to every quote: its gradient in the local vol, passed back through the fit."""

import functools
import math

import numpy as np
import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.calibration.adjoint import quote_gradient
from mmotvol.calibration.result import Fit
from mmotvol.market.black import unit_vega
from mmotvol.market.curves import risky_share
from mmotvol.market.quotes.market import Market
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.catalogue import bind
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.engines.results import Gradient
from mmotvol.pricing.risk.buckets import Buckets
from mmotvol.pricing.risk.clock_vegas import ClockVegas
from mmotvol.pricing.risk.trades import Trade, blaming


def quote_sensitivities(fit: Fit, trades: list[Trade], buckets: Buckets | None, effort: Effort) -> pd.Series:
    """The derivative of the trades' value in each quote's implied vol, or its sum over each bucket.

    Paths are drawn only for a product that has no induction. ``attrs["std_error"]`` is then the largest
    standard error of any entry, and else 0.
    """
    estimates = target_vegas(fit, trades, effort, in_total=True)[0]
    if buckets is None:
        target_of_quote = fit.market.target
        estimates = np.where(target_of_quote >= 0, estimates[:, target_of_quote], 0.0)
        index = fit.market.index.copy()
    else:
        estimates, index = buckets.summed(estimates, fit.market.black_targets)
    vegas = pd.Series(estimates.mean(0), index=index, name="vega")
    vegas.attrs["std_error"] = _largest_std_error(estimates)
    return vegas


def target_vegas(fit: Fit, trades: list[Trade], effort: Effort, in_total: bool = False) -> Floats:
    """(trades, estimates, targets), from one sweep back through the fit; ``in_total``, as if of one trade.

    There is an estimate for each group of paths, or only one if no trade needs paths.
    """
    n_rows = 1 if in_total else len(trades)
    by_surface = np.zeros((n_rows, 1, fit.model.surface.offsets[-1]))
    by_constraint = np.zeros((n_rows, 1, len(fit.market.targets)))
    through_clock = np.zeros(by_constraint.shape)
    clock_vegas = ClockVegas(fit)
    for position, trade in enumerate(trades):
        row = 0 if in_total else position
        contract = trade.contract
        with blaming(trade):
            gradient = _gradient(contract, effort)
            value = functools.partial(_rough_value, contract, effort)
            through_clock[row] += trade.quantity * clock_vegas(value, contract.dates[-1])
        if gradient.surface.ndim > 1 and by_surface.shape[1] == 1:
            by_surface = by_surface.repeat(len(gradient.surface), axis=1)
        by_surface[row] += trade.quantity * gradient.surface
        by_constraint[row] += trade.quantity * gradient.constraints

    n_estimates = by_surface.shape[1]
    by_price = quote_gradient(
        fit, by_surface.reshape(-1, by_surface.shape[2]), by_constraint[:, 0].repeat(n_estimates, axis=0)
    )
    by_level_vol = by_price.reshape(n_rows, n_estimates, -1) * fit.tolerances.vega + through_clock
    return by_level_vol * _level_vols_by_black_vol(fit.market)


def _level_vols_by_black_vol(market: Market) -> Floats:
    """For each target, the derivative of the level's implied vol in Black's."""
    black_vegas, level_vegas = (
        np.maximum(unit_vega(targets.log_moneyness, targets.std), 1e-300)
        for targets in (market.black_targets, market.targets)
    )
    return black_vegas / level_vegas / risky_share(market.curves, market.targets.maturity)


def _gradient(contract: Contract, effort: Effort) -> Gradient:
    """From paths, that in the surface has a row for each of their groups."""
    if "induction" in contract.methods:
        return contract.gradient(effort.resolution)
    return Gradient(effort.diffusion(contract).gradients(), np.zeros(len(contract.fitted.constraints.price)))


def _rough_value(contract: Contract, effort: Effort, model: Model) -> float:
    """Under another clock, by the engine that gives the contract's other vegas, and with as little work."""
    moved = bind(contract.product, model)
    if moved.default_method == "chain":
        return moved.chain_value()
    if "induction" in moved.methods:
        return moved.induction_value(effort.resolution * moved.vega_resolution / moved.value_resolution)
    return effort.diffusion(moved).value()


def _largest_std_error(estimates: Floats) -> float:
    if len(estimates) == 1:
        return 0.0
    return float(estimates.std(0, ddof=1).max()) / math.sqrt(len(estimates))
