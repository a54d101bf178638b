"""The fitted stochastic-local vol, which answers at any time."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model.chain import Chain, Mixture
from mmotvol.model.fitted import FittedModel
from mmotvol.model.layered import LayeredModel
from mmotvol.model.model import Model
from mmotvol.model.paths.chain_walker import accumulate_rows
from mmotvol.stochastic.chain.chain import StochasticChain
from mmotvol.stochastic.chain.walker import BranchedWalker
from mmotvol.stochastic.diffusion.model import LeveragedModel


@dataclass(frozen=True, eq=False, kw_only=True)
class StochasticModel(LayeredModel, LeveragedModel):
    """Paths come from the diffusion, and the spot's law from the ``marginal`` model of the same local vol.

    The ``chain`` is too coarse for either. Its nodes show in its density, and over several dates its variance
    is kept from 0, which takes some percent off a capped cliquet. A model of format version 3 or 4 has no
    ``marginal``, so there the chain gives the law and the default paths.
    """

    chain: StochasticChain
    marginal: Model | None = None

    @cached_property
    def _cumulative(self) -> Callable[[int], Floats]:
        """Each step's distribution functions, kept from their first use on."""
        return functools.cache(functools.partial(_cumulative, self.chain))

    def law(self, t: float) -> Mixture:
        return super().law(t) if self.marginal is None else FittedModel.law(self, t)

    def chain_walker(self, dates: Floats) -> BranchedWalker:
        forwards = self.curves.risky_forward(dates)
        return BranchedWalker(self.chain, self._cumulative, self.clock.variance_time(dates), forwards)

    def draws_from_chain(self, n_dates: int) -> bool:
        return n_dates == 0 or (n_dates in (1, len(self.chain.times) - 1) and self.marginal is None)

    def _chain_reaching(self, variance_time: float) -> Chain:
        if self.marginal is None:
            return super()._chain_reaching(variance_time)
        return self.marginal._chain_reaching(variance_time)

    def _resolved_range(self, law: Mixture) -> tuple[float, float]:
        return super()._resolved_range(law) if self.marginal is None else self.marginal._resolved_range(law)


def _cumulative(chain: StochasticChain, k: int) -> Floats:
    probabilities = chain._band(k)
    table = np.empty(probabilities.shape)
    accumulate_rows(probabilities, table)
    return table.ravel()
