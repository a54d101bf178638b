"""Bergomi's lognormal variance as a ``Process``, whose state and distance are both its X."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import compiled
from mmotvol._native.simd import exponential
from mmotvol.factors import Bergomi
from mmotvol.model.paths.diffusion_walker import Steps
from mmotvol.stochastic.factor.process import decayed_time, empty_steps

HIGHEST_LOG_RATIO = math.log(1e3)
"""A vol 30 times the usual is past what a step can follow. The leverage makes up for this cap."""
LOWEST_LOG_RATIO = -100.0
"""As good as a variance of 0, but safe to divide by."""


@dataclass(frozen=True)
class BergomiProcess:
    factor: Bergomi

    @property
    def rho(self) -> float:
        return self.factor.rho

    def mean_variance(self, t: Any) -> Any:
        return np.full(np.shape(t), self.factor.v0)

    def ratios(self, t: float, states: Floats) -> Floats:
        sigma = self.factor.sigma
        logs = sigma * states - sigma**2 * self._variance(t) / 2
        return np.exp(logs.clip(LOWEST_LOG_RATIO, HIGHEST_LOG_RATIO))

    def reversion(self, t: float) -> float:
        return self.factor.kappa

    def loadings(self, t: float, states: Floats) -> Floats:
        return np.sqrt(self.ratios(t, states))

    def moments(self, begin: float, end: float, states: Floats) -> tuple[Floats, Floats]:
        decay = math.exp(-self.factor.kappa * (end - begin))
        return decay * states, np.full(len(states), self._variance(end - begin))

    def states_at(self, t: float, distances: Floats) -> Floats:
        return distances

    def lowest_distance(self, t: float) -> float:
        return -math.inf

    def reach(self, t: float, stds: float) -> tuple[float, float]:
        """Upwards it goes further, towards where the paths that make up the mean of w lie."""
        std = self.step_std(t)
        return -stds * std, (stds + self.factor.sigma * std / 2) * std

    def step_std(self, duration: float) -> float:
        return math.sqrt(self._variance(duration))

    def walk(self, times: Floats, normals: Floats, states: Floats) -> Steps:
        durations = np.diff(times)
        sigma = self.factor.sigma
        steps = empty_steps(normals)
        decays = np.exp(-self.factor.kappa * durations)
        offsets = sigma**2 * self._variance(times[1:]) / 2
        _walk(decays, np.sqrt(self._variance(durations)), offsets, sigma, normals, states, *steps)
        return steps

    def _variance(self, duration: Any) -> Any:
        """That which the state gains in this time."""
        return decayed_time(2 * self.factor.kappa, duration)


@compiled("vector vector vector float matrix vector! matrix! matrix! matrix!")
def _walk(
    decays: Floats,
    stds: Floats,
    offsets: Floats,
    sigma: float,
    normals: Floats,
    states: Floats,
    ratios: Floats,
    expected: Floats,
    shocks: Floats,
) -> None:
    """The state's steps are exact. A shock has Milstein's term, since √w moves within the step."""
    for k in range(len(decays)):
        log_std = sigma * stds[k]
        bend = log_std / 4
        norm = 1 / math.sqrt(1 + 2 * bend**2)
        for path in range(len(states)):
            z = normals[k, path]
            mean_log = sigma * decays[k] * states[path] - offsets[k]
            log_mean = mean_log + log_std**2 / 2
            log_ratio = mean_log + log_std * z
            expected[k, path] = exponential(min(max(log_mean, LOWEST_LOG_RATIO), HIGHEST_LOG_RATIO))
            ratios[k, path] = exponential(min(max(log_ratio, LOWEST_LOG_RATIO), HIGHEST_LOG_RATIO))
            shocks[k, path] = norm * (z + bend * (z * z - 1))
            states[path] = decays[k] * states[path] + stds[k] * z
