"""Payoffs averaged over the cell around each node, so that a price is smooth in strikes and barriers."""

from dataclasses import dataclass

import numpy as np

from mmotvol._base.typing import Floats


@dataclass(frozen=True)
class Cells:
    """The spots of the nodes at one time and the widths of their cells, as columns (nodes, 1)."""

    spots: Floats
    widths: Floats

    def share_above(self, level: float) -> Floats:
        return mean_step(self.spots - level, self.widths)

    def option_payoff(self, strike: float, side: float) -> Floats:
        """A call's (side 1) or a put's (side -1) payoff, averaged over each cell."""
        return mean_ramp(side * (self.spots - strike), self.widths)


def mean_step(distance: Floats, width: Floats) -> Floats:
    """The mean of 1{y > 0} for y within half a width of ``distance``."""
    return np.clip(distance / width + 0.5, 0.0, 1.0)


def mean_ramp(distance: Floats, width: Floats) -> Floats:
    """The mean of max(y, 0) for y within half a width of ``distance``."""
    return np.where(distance > width / 2, distance, mean_step(distance, width) ** 2 * width / 2)
