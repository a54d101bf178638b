"""The paper's two ways to start a fine time grid from the solution on a coarse one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels.moments import columns
from mmotvol.transport.lattice import Lattice

TAIL = 1e-4
"""Beyond this much mass on either side, a chain's vol says more about the lattice's edge than the problem."""


@dataclass(frozen=True)
class Surface:
    """``values`` on the ``nodes`` of each of some ``times``: linear between them, and flat beyond."""

    times: Floats
    nodes: Sequence[Floats]
    values: Sequence[Floats]

    def __call__(self, time: float, x: Floats) -> Floats:
        place = float(np.interp(time, self.times, np.arange(len(self.times))))
        before = int(place)
        after = min(int(place) + 1, len(self.times) - 1)
        early, late = (np.interp(x, self.nodes[k], self.values[k]) for k in (before, after))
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
    return [
        np.reshape([surface(time, x) for surface in surfaces], (len(surfaces), len(x))).T
        for time, x in zip(_middles(fine), fine.nodes[:-1], strict=True)
    ]


def conditional_moments(lattice: Lattice, transitions: Sequence[Floats]) -> tuple[list[Floats], list[Floats]]:
    """Each step's drift E[Δx | x] / h and vol √(Var[Δx | x] / h) on its source nodes."""
    drifts = []
    vols = []
    for step, band in zip(lattice.steps, transitions, strict=True):
        moves = step.target[columns(step)] - step.source[:, None]
        mean = (band * moves).sum(1)
        drifts.append(mean / step.duration)
        vols.append(np.sqrt((band * (moves - mean[:, None]) ** 2).sum(1) / step.duration))
    return drifts, vols


def reference_from(lattice: Lattice, transitions: Sequence[Floats], marginals: Sequence[Floats]) -> Surface:
    """The restart by reference: a chain's vol as a function of (t, x), to build a finer lattice from.

    It is smoothed over one step's standard deviation, below which the chain cannot resolve it.
    """
    nodes = []
    values = []
    vols = conditional_moments(lattice, transitions)[1]
    for step, vol, mass in zip(lattice.steps, vols, marginals, strict=False):
        below = np.cumsum(mass)
        bulk = (below > TAIL) & (below - mass < 1 - TAIL) & (mass > 1e-6 * mass.max())
        x = step.source[bulk]
        width = np.sqrt(mass @ vol**2 * step.duration)
        weights = np.exp(-0.5 * ((x[:, None] - x) / width) ** 2) * (np.gradient(x) if len(x) > 1 else 1.0)
        nodes.append(x)
        values.append(np.sqrt(weights @ vol[bulk] ** 2 / weights.sum(1)))
    return Surface(_middles(lattice), nodes, values)


def _middles(lattice: Lattice) -> Floats:
    return (lattice.times[1:] + lattice.times[:-1]) / 2
