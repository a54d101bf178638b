"""The part of a vega that passes through the clock, whose weights and lumps are estimated from the quotes.

The quotes pin the variance at each expiry, so a change of the clock only moves variance between the days of
an interval. Its effect is found by valuing the product again on the same local vol under such a clock.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from mmotvol._base.times import MAX_HORIZON
from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.result import Fit
from mmotvol.market.clock import Clock, is_even
from mmotvol.market.timing.build import ClockInputs, clock_inputs
from mmotvol.market.timing.estimate import Estimate
from mmotvol.model.model import Model

QUOTE_BUMP = 1e-6
"""Relative to an expiry's std. The estimate is smooth, so only rounding limits it."""
CLOCK_BUMP = 0.02
"""Of a weight's or a lump's log, up and down: enough to outweigh a step that the mesh gains or loses."""


class ClockVegas:
    """Of one fit. What does not depend on the product is worked out once, for all the trades of a book."""

    def __init__(self, fit: Fit) -> None:
        self.model = fit.model
        self.n_targets = len(fit.market.targets)
        self.is_even = is_even(self.model.clock)
        if not self.is_even:
            self.inputs = clock_inputs(fit.market)
            self.found = self.inputs.estimate()
            self.is_free = np.r_[False, self.found.weights[1:] < 1, self.found.lumps > 0]
            self.slopes = _slopes(self.inputs, self.found, self.is_free)

    def __call__(self, value: Callable[[Model], float], last_date: float) -> Floats:
        """The derivatives in each target's vol, of the ``value`` of a product that ends on ``last_date``."""
        if self.is_even:
            return np.zeros(self.n_targets)
        following_expiries = self.model.expiries[self.model.expiries >= last_date]
        end = following_expiries[0] if len(following_expiries) else last_date
        is_felt = np.r_[np.ones(len(self.found.weights), bool), self.inputs.events.times <= end]

        by_log = np.zeros(len(self.is_free))
        for index in np.flatnonzero(self.is_free & is_felt).tolist():
            for sign in (1, -1):
                by_log[index] += sign * value(self._bumped(index, sign)) / (2 * CLOCK_BUMP)

        structure = self.inputs.structure
        by_std = by_log[self.is_free] @ self.slopes
        by_vol = by_std * np.sqrt(structure.expiries)
        return by_vol[structure.expiry_of] * structure.weights

    def _bumped(self, index: int, sign: int) -> Model:
        clock = self.inputs.clock(_scaled(self.found, index, np.exp(sign * CLOCK_BUMP)), self.model.clock)
        return dataclasses.replace(self.model, clock=_pinned(clock, self.model))


def _parameters(found: Estimate) -> Floats:
    return np.r_[found.weights, found.lumps]


def _scaled(found: Estimate, index: int, factor: float) -> Estimate:
    parameters = _parameters(found)
    parameters[index] *= factor
    weights, lumps = np.split(parameters, [len(found.weights)])
    return dataclasses.replace(found, weights=weights, lumps=lumps)


def _pinned(clock: Clock, model: Model) -> Clock:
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
