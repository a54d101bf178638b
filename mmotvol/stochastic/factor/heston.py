"""Heston's variance as a ``Process``, with the state y = (w - 1) / sigma."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import compiled
from mmotvol.factors import Heston
from mmotvol.model.paths.diffusion_walker import Steps
from mmotvol.stochastic.factor.process import decayed_time, empty_steps

QUADRATIC_DISPERSION = 1.5
"""Andersen's switch. A step's variance over its squared mean is its *dispersion*, and up to this one the step
is a squared normal. Beyond, it is an exponential with an atom at 0."""
LEAST_RATIO = 1e-12
"""Keeps the dispersion finite on a path at 0 when nothing pulls it back."""


@dataclass(frozen=True)
class HestonProcess:
    """With m = E[v], the state has the vol √(w / m), and the distance is 2 (√v - √m) / sigma."""

    factor: Heston

    @property
    def rho(self) -> float:
        return self.factor.rho

    def mean_variance(self, t: Any) -> Any:
        factor = self.factor
        return factor.theta + (factor.v0 - factor.theta) * np.exp(-factor.kappa * t)

    def ratios(self, t: float, states: Floats) -> Floats:
        return np.maximum(1 + self.factor.sigma * states, 0.0)

    def reversion(self, t: float) -> float:
        return self.factor.kappa * self.factor.theta / self.mean_variance(t)

    def loadings(self, t: float, states: Floats) -> Floats:
        return np.full(len(states), math.sqrt(self.mean_variance(t)))

    def moments(self, begin: float, end: float, states: Floats) -> tuple[Floats, Floats]:
        decay, least_variance, variance_per_ratio = self._step_terms(begin, end)
        return decay * states, least_variance + variance_per_ratio * self.ratios(begin, states)

    def states_at(self, t: float, distances: Floats) -> Floats:
        scaled = distances / math.sqrt(self.mean_variance(t))
        return scaled + self.factor.sigma * scaled**2 / 4

    def lowest_distance(self, t: float) -> float:
        sigma = self.factor.sigma
        return -2 * math.sqrt(self.mean_variance(t)) / sigma if sigma else -math.inf

    def reach(self, t: float, stds: float) -> tuple[float, float]:
        """The variance's upper tail is that of a distance which reverts at half the speed."""
        highest = stds * math.sqrt(decayed_time(self.factor.kappa, t))
        return max(-highest, self.lowest_distance(t)), highest

    def step_std(self, duration: float) -> float:
        return math.sqrt(decayed_time(2 * self.factor.kappa, duration))

    def walk(self, times: Floats, normals: Floats, states: Floats) -> Steps:
        steps = empty_steps(normals)
        _walk(*self._step_terms(times[:-1], times[1:]), self.factor.sigma, normals, states, *steps)
        return steps

    def _step_terms(self, begin: Any, end: Any) -> tuple[Any, Any, Any]:
        """The factor on the state's mean, and its variance as a line in the ratio at ``begin``."""
        kappa = self.factor.kappa
        mean_after = self.mean_variance(end)
        decay = np.exp(-kappa * (end - begin)) * self.mean_variance(begin) / mean_after
        spread_time = decayed_time(kappa, end - begin) / mean_after
        return decay, kappa * self.factor.theta * spread_time**2 / 2, decay * spread_time


@compiled("vector vector vector float matrix vector! matrix! matrix! matrix!")
def _walk(
    decays: Floats,
    least_variances: Floats,
    variances_per_ratio: Floats,
    sigma: float,
    normals: Floats,
    states: Floats,
    ratios: Floats,
    expected: Floats,
    shocks: Floats,
) -> None:
    """Andersen's quadratic-exponential scheme, whose steps have the exact mean and variance."""
    stds = np.empty(len(states))
    dispersions = np.empty(len(states))
    for k in range(len(decays)):
        for path in range(len(states)):
            ratio = max(1 + sigma * states[path], 0.0)
            stds[path] = math.sqrt(least_variances[k] + variances_per_ratio[k] * ratio)
            expected[k, path] = max(1 + sigma * decays[k] * states[path], LEAST_RATIO)
            root_dispersion = sigma * stds[path] / expected[k, path]
            dispersions[path] = root_dispersion**2
            share = math.sqrt(max(1 - dispersions[path] / 2, 0.0))
            z = normals[k, path]
            linear = math.sqrt(2 * share / (1 + share))
            shocks[k, path] = linear * z + root_dispersion / (2 + 2 * share) * (z * z - 1)
        for path in range(len(states)):  # Apart, so that the loops around it vectorise.
            if dispersions[path] > QUADRATIC_DISPERSION:
                chance_above_zero = 2 / (dispersions[path] + 1)
                chance_of_more = math.erfc(normals[k, path] / math.sqrt(2)) / 2
                over_mean = max(math.log(chance_above_zero / chance_of_more), 0.0) / chance_above_zero
                shocks[k, path] = (over_mean - 1) / math.sqrt(dispersions[path])
        for path in range(len(states)):
            states[path] = decays[k] * states[path] + stds[path] * shocks[k, path]
            ratios[k, path] = max(1 + sigma * states[path], 0.0)
