"""The fitted local-vol model, which answers at any time: on its grid, between grid times and beyond them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.threads import serial_blas
from mmotvol.model.chain import Chain, Mixture, mixture
from mmotvol.model.chain_walker import ChainWalker
from mmotvol.model.fitted import FittedModel, check_horizon
from mmotvol.model.path_chain import path_chain
from mmotvol.model.time_grid import count_on_grid

KEPT_CHAINS = 2
"""Chains through other dates that are kept. Each costs about a fit to make, but also a fit's memory."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(FittedModel):
    """The fitted ``chain``, with what it takes to make a finer one for paths.

    Such a chain is held to the ``constraints``, and the local vol ``surface`` is its reference.
    """

    chain: Chain
    martingale_penalty: float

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

    def law(self, t: float) -> Mixture:
        return mixture(self.chain_until(t), self.clock.variance_time(t))

    def walker(self, dates: Floats) -> ChainWalker:
        log_forwards = np.log(self.curves.risky_forward(dates))
        return ChainWalker(self.chain_through(dates), self.clock.variance_time(dates), log_forwards)

    def law_on_paths(self, dates: Floats, t: float) -> Mixture:
        return mixture(self.chain_through(dates), self.clock.variance_time(t))

    def chain_through(self, dates: Floats) -> Chain:
        """The chain for paths on these rising dates.

        It is a finer one, unless they are all of this one's own times, or just one of them: at a single date
        the fitted chain is exact.
        """
        check_horizon(dates[-1])
        dates = self.clock.variance_time(dates)
        count = count_on_grid(self.chain.times, dates)
        if count in (0, 1, len(self.chain.times) - 1) or (count is not None and not self.has_fine_paths):
            return self.chain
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
