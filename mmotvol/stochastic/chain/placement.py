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
    spacings = np.minimum(spacings, (top - bottom) / WINDOW)
    offsets = np.arange(len(spacings)) * GOLDEN_SHARE % 1
    lowest = np.ceil(bottom / spacings + 0.5 - offsets)
    highest = np.floor(top / spacings - 0.5 - offsets)
    first = np.floor(lows / spacings - offsets).clip(lowest, highest)
    last = np.ceil(highs / spacings - offsets).clip(first, highest)
    fewest = np.ceil((WINDOW - (last - first + 1)) / 2)
    n_left, left_scales = _wings(spacings * (offsets + first) - bottom, spacings, fewest)
    n_right, right_scales = _wings(top - spacings * (offsets + last), spacings, fewest)

    sizes = (n_left + last - first + 1 + n_right).astype(int)
    edges = np.append(0, np.cumsum(sizes))
    layer = np.repeat(np.arange(len(sizes)), sizes)
    place = np.arange(edges[-1]) + (first - n_left - edges[:-1])[layer]  # Counted as the core's nodes are.
    in_core = place.clip(first[layer], last[layer])
    scales = np.where(place < in_core, -left_scales[layer], right_scales[layer])
    beyond = scales * (WING_GROWTH ** np.abs(place - in_core) - 1)
    return Nodes(spacings[layer] * (offsets[layer] + in_core) + beyond, edges)


def _wings(lengths: Floats, spacings: Floats, fewest: Floats) -> tuple[Floats, Floats]:
    """Each one's count of nodes, and its scale. Node i lies scale * (WING_GROWTH ** i - 1) from the core."""
    counts = np.rint(np.log1p(lengths / spacings * (WING_GROWTH - 1)) / math.log(WING_GROWTH))
    counts = np.maximum(counts, np.maximum(fewest, 1))
    return counts, lengths / (WING_GROWTH**counts - 1)
