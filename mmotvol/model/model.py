"""The fitted local-vol model, which answers at any time: on its grid, between grid times and beyond them."""

import math
from dataclasses import dataclass
from functools import cached_property

from mmotvol._base.typing import Floats
from mmotvol._native.threads import serial_blas
from mmotvol.model.chain import Chain, Mixture, mixture
from mmotvol.model.fitted import FittedModel
from mmotvol.model.paths.chain_walker import ChainWalker
from mmotvol.model.paths.draws import Walker
from mmotvol.model.paths.path_chain import path_chain

KEPT_CHAINS = 2
"""Chains through other dates that are kept. Each costs about a fit to make, but also a fit's memory."""
MOST_CHAIN_DATES = 260
"""A year of closes. A chain's memory grows faster than its dates, so paths on more are the diffusion's,
whose steps are then short enough."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(FittedModel):
    """The fitted ``chain``, with what it takes to make a finer one for paths.

    Such a chain is held to the ``constraints``, and the local vol ``surface`` is its reference. Without
    ``has_fine_paths``, as in a model of format version 1, paths on any of the chain's own times are drawn
    from it.
    """

    chain: Chain
    martingale_penalty: float
    has_fine_paths: bool = False

    @cached_property
    def _path_chains(self) -> dict[bytes, Chain]:
        """Those made through other dates, the latest last."""
        return {}

    @property
    def chain_to_extend(self) -> Chain:
        return self.chain

    @property
    def is_martingale(self) -> bool:
        return math.isinf(self.martingale_penalty)

    def chain_walker(self, dates: Floats) -> Walker:
        return self._walker_on(self.chain, dates)

    def fine_walker(self, dates: Floats) -> Walker:
        if len(dates) > MOST_CHAIN_DATES:
            return super().fine_walker(dates)
        return self._walker_on(self.chain_through(dates), dates)

    def fine_law(self, dates: Floats, t: float) -> Mixture:
        if len(dates) > MOST_CHAIN_DATES:
            return super().fine_law(dates, t)
        return mixture(self.chain_through(dates), self.clock.variance_time(t))

    def draws_from_chain(self, n_dates: int) -> bool:
        """At a single date the fitted chain is exact."""
        return n_dates in (0, 1, len(self.chain.times) - 1) or not self.has_fine_paths

    def chain_through(self, dates: Floats) -> Chain:
        """The finer chain for paths on these rising dates."""
        dates = self.clock.variance_time(dates)
        chain = self._path_chains.get(dates.tobytes())
        if chain is None:
            with serial_blas():
                chain = path_chain(
                    self.surface, self.constraints, dates, self.smoothing, self.martingale_penalty
                )
            self._path_chains[dates.tobytes()] = chain
            for key in list(self._path_chains)[:-KEPT_CHAINS]:
                self._path_chains.pop(key, None)  # Another thread may have dropped it already.
        return chain

    def _walker_on(self, chain: Chain, dates: Floats) -> ChainWalker:
        return ChainWalker(chain, self.clock.variance_time(dates), self.curves.risky_forward(dates))
