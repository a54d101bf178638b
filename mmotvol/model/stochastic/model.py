"""The fitted stochastic-local vol, which answers at any time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.model.chain import Chain, Mixture, mixture
from mmotvol.model.chain_walker import accumulate_rows
from mmotvol.model.diffusion import LeveragedModel
from mmotvol.model.fitted import FittedModel
from mmotvol.model.stochastic.chain import StochasticChain, band, stochastic_mixture
from mmotvol.model.stochastic.paths import ChainWalker

RESOLVED_MASS = 1e-7
"""Implied vols are held flat where the atoms get lighter, since those lie in the layers' coarse wings."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StochasticModel(FittedModel, LeveragedModel):
    """Paths come from the diffusion, but for those at just one of the chain's times, where that is exact.

    Over several, N and the floor on its nodes' spacing keep the chain's variance from 0, which takes some
    percent off a capped cliquet.
    """

    chain: StochasticChain

    @cached_property
    def _cumulative(self) -> Callable[[int], Floats]:
        """Each step's distribution functions, kept from their first use on."""
        return functools.cache(functools.partial(_cumulative, self.chain))

    @property
    def chain_to_extend(self) -> Chain:
        """The leverage keeps the local vol's marginals, so vanillas past the last expiry need no factor."""
        nodes, node_of_state = np.unique(self.chain.nodes[-1], return_inverse=True)
        mass = np.bincount(node_of_state, self.chain.marginals[-1]).astype(float)
        return Chain(self.chain.times[-1:], (nodes,), (mass,), (), (), self.chain.smoothing_variance[-1:])

    def law(self, t: float) -> Mixture:
        variance_time = self.clock.variance_time(t)
        if variance_time > self.chain.times[-1] + SAME_TIME:
            return mixture(self.chain_until(t), variance_time)
        return stochastic_mixture(self.chain, variance_time)

    def chain_walker(self, dates: Floats) -> ChainWalker:
        forwards = self.curves.risky_forward(dates)
        return ChainWalker(self.chain, self._cumulative, self.clock.variance_time(dates), forwards)

    def draws_from_chain(self, n_dates: int) -> bool:
        return n_dates <= 1 or (n_dates == len(self.chain.times) - 1 and not self.has_fine_paths)

    def _resolved_range(self, law: Mixture) -> tuple[float, float]:
        atoms = law.atoms[law.weights > RESOLVED_MASS]
        return atoms.min(), atoms.max()


def _cumulative(chain: StochasticChain, k: int) -> Floats:
    probabilities = band(chain, k)
    table = np.empty(probabilities.shape)
    accumulate_rows(probabilities, table)
    return table.ravel()
