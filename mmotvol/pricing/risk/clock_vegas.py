"""The part of a vega that passes through the clock, whose weights and lumps are estimated from the quotes.

The quotes pin the variance at each expiry, so a change of the clock only moves variance between the days of
an interval. Its effect is found by valuing the product again on the same local vol under such a clock.
"""

import dataclasses

import numpy as np

from mmotvol._base.times import MAX_HORIZON
from mmotvol._base.typing import Bools, Floats, Value
from mmotvol.calibration.result import FitResult
from mmotvol.market.black import unit_vega
from mmotvol.market.clock import Clock, is_even
from mmotvol.market.curves import risky_share
from mmotvol.market.quotes.market import Market
from mmotvol.market.timing.build import ClockInputs, clock_inputs
from mmotvol.market.timing.estimate import Estimate
from mmotvol.model.fitted import FittedModel
from mmotvol.pricing.contract import Contract, shape_of
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.payoffs import smoothed_payoff
from mmotvol.scripts.payoff import Payoff

QUOTE_BUMP = 1e-6
"""Relative to an expiry's std. The estimate is smooth, so only rounding limits it."""
CLOCK_BUMP = 0.02
"""Of a weight's or a lump's log, up and down: enough to outweigh a step that the mesh gains or loses."""


class ClockVegas:
    """Of one fit. A contract's vegas are its ``by_parameter`` times ``by_quote``, which all contracts share.

    ``by_quote`` (parameters, targets) has the derivatives of the logs of the clock's free parameters in each
    target's Black vol.
    """

    def __init__(self, fit: FitResult) -> None:
        self.model = fit.model
        self.by_quote = np.zeros((0, len(fit.market.targets)))
        if is_even(self.model.clock):
            return
        self.inputs = clock_inputs(fit.market)
        self.found = self.inputs.estimate()
        self.is_free = np.r_[False, self.found.weights[1:] < 1, self.found.lumps > 0]
        structure = self.inputs.structure
        by_vol = _slopes(self.inputs, self.found, self.is_free) * np.sqrt(structure.expiries)
        self.by_quote = (
            by_vol[:, structure.expiry_of] * structure.weights * level_vols_by_black_vol(fit.market)
        )

    def by_parameter(self, contract: Contract, effort: Effort) -> Floats:
        """The derivatives of the contract's value in those logs. A ladder has a column for each option."""
        if not len(self.by_quote) or contract.record.is_settled:
            return np.zeros(len(self.by_quote))
        last_date = contract.dates[-1]
        following_expiries = self.model.expiries[self.model.expiries >= last_date]
        end = following_expiries[0] if len(following_expiries) else last_date
        is_felt = np.r_[np.ones(len(self.found.weights), bool), self.inputs.events.times <= end]

        smoothed = smoothed_payoff(contract, effort) if contract.fast_path is None else None
        by_log = np.zeros((len(self.is_free), *shape_of(contract.product)))
        for index in np.flatnonzero(self.is_free & is_felt).tolist():
            for sign in (1, -1):
                value = _rough_value(contract.under(self._bumped(index, sign)), smoothed, effort)
                by_log[index] += sign * value / (2 * CLOCK_BUMP)
        return by_log[self.is_free]

    def _bumped(self, index: int, sign: int) -> FittedModel:
        clock = self.inputs.clock(_scaled(self.found, index, np.exp(sign * CLOCK_BUMP)), self.model.clock)
        return dataclasses.replace(self.model, clock=_pinned(clock, self.model))


def level_vols_by_black_vol(market: Market) -> Floats:
    """For each target, the derivative of the level's implied vol in Black's."""
    black_vegas, level_vegas = (
        np.maximum(unit_vega(targets.log_moneyness, targets.std), 1e-300)
        for targets in (market.black_targets, market.targets)
    )
    return black_vegas / level_vegas / risky_share(market.curves, market.targets.maturity)


def _rough_value(contract: Contract, smoothed: Payoff | None, effort: Effort) -> Value:
    """Of what is left to decide, by the engine that gives its other vegas, and with as little work."""
    fast_path = contract.fast_path
    if fast_path is None:
        assert smoothed is not None
        return contract.diffusion_paths(smoothed.times, effort).value(smoothed)
    if fast_path.default_method == "chain":
        return fast_path.chain_value()
    coarsening = fast_path.vega_resolution / fast_path.value_resolution
    return fast_path.induction_value(effort.resolution * coarsening)


def _parameters(found: Estimate) -> Floats:
    return np.r_[found.weights, found.lumps]


def _scaled(found: Estimate, index: int, factor: float) -> Estimate:
    parameters = _parameters(found)
    parameters[index] *= factor
    weights, lumps = np.split(parameters, [len(found.weights)])
    return dataclasses.replace(found, weights=weights, lumps=lumps)


def _pinned(clock: Clock, model: FittedModel) -> Clock:
    """The clock, rescaled in each interval to meet the model's expiries. The last scale then goes on."""
    own = clock.variance_time(np.append(0.0, model.expiries))
    wanted = np.append(0.0, model.surface.expiries)
    last_scale = (wanted[-1] - wanted[-2]) / (own[-1] - own[-2])
    times = np.union1d(clock.times, MAX_HORIZON)
    unscaled = clock.variance_time(times)
    variance_times = np.interp(unscaled, own, wanted) + last_scale * np.maximum(unscaled - own[-1], 0.0)
    return dataclasses.replace(clock, times=times, variance_times=variance_times)


def _slopes(inputs: ClockInputs, found: Estimate, is_free: Bools) -> Floats:
    """(free parameters, expiries): the derivatives of their logs in the stds at the money."""
    structure = inputs.structure
    slopes = []
    for index, std in enumerate(structure.stds):
        stds = structure.stds.copy()
        stds[index] += QUOTE_BUMP * std
        bumped = dataclasses.replace(inputs, structure=dataclasses.replace(structure, stds=stds)).estimate()
        ratios = _parameters(bumped)[is_free] / _parameters(found)[is_free]
        slopes.append((ratios - 1) / (QUOTE_BUMP * std))
    return np.transpose(slopes)
