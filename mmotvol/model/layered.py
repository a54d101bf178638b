"""A fitted model whose chain has a second factor, so that many of its states share nearly one spot."""

import math
from dataclasses import dataclass

import numpy as np

from mmotvol._base.pickling import Versioned
from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.model.chain import Chain, MarkovChain, Mixture, mixture
from mmotvol.model.fitted import FittedModel

BIN_STDS = 0.2
"""Between the chain's times, atoms are merged in bins of this share of N's standard deviation. Keeping each
bin's mean and variance then moves no unit price by over about 1e-9."""
RESOLVED_MASS = 1e-7
"""Implied vols are held flat where the atoms get lighter, since those lie in the layers' coarse wings."""


class LayeredChain(MarkovChain, Versioned):
    """The base of such a chain's dataclass, whose public arrays are read-only."""

    def __post_init__(self) -> None:
        for array in (self.times, self.smoothing_variance, *self.nodes, *self.marginals):
            array.flags.writeable = False

    def _returns(self, k: int) -> Floats:
        """With one exponential a state, since a band has dozens of entries for each."""
        return np.exp(self.nodes[k + 1])[self._columns(k)] / np.exp(self.nodes[k])[:, None] - 1


@dataclass(frozen=True, eq=False, kw_only=True)
class LayeredModel(FittedModel):
    """Past the chain's end, the spot's law goes on under the local vol."""

    @property
    def chain_to_extend(self) -> Chain:
        nodes, node_of_state = np.unique(self.chain.nodes[-1], return_inverse=True)
        mass = np.bincount(node_of_state, self.chain.marginals[-1]).astype(float)
        return Chain(self.chain.times[-1:], (nodes,), (mass,), (), (), self.chain.smoothing_variance[-1:])

    def law(self, t: float) -> Mixture:
        variance_time = self.clock.variance_time(t)
        if variance_time > self.chain.times[-1] + SAME_TIME:
            return super().law(t)
        if np.abs(self.chain.times - variance_time).min() <= SAME_TIME:
            return mixture(self.chain, variance_time)
        return _merged(self._law_within_step(variance_time))

    def _law_within_step(self, variance_time: float) -> Mixture:
        return mixture(self.chain, variance_time)

    def _resolved_range(self, law: Mixture) -> tuple[float, float]:
        atoms = law.atoms[law.weights > RESOLVED_MASS]
        return atoms.min(), atoms.max()


def _merged(law: Mixture) -> Mixture:
    """Two atoms for each bin, since a step has a hundred thousand."""
    width = BIN_STDS * math.sqrt(law.variance)
    places = np.floor(law.atoms / width)
    if np.ptp(places) > len(places):
        return law
    bins = (places - places.min()).astype(int)
    rises = np.expm1(law.atoms - width * places)  # Of the level, over that at the bin's edge.
    mass, first, second = (np.bincount(bins, law.weights * rises**power) for power in range(3))
    filled = np.flatnonzero(mass > 0)
    means = first[filled] / mass[filled]
    stds = np.sqrt(np.maximum(second[filled] / mass[filled] - means**2, 0.0))
    edges = width * (filled + places.min())
    atoms = np.r_[edges + np.log1p(means - stds), edges + np.log1p(means + stds)]
    return Mixture(atoms, np.tile(mass[filled] / 2, 2), law.variance)
