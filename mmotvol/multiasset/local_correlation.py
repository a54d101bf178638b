"""A correlation that varies with time and with a basket, after Guyon (SSRN 2283419).

With C the given matrix and J all ones, it is (1 - λ) C + λ J for a *blend* λ from 0 to 1, and
(1 + λ) C - λ I for one from -1 to 0.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol._native.compiler import compiled
from mmotvol.multiasset.correlation import SINGULAR, components

KNOTS = np.linspace(-5.0, 3.5, 35)
"""The log of the basket over its forward, in stds. They reach further down, as an index's law does. Model
files hold the blends at them, so a change needs a new format version."""
HELD_SHARE = 0.25
"""After the last time, the blends keep their mean over this last share of it, since one step's is noisy."""


@dataclass(frozen=True, eq=False)
class LocalCorrelation:
    """The ``blends`` (steps, knots) between rising ``times``, which are the members' mean variance time.

    The basket holds ``weights`` of the members, and ``stds`` are the index's at those times. Paths stop at
    its ``expiries``, as they did in the fit.
    """

    weights: Floats
    expiries: Floats
    times: Floats
    stds: Floats
    blends: Floats

    def __post_init__(self) -> None:
        if self.blends.shape != (len(self.times) - 1, len(KNOTS)) or self.stds.shape != self.times.shape:
            raise ValueError("the local correlation's arrays do not match")

    def are_fresh(self, times: Floats) -> Bools:
        """Which steps between other times read the basket anew: those that begin one of the fit's.

        The fit allowed for blends that stay the same over a step. Read more often, they would steepen the
        skew.
        """
        middles = (times[1:] + times[:-1]) / 2
        return (np.diff(self.times.searchsorted(middles), prepend=-1) > 0) | (middles > self.times[-1])

    def on(self, times: Floats) -> tuple[Floats, Floats]:
        """For steps between other times: the std at the start of each, and its mean blends."""
        last = self.times[-1]
        sums = np.vstack([0 * KNOTS, np.cumsum(np.diff(self.times)[:, None] * self.blends, axis=0)])
        asked = np.append(times, (1 - HELD_SHARE) * last)
        at_times = np.column_stack([np.interp(asked, self.times, column) for column in sums.T])
        held = (sums[-1] - at_times[-1]) / (HELD_SHARE * last)
        at_times = at_times[:-1] + np.maximum(times - last, 0.0)[:, None] * held
        blends = np.diff(at_times, axis=0) / np.maximum(np.diff(times), SINGULAR)[:, None]
        variances = np.interp(times, self.times, self.stds**2) * np.maximum(times / last, 1.0)
        return np.sqrt(variances[:-1]), blends.clip(-1.0, 1.0)


def knot_places(basket: Floats, std: float) -> Floats:
    """Where each basket, over its forward, lies among the knots: from 0 to their last index."""
    scores = np.log(basket) / max(std, SINGULAR)
    return ((scores - KNOTS[0]) / (KNOTS[1] - KNOTS[0])).clip(0, len(KNOTS) - 1)


def at_places(at_knots: Floats, places: Floats) -> Floats:
    cells = np.minimum(places.astype(np.intp), len(KNOTS) - 2)
    return at_knots[cells] + (places - cells) * np.diff(at_knots)[cells]


def sums_at_knots(places: Floats, values: Floats | float) -> Floats:
    """Each path's value is shared between the two knots around it."""
    cells = np.minimum(places.astype(np.intp), len(KNOTS) - 2)
    upper = (places - cells) * values
    sums: Any = np.bincount(cells, values - upper, len(KNOTS)) + np.bincount(cells + 1, upper, len(KNOTS))
    return sums


class Blender:
    """Gives each path its own correlation, with no matrix to factor for it.

    In the eigenvectors of C, any blend is a diagonal matrix plus a multiple of one of rank 1. That has a root
    in closed form, and so has the blend with a move added to every pair.
    """

    def __init__(self, matrix: Floats) -> None:
        self.variances, self.vectors = components(matrix)
        self.ones = self.vectors.sum(0)

    def shocks(self, normals: Floats, blends: Floats, move: float = 0.0) -> Floats:
        """(members, paths), from such normals and each path's blend. The ``move`` is at most 0."""
        rotated = np.empty(normals.shape)
        _blend(self.variances, self.ones, normals, blends, move, np.zeros((2, len(blends))), rotated)
        return self.vectors @ rotated


@compiled("vector vector matrix vector float matrix! matrix!")
def _blend(
    variances: Floats, ones: Floats, normals: Floats, blends: Floats, move: float, sums: Floats, out: Floats
) -> None:
    """With Δ the diagonal and u = ones / √Δ, the root of Δ + c ones onesᵀ is √Δ (I + g u uᵀ).

    Here g = c / (1 + √(1 + c uᵀu)). The ``sums`` gather uᵀz for the normals z, and uᵀu.
    """
    along = sums[0]
    lengths = sums[1]
    for k in range(len(variances)):
        for path in range(len(blends)):
            blend = blends[path]
            std = math.sqrt(max((1 - abs(blend)) * variances[k] + max(-blend, 0.0) - move, SINGULAR))
            u = ones[k] / std
            along[path] += u * normals[k, path]
            lengths[path] += u * u
            out[k, path] = std * normals[k, path]
    for path in range(len(blends)):
        common = max(blends[path], 0.0) + move
        along[path] *= common / (1 + math.sqrt(max(1 + common * lengths[path], 0.0)))
    for k in range(len(variances)):
        for path in range(len(blends)):
            out[k, path] += ones[k] * along[path]
