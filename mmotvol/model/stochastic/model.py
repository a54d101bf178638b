"""The fitted stochastic-local vol, which answers at any time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.kernels.cpu import CpuKernels
from mmotvol.model.chain import Mixture
from mmotvol.model.chain_walker import cumulative_rows
from mmotvol.model.diffusion import LeveragedModel
from mmotvol.model.draws import Walker
from mmotvol.model.fitted import FittedModel, check_horizon
from mmotvol.model.stochastic.chain import StochasticChain, band, continued, last_states, mixture
from mmotvol.model.stochastic.lattice import reference_steps
from mmotvol.model.stochastic.paths import ChainWalker, DiffusionWalker
from mmotvol.model.time_grid import count_on_grid, later_times

RESOLVED_MASS = 1e-7
"""Implied vols are held flat where the atoms get lighter, since those lie in the layers' coarse wings."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StochasticModel(FittedModel, LeveragedModel):
    """Paths on all of the chain's times, or on just one, come from it. Any others come from the diffusion.

    At one date the chain is exact. Over several, N and the floor on its nodes' spacing keep its variance from
    0, which takes about 3% off a capped cliquet.
    """

    chain: StochasticChain

    @cached_property
    def _extended(self) -> list[StochasticChain]:
        """Holds the chain as far as it has been extended."""
        return [self.chain]

    @cached_property
    def _cumulative(self) -> Callable[[int], Floats]:
        """Each step's distribution functions, kept from their first use on."""
        return functools.cache(functools.partial(_cumulative, self.chain))

    def chain_until(self, horizon: float) -> StochasticChain:
        check_horizon(horizon)
        horizon = self.clock.variance_time(horizon)
        (chain,) = self._extended
        if horizon > chain.times[-1] + SAME_TIME:
            chain = self._extend(chain, later_times(chain.times[-1], horizon, self.surface.vol))
            self._extended[0] = chain
        return chain

    def law(self, t: float) -> Mixture:
        return mixture(self.chain_until(t), self.clock.variance_time(t))

    def walker(self, dates: Floats) -> Walker:
        check_horizon(dates[-1])
        forwards = self.curves.forward(dates)
        dates = self.clock.variance_time(dates)
        if count_on_grid(self.chain.times, dates) in (0, 1, len(self.chain.times) - 1):
            return ChainWalker(self.chain, self._cumulative, dates, forwards)
        return DiffusionWalker(self, dates, forwards)

    def law_on_paths(self, dates: Floats, t: float) -> Mixture:
        return self.law(t)

    def _resolved_range(self, law: Mixture) -> tuple[float, float]:
        atoms = law.atoms[law.weights > RESOLVED_MASS]
        return atoms.min(), atoms.max()

    def _extend(self, chain: StochasticChain, times: Floats) -> StochasticChain:
        """Add the reference's own steps. N goes on gaining variance at the rate of the last fitted one."""
        last_rate = np.diff(self.chain.smoothing_variance[-2:]) / np.diff(self.chain.times[-2:])
        rates = np.repeat(last_rate, len(times) - 1)
        built = reference_steps(self, times, rates, CpuKernels(), last_states(chain))
        steps = [(each.step, each.states) for each in built]
        smoothing_variance = chain.smoothing_variance[-1] + last_rate * (times[1:] - times[0])
        no_tilts = [np.zeros(len(step.target)) for step, _ in steps]
        return continued(chain, self.factor.process, times[1:], smoothing_variance, steps, no_tilts)


def _cumulative(chain: StochasticChain, k: int) -> Floats:
    probabilities = band(chain, k)
    return cumulative_rows(probabilities, probabilities.shape[1])
