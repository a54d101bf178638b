"""The nodes and times on which an induction runs, with the local vol at each."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol._native.threads import unlocked_property
from mmotvol.localvol.surface import Surface
from mmotvol.market.clock import Clock
from mmotvol.model.induction.cells import Cells

STEPS_A_BLOCK = 32
"""The spline's basis takes eight numbers a vol, so it is built for a few steps at a time."""


@dataclass(frozen=True)
class Mesh:
    """Nodes ``x``, the logs of the level, with 0 among them, and calendar ``times`` from 0.

    A factor gets as many layers as go with the ``resolution`` of those.
    """

    surface: Surface
    clock: Clock
    x: Floats
    times: Floats
    resolution: float

    @cached_property
    def levels(self) -> Floats:
        return np.exp(self.x)

    @cached_property
    def widths(self) -> Floats:
        return self.levels * np.gradient(self.x)

    @cached_property
    def money_node(self) -> int:
        """The index of x = 0, where the spot is today."""
        return int(np.searchsorted(self.x, 0.0))

    @cached_property
    def variance_times(self) -> Floats:
        return self.clock.variance_time(self.times)

    @cached_property
    def middles(self) -> Floats:
        """The variance time halfway through each step."""
        return (self.variance_times[1:] + self.variance_times[:-1]) / 2

    @unlocked_property
    def vols(self) -> Floats:
        """(steps, nodes): the local vol in the middle of each step."""
        return self.surface.vols_by_time(self.middles, self.x)

    def cells(self, risky_forward: float, escrow: float) -> Cells:
        spots = risky_forward * self.levels[:, None] + escrow
        return Cells(spots=spots, widths=risky_forward * self.widths[:, None])

    def by_coefficient(self, by_log_vol: Floats) -> Floats:
        """From derivatives in the logs of ``vols`` to those in the surface's coefficients."""
        gradient = np.zeros(self.surface.offsets[-1])
        slice_of = self.surface.slice_index(self.middles)
        for index in np.unique(slice_of):
            steps = np.flatnonzero(slice_of == index)
            for block in np.array_split(steps, math.ceil(len(steps) / STEPS_A_BLOCK)):
                self.surface.add_gradient(self.middles[block, None], self.x, by_log_vol[block], gradient)
        return gradient
