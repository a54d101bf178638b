"""The implied smiles of a diffusion, at each of its expiries and any strike."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.localvol.dupire import TINY, Grid
from mmotvol.localvol.surface import Surface
from mmotvol.market.black import implied_std

RESOLVED_PRICE = 1e-8
"""Dupire's grid loses a price below this share of the one at the money: about five stds out."""
STENCIL_MARGIN = 3
"""Smiles end this many nodes inside the first lost price, since a readout reaches two past its strike."""


@dataclass(frozen=True)
class Smiles:
    """The unit ``prices`` on a ``grid`` at each expiry."""

    grid: Grid
    prices: list[Floats]

    @cached_property
    def money_stds(self) -> Floats:
        at_the_money = np.array([prices[self.grid.money] for prices in self.prices])
        return implied_std(np.zeros(len(at_the_money)), at_the_money)

    @cached_property
    def _resolved_ranges(self) -> list[tuple[float, float]]:
        """At each expiry, the log strikes whose whole stencil is resolved."""
        money = self.grid.money
        ranges = []
        for prices in self.prices:
            is_lost = prices < RESOLVED_PRICE * prices[money]
            is_lost[[0, -1]] = True
            lost = np.flatnonzero(is_lost)
            lowest = min(lost[lost < money][-1] + STENCIL_MARGIN, money)
            highest = max(lost[lost > money][0] - STENCIL_MARGIN, money)
            ranges.append((self.grid.x[lowest], self.grid.x[highest]))
        return ranges

    def at(self, indices: Ints) -> "Smiles":
        """The smiles at some of the expiries."""
        return Smiles(self.grid, [self.prices[index] for index in indices])

    def unit_prices(self, log_moneyness: list[Floats]) -> list[Floats]:
        """The unit prices at an array of log strikes for each expiry."""
        readouts = self.grid.readouts(log_moneyness)
        return [
            np.exp(readout.read(prices, np.full(len(readout.first), np.log(TINY)))[0])
            for readout, prices in zip(readouts, self.prices, strict=True)
        ]

    def stds(self, log_moneyness: list[Floats]) -> list[Floats]:
        """The implied stds at each expiry's log strikes, flat beyond the prices that the grid resolves."""
        held = [k.clip(*ends) for k, ends in zip(log_moneyness, self._resolved_ranges, strict=True)]
        stds = implied_std(np.concatenate(held), np.concatenate(self.unit_prices(held)))
        return np.split(stds, np.cumsum([len(k) for k in held])[:-1])

    def are_resolved(self, log_moneyness: list[Floats]) -> list[Bools]:
        """Where ``stds`` are not held flat."""
        return [k == k.clip(*ends) for k, ends in zip(log_moneyness, self._resolved_ranges, strict=True)]


def smiles_of(surface: Surface, grid: Grid) -> Smiles:
    """A surface's smiles at all its expiries, by Dupire's forward equation."""
    prices = [grid.initial]
    intervals = grid.intervals(surface.all_expiries, surface.exponents)
    for vol_slice, interval in zip(surface.all_slices, intervals, strict=True):
        prices.append(interval.advance(vol_slice, prices[-1]))
    return Smiles(grid, prices[1:])
