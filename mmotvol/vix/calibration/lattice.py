"""The times of the joint chain, and its states, which are the same at every time.

A *layer* holds the states of one value of z, the part of the log vol that the spot does not explain. Its
nodes lie evenly in asinh(x / width), between two ends that all layers share and that absorb.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmotvol._base.typing import Floats, Ints

FIRST_STEPS = 4
"""Up to the first date. Each has dozens of moves, so a few make a smooth law."""
LONGEST_STEP = 5 / 365
"""While a window is open or to come. VIX's own changes over a longer step would show as lumps in its law."""
EARLY_GROWTH = 0.3
"""A step is also at most this share of the time so far, as the shortest smiles need several."""
LATE_GROWTH = 0.15
"""After the last window, a step may be this share of the time since."""
STRETCH = 0.2
"""An interval takes no further step for this share of one, since each costs a hundredth of the fit."""

LAYER_SPACING = 0.1
"""In z, among the usual vols. VIX still has many atoms a strike, since a layer's vol varies with x."""
USUAL_Z = -0.2
"""Where the layers lie closest: the mode of a law whose tail is to the right."""
LAYER_WIDTH = 1.2
"""Their spacing grows with the distance from there over this, as that of VIX's strikes does."""
NODE_SPACING = 0.13
"""In asinh(x / width). Neighbouring layers fill each other's gaps, so an expiry sees a far finer grid."""
CENTRE_SPACING = 0.4
"""At x = 0, in standard deviations of a day."""
FIRST_SHARE = 0.5
"""Or in this share of the std up to the first date, if that is less. Few layers have any mass by then."""
FIRST_REACH = 0.25
"""Only those this near the first z get the closer nodes."""
LEAST_WIDTH_SHARE = 0.7
"""A layer's width goes as its vol, down to this share of the first state's. Calmer ones barely move."""
STAGGER = (math.sqrt(5) - 1) / 2
"""Each layer's nodes are offset from the last's by this share of a gap, with which no two line up."""


def chain_times(dates: Floats, last_window_end: float, resolution: float) -> Floats:
    """From 0 through the rising ``dates``."""
    times = [np.linspace(0, dates[0], math.ceil(FIRST_STEPS * resolution) + 1)]
    for begin, end in itertools.pairwise(dates.tolist()):
        longest = min(EARLY_GROWTH * end, max(LONGEST_STEP, LATE_GROWTH * (end - last_window_end)))
        count = max(math.ceil(resolution * (end - begin) / longest - STRETCH), 1)
        times.append(np.linspace(begin, end, count + 1)[1:])
    return np.concatenate(times)


@dataclass(frozen=True, eq=False)
class States:
    """The rising z of the ``layers``, and each state's ``x``. Layer j's states begin at edges[j]."""

    layers: Floats
    edges: Ints
    x: Floats

    @cached_property
    def layer(self) -> Ints:
        return np.repeat(np.arange(len(self.layers)), np.diff(self.edges))

    @cached_property
    def gaps(self) -> Floats:
        """The spacing of the nodes about each state."""
        return np.concatenate([np.gradient(nodes) for nodes in np.split(self.x, self.edges[1:-1])])

    @cached_property
    def first(self) -> int:
        """The state at x = 0 and z = 0."""
        return int(self.nearest(self.nearest_layer(np.zeros(1)), np.zeros(1))[0])

    def nearest_layer(self, z: Floats) -> Ints:
        return _nearest(self.layers, z)

    def nearest(self, layer: Ints, x: Floats) -> Ints:
        """The state in each of these layers. One search serves them all, once they are laid end to end."""
        length = 2 * (self.x[-1] - self.x[0])
        return _nearest(self.layer * length + self.x, layer * length + x.clip(self.x[0], self.x[-1]))


def make_states(
    z_range: Floats, x_range: Floats, day_std: float, first_std: float, resolution: float
) -> States:
    """The stds are the spot's over a day, and up to the first date."""
    low, high = np.arcsinh((z_range - USUAL_Z) / LAYER_WIDTH)
    count = round(resolution * (high - low) * LAYER_WIDTH / LAYER_SPACING)
    layers = USUAL_Z + LAYER_WIDTH * np.sinh(np.linspace(low, high, count))
    first = int(np.abs(layers).argmin())
    layers -= layers[first]

    spacing = NODE_SPACING / resolution
    nodes = []
    for j, z in enumerate(layers):
        std = min(day_std, FIRST_SHARE * first_std) if abs(z) < FIRST_REACH else day_std
        width = CENTRE_SPACING * std * max(math.exp(z), LEAST_WIDTH_SHARE) / NODE_SPACING
        lowest, highest = np.arcsinh(x_range / width) / spacing
        offset = ((j - first) * STAGGER + 0.5) % 1 - 0.5
        places = np.arange(min(math.ceil(lowest) + 1, 0), max(math.floor(highest), 1)) + offset
        nodes.append(np.unique(np.r_[x_range, (width * np.sinh(spacing * places)).clip(*x_range)]))
    return States(layers, np.cumsum([0, *map(len, nodes)]), np.concatenate(nodes))


def _nearest(rising: Floats, values: Floats) -> Ints:
    above = np.searchsorted(rising, values).clip(1, len(rising) - 1)
    return above - (values - rising[above - 1] < rising[above] - values)
