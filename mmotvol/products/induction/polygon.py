"""A user's payoff as straight pieces, found by halving each piece that is seen to bend."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats

FIRST_LEVELS_A_SIDE = 1000
"""A judgement: a spike that is narrower than their spacing can be missed."""
SMOOTHING_STDS = 8
"""The levels run this far past the outermost atoms, where N has a probability below 1e-15 left."""
TOLERANCE = 2e-6
"""Relative to the payoff: 0.02 bp. A smooth payoff's corners grow as one over the root of this."""
NARROWEST_PIECE = 1e-8
"""Relative to its place. A jump never looks straight, and halving it further would magnify rounding."""
LEAST_JUMP = 1e-4
"""Relative to the payoff. A narrowest piece that bends by less is only a sharp kink."""
MAX_CORNERS = 200_000
"""Room for thousands of jumps; a payoff that needs more, such as a random one, might never settle."""


class Polygon(NamedTuple):
    """The payoff's ``amounts`` at rising ``corners``. Unless it ``is_settled``, some pieces still bend."""

    corners: Floats
    amounts: Floats
    has_jump: bool
    is_settled: bool

    def means(self, lows: Floats, highs: Floats) -> Floats:
        """Over each span between two of the corners."""
        areas = np.diff(self.corners) * (self.amounts[1:] + self.amounts[:-1]) / 2
        bounds = self.corners.searchsorted(np.c_[lows, highs].ravel())
        return np.add.reduceat(np.append(areas, 0.0), bounds)[::2].reshape(lows.shape) / (highs - lows)


def polygon(payoff: Callable[[Floats], Floats], corners: Floats, typical_amount: float) -> Polygon:
    """With these corners, and as many more as it needs."""
    amounts = payoff(corners)
    while True:
        middles = (corners[1:] + corners[:-1]) / 2
        middle_amounts = payoff(middles)
        errors = np.abs(middle_amounts - (amounts[1:] + amounts[:-1]) / 2)
        sizes = typical_amount + np.abs(middle_amounts)
        is_wide = np.diff(corners) > NARROWEST_PIECE * middles
        to_halve = np.flatnonzero((errors > TOLERANCE * sizes) & is_wide)
        if not len(to_halve) or len(corners) >= MAX_CORNERS:
            has_jump = np.any((errors > LEAST_JUMP * sizes) & ~is_wide)
            return Polygon(corners, amounts, bool(has_jump), is_settled=not len(to_halve))
        corners = np.insert(corners, to_halve + 1, middles[to_halve])
        amounts = np.insert(amounts, to_halve + 1, middle_amounts[to_halve])


def levels_over(atoms: Floats, weights: Floats, smoothing_variance: float) -> Floats:
    """Levels that cover a chain's law: closest around 1, which is among them."""
    std = math.sqrt(weights @ atoms**2 + smoothing_variance)
    margin = SMOOTHING_STDS * math.sqrt(smoothing_variance)
    ends = np.array([atoms.min() - margin - std, atoms.max() + margin + std])
    low, high = np.arcsinh(ends / std)
    below = np.linspace(low, 0, FIRST_LEVELS_A_SIDE)[:-1]
    above = np.linspace(0, high, FIRST_LEVELS_A_SIDE)
    return np.exp(std * np.sinh(np.r_[below, above]))
