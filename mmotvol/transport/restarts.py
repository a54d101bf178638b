"""The paper's two ways to start a fine time grid from the solution on a coarse one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.transport.lattice import Lattice

TAIL = 1e-4
"""Beyond this much mass on either side, a chain's vol says more about the lattice's edge than the problem."""
EMPTY_NODE = 1e-6
"""Under this share of the largest mass a node counts as a gap in the law, where nothing pins the vol."""


@dataclass(frozen=True)
class Surface:
    """``values`` on the ``nodes`` of each of some ``times``: linear between them, and flat beyond."""

    times: Floats
    nodes: Sequence[Floats]
    values: Sequence[Floats]

    def __call__(self, time: float, x: Floats) -> Floats:
        place = float(np.interp(time, self.times, np.arange(len(self.times))))
        before = int(place)
        after = min(before + 1, len(self.times) - 1)
        early = np.interp(x, self.nodes[before], self.values[before])
        late = np.interp(x, self.nodes[after], self.values[after])
        return early + (place - before) * (late - early)


def interpolate_potentials(coarse: Lattice, potentials: Sequence[Floats], fine: Lattice) -> list[Floats]:
    """The restart by potentials: φ_m (n_k, K) of each coarse step, read on the steps of ``fine``.

    The price multipliers have a limit as the step shrinks, so they carry over as they are. They are
    all that the calibration problem needs, as its first down pass solves φ_m from them.
    """
    surfaces = [
        Surface(_middles(coarse), coarse.nodes[:-1], [step[:, column] for step in potentials])
        for column in range(potentials[0].shape[1])
    ]
    guesses = []
    for time, x in zip(_middles(fine), fine.nodes[:-1], strict=True):
        by_moment = [surface(time, x) for surface in surfaces]
        guesses.append(np.reshape(by_moment, (len(surfaces), len(x))).T)  # K may be 0.
    return guesses


def drifts_and_vols(lattice: Lattice, transitions: Sequence[Floats]) -> tuple[list[Floats], list[Floats]]:
    """Each step's drift E[Δx | x] / h and vol √(Var[Δx | x] / h) on its source nodes."""
    drifts = []
    vols = []
    for step, band in zip(lattice.steps, transitions, strict=True):
        moves = step.target[step.columns] - step.source[:, None]
        mean = (band * moves).sum(1)
        variance = (band * (moves - mean[:, None]) ** 2).sum(1)
        drifts.append(mean / step.duration)
        vols.append(np.sqrt(variance / step.duration))
    return drifts, vols


def reference_from(lattice: Lattice, transitions: Sequence[Floats], marginals: Sequence[Floats]) -> Surface:
    """The restart by reference: a chain's vol as a function of (t, x), to build a finer lattice from.

    It is smoothed over one step's standard deviation, below which the chain cannot resolve it.
    """
    nodes = []
    values = []
    _, vols = drifts_and_vols(lattice, transitions)
    for step, vol, mass in zip(lattice.steps, vols, marginals, strict=False):
        bulk = _bulk(mass)
        step_std = float(np.sqrt(mass @ vol**2 * step.duration))
        nodes.append(step.source[bulk])
        values.append(_smoothed_vol(step.source[bulk], vol[bulk], step_std))
    return Surface(_middles(lattice), nodes, values)


def _bulk(mass: Floats) -> Bools:
    """The nodes that are in neither tail of a law, nor in a gap."""
    cumulative = np.cumsum(mass)
    between_tails = (cumulative > TAIL) & (cumulative - mass < 1 - TAIL)
    return between_tails & (mass > EMPTY_NODE * mass.max())


def _smoothed_vol(x: Floats, vol: Floats, bandwidth: float) -> Floats:
    """The root of a Gaussian average of the variance."""
    spacing = np.gradient(x) if len(x) > 1 else 1.0
    weights = np.exp(-0.5 * ((x[:, None] - x) / bandwidth) ** 2) * spacing
    return np.sqrt(weights @ vol**2 / weights.sum(1))


def _middles(lattice: Lattice) -> Floats:
    return (lattice.times[1:] + lattice.times[:-1]) / 2
