"""Where one time's nodes go. All work is in z = ∫ dx / vol, in which a step of the spot is nearly Gaussian.

Each layer has an even *core* where it has mass, and *wings* of ever wider gaps. All end at the same two
spots, which move outwards at every step, so that a row at any state can be a martingale.
"""

import math
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.stochastic.chain.rows import WINDOW

WING_GROWTH = 1.7
"""Of each gap over the last. A wing then takes about ten nodes, and a row in it sees both neighbours."""
GOLDEN_SHARE = (math.sqrt(5) - 1) / 2
"""Each layer's core is offset from the last one's by this share of a gap, so that their ripples cancel."""


class Coordinate(NamedTuple):
    """z, and the log of the level's vol dM/dz, at some rising x. Between them all are taken as straight."""

    x: Floats
    z: Floats
    log_move: Floats

    def of(self, x: Floats) -> Floats:
        return np.interp(x, self.x, self.z)

    def to_x(self, z: Floats) -> Floats:
        return np.interp(z, self.z, self.x)

    def drift(self, z: Floats, half_widths: Floats) -> tuple[Floats, Floats]:
        """That which keeps M a martingale, per unit of variance, and its slope; over z ± ``half_widths``."""
        below, here, above = (np.interp(z + side * half_widths, self.z, self.log_move) for side in (-1, 0, 1))
        return (below - above) / (4 * half_widths), (2 * here - below - above) / (2 * half_widths**2)


def make_coordinate(x: Floats, vols: Floats) -> Coordinate:
    gaps = np.diff(x) / np.sqrt(vols[1:] * vols[:-1])
    z = np.append(0.0, np.cumsum(gaps))
    return Coordinate(x, z - np.interp(0.0, x, z), x + np.log(vols))


class Nodes(NamedTuple):
    """The ``z`` of all layers' nodes, each layer's rising. Layer j's are ``edges[j]`` to ``edges[j + 1]``."""

    z: Floats
    edges: Ints

    @property
    def layer(self) -> Ints:
        return np.repeat(np.arange(len(self.edges) - 1), np.diff(self.edges))

    def windows(self, layer: Ints, z: Floats) -> tuple[Ints, Floats]:
        """For points in some layers: the first node of the window around each, and the gap that it is in."""
        apart = 2 * (self.z[-1] - self.z[0])
        above = np.searchsorted(self.z + apart * self.layer, z + apart * layer)
        above = above.clip(self.edges[layer] + 1, self.edges[layer + 1] - 1)
        start = (above - WINDOW // 2).clip(self.edges[layer], self.edges[layer + 1] - WINDOW)
        return start, self.z[above] - self.z[above - 1]


def place_nodes(lows: Floats, highs: Floats, spacings: Floats, ends: tuple[float, float]) -> Nodes:
    """Each layer's core covers its range from ``lows`` to ``highs``, as far as that is between the ends."""
    bottom, top = ends
    layers = []
    for j, (low, high, spacing) in enumerate(
        zip(lows.tolist(), highs.tolist(), spacings.tolist(), strict=True)
    ):
        spacing = min(spacing, (top - bottom) / WINDOW)
        offset = j * GOLDEN_SHARE % 1
        lowest = math.ceil(bottom / spacing + 0.5 - offset)
        highest = math.floor(top / spacing - 0.5 - offset)
        first = min(max(math.floor(low / spacing - offset), lowest), highest)
        last = min(max(math.ceil(high / spacing - offset), first), highest)
        core = spacing * (offset + np.arange(first, last + 1))
        fewest = math.ceil((WINDOW - len(core)) / 2)
        left = core[0] - _wing(core[0] - bottom, spacing, fewest)
        right = core[-1] + _wing(top - core[-1], spacing, fewest)
        layers.append(np.concatenate([left[::-1], core, right]))
    return Nodes(np.concatenate(layers), np.cumsum([0, *map(len, layers)]))


def _wing(length: float, spacing: float, fewest: int) -> Floats:
    """Distances from the core, of which the last is ``length``."""
    count = math.log1p(length / spacing * (WING_GROWTH - 1)) / math.log(WING_GROWTH)
    distances = WING_GROWTH ** np.arange(1, max(round(count), fewest, 1) + 1) - 1
    return distances * (length / distances[-1])
