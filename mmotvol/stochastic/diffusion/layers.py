"""A mesh in the level M = exp(x) and the factor's state, and the generator of the diffusion on it.

A *layer* is the mesh's nodes at one state. The layers spread out as the factor does, so that a few resolve
its first day as well as its tenth year. Operators along one axis are tridiagonal, and are kept as *bands*
(3, n): each node's weights on the node below, on itself and on the one above.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from mmotvol._base.typing import Floats
from mmotvol._native.compiler import compiled
from mmotvol._native.simd import padded
from mmotvol.stochastic.factor.process import Process

REACH_STDS = 4.5
"""Of the factor. The outermost layers turn paths back, and hold about 1e-5 of them."""
GRADING = 2.0
"""The log of the top gap over the bottom one, for a factor that starts at its floor. Under a broken Feller's
condition much of the law lies there, and even gaps would leave an error of the first order."""
FEWEST_LAYERS = 16
"""Fewer would be so far apart that the drift alone spreads the factor more than its vol should."""
EASY_SHARE = 0.45
"""Where 1 - rho² is lower, the law is so thin a ridge that a mesh puts negative mass beside it."""
FINENESS_POWER = 4 / 3
"""A mesh is then (EASY_SHARE / (1 - rho²)) ** this times finer: enough for Heston at a sigma of 1."""
MOST_FINENESS = 4.0
"""Caps that multiple, and so the work."""


def fineness(process: Process) -> float:
    """The multiple of the usual layers that a factor's correlation needs."""
    return float(np.clip((EASY_SHARE / (1 - process.rho**2)) ** FINENESS_POWER, 1.0, MOST_FINENESS))


class Generator(NamedTuple):
    """A step's duration times: spot_rates ⊗ ratios + 1 ⊗ factor_rates + spot_slopes ⊗ factor_slopes."""

    spot_rates: Floats
    spot_slopes: Floats
    ratios: Floats
    factor_rates: Floats
    factor_slopes: Floats

    def transposed(self) -> "Generator":
        """The generator that moves a law forwards, where this one moves values back."""
        return Generator(*(part if part.ndim == 1 else _transposed(part) for part in self))


def _transposed(bands: Floats) -> Floats:
    flipped = np.zeros(bands.shape)
    flipped[0, 1:] = bands[2, :-1]
    flipped[1] = bands[1]
    flipped[2, :-1] = bands[0, 1:]
    return flipped


class Layers:
    """At least ``count`` times its ``fineness``, in whole SIMD vectors, over the factor's distances."""

    def __init__(self, process: Process, count: float) -> None:
        self.process = process
        self.count = padded(max(math.ceil(count * fineness(process)), FEWEST_LAYERS))
        self.places = np.linspace(0.0, 1.0, self.count)

    @property
    def first_law(self) -> Floats:
        """At time 0 all layers are at today's state. This is the bell with which they then draw apart."""
        weights = np.exp(-((REACH_STDS * (2 * self.places - 1)) ** 2) / 2)
        return weights / weights.sum()

    def states(self, t: float) -> Floats:
        lowest, highest = self.process.reach(t, REACH_STDS)
        grading = GRADING * (1 + lowest / highest) if t else 0.0
        shares = self.places * exprel(grading * self.places) / exprel(grading)
        return self.process.states_at(t, lowest + (highest - lowest) * shares)

    def step(self, begin: float, end: float) -> "FactorStep":
        process = self.process
        middle = (begin + end) / 2
        before = self.states(begin)
        after = self.states(end)
        states = (before + after) / 2
        ratios = process.ratios(middle, states)
        # A path that stays in its layer moves with it, so the jumps make up only the rest of the drift.
        drifts = -process.reversion(middle) * states - (after - before) / (end - begin)
        rates, slopes = np.zeros((2, 3, self.count))
        loadings = process.loadings(middle, states)
        _factor_bands(states, ratios, loadings, drifts, process.rho, end - begin, rates, slopes)
        return FactorStep(end - begin, ratios, rates, slopes)


class FactorStep(NamedTuple):
    """The factor's part of a ``Generator``."""

    duration: float
    ratios: Floats
    rates: Floats
    slopes: Floats

    def with_spot(self, levels: Floats, vols: Floats, low: float = 0.0, high: float = 1e300) -> Generator:
        """The spot has ``vols`` at a ratio of 1, and stops at the levels ``low`` and ``high``."""
        rates, slopes = np.zeros((2, 3, len(levels)))
        _spot_bands(levels, vols, self.duration, low, high, rates, slopes)
        return Generator(rates, slopes, self.ratios, self.rates, self.slopes)


@compiled("vector vector float float float matrix! matrix!")
def _spot_bands(
    levels: Floats, vols: Floats, duration: float, low: float, high: float, rates: Floats, slopes: Floats
) -> None:
    """A martingale's jumps to its neighbours, or to a barrier that lies nearer; and vol * M * d/dM."""
    for i in range(1, len(levels) - 1):
        if low < levels[i] < high:
            gap_below = levels[i] - max(levels[i - 1], low)
            gap_above = min(levels[i + 1], high) - levels[i]
            move = vols[i] * levels[i]
            slope = duration * move / (gap_below + gap_above)
            rates[0, i] = slope * move / gap_below
            rates[2, i] = slope * move / gap_above
            rates[1, i] = -rates[0, i] - rates[2, i]
            slopes[0, i] = -slope
            slopes[2, i] = slope


@compiled("vector vector vector vector float float matrix! matrix!")
def _factor_bands(
    states: Floats,
    ratios: Floats,
    loadings: Floats,
    drifts: Floats,
    rho: float,
    duration: float,
    rates: Floats,
    slopes: Floats,
) -> None:
    """The state's jumps to its neighbours, and rho * √w * vol * d/dy.

    The jumps have its drift, and its variance unless the drift alone needs more. The ends only drift inwards.
    """
    last = len(states) - 1
    rates[2, 0] = duration * max(drifts[0], 0.0) / (states[1] - states[0])
    rates[0, last] = duration * max(-drifts[last], 0.0) / (states[last] - states[last - 1])
    for j in range(1, last):
        gap_below = states[j] - states[j - 1]
        gap_above = states[j + 1] - states[j]
        span = gap_below + gap_above
        drift = drifts[j]
        variance = max(ratios[j] / loadings[j] ** 2, drift * gap_above, -drift * gap_below)
        rates[0, j] = duration * (variance - drift * gap_above) / (gap_below * span)
        rates[2, j] = duration * (variance + drift * gap_below) / (gap_above * span)
        slopes[2, j] = rho * ratios[j] / loadings[j] / span
        slopes[0, j] = -slopes[2, j]
    for j in range(last + 1):
        rates[1, j] = -rates[0, j] - rates[2, j]
