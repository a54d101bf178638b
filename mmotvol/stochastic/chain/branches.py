"""The factor's part of a step: from each layer, three branches that match its mean and variance."""

import math
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.stochastic.factor.process import Process

LAYER_SPACING = math.sqrt(3)
"""In the step's standard deviations. Three branches then have a Gaussian's fourth moment too."""
REACH_STDS = 4.8
"""Of the factor. The outermost layers turn paths back, and hold about 1e-6 of them."""


class Branches(NamedTuple):
    """The factor's ``states`` after a step. The rest is (layers before, branches).

    A branch leads to a target ``layer`` with the probability ``shares``. Along it the ratio w sums to
    ``variances``, and ∫ √w dW of the factor's own W is ``shocks``.
    """

    states: Floats
    layer: Ints
    shares: Floats
    variances: Floats
    shocks: Floats


def factor_branches(process: Process, begin: float, end: float, before: Floats) -> Branches:
    """From the states ``before``. Where a variance cannot be met between the layers, the mean still is."""
    states = _states(process, begin, end)
    means, variances = process.moments(begin, end, before)
    means = means.clip(states[0], states[-1])
    nearest = np.abs(states - means[:, None]).argmin(1)
    layer = nearest.clip(1, len(states) - 2)[:, None] + np.arange(-1, 2)
    shares = _shares(states[layer] - means[:, None], variances)

    ratios = process.ratios(begin, before)[:, None] + process.ratios(end, states)[layer]
    summed = (end - begin) * ratios / 2
    loadings = process.loadings(begin, before)[:, None] + process.loadings(end, states)[layer]
    shocks = loadings * (states[layer] - means[:, None])
    shocks -= _mean(shares, shocks)
    shocks *= np.sqrt(_mean(shares, summed) / np.maximum(_mean(shares, shocks**2), 1e-300))
    shocks[shares == 0] = 0.0
    # The spot then rises along a row, which antithetic twins and Sobol points rely on.
    order = slice(None, None, -1 if process.rho < 0 else 1)
    return Branches(states, layer[:, order], shares[:, order], summed[:, order], shocks[:, order])


def _mean(shares: Floats, values: Floats) -> Floats:
    return (shares * values).sum(1, keepdims=True)


def _states(process: Process, begin: float, end: float) -> Floats:
    """Evenly spaced in the factor's distance: from a variance of 0 if that is in reach, else through 0."""
    spacing = LAYER_SPACING * process.step_std(end - begin)
    lowest, highest = process.reach(end, REACH_STDS)
    lowest = max(spacing * math.floor(lowest / spacing), process.lowest_distance(end))
    count = max(math.ceil((highest - lowest) / spacing), 2) + 1
    return process.states_at(end, lowest + spacing * np.arange(count))


def _shares(gaps: Floats, variances: Floats) -> Floats:
    """Lagrange's weights for a mean gap of 0, and the nearest variance at which none is negative."""
    down, middle, up = gaps.T
    variances = variances.clip(np.maximum(-down * middle, -middle * up), -down * up)
    shares = np.c_[
        (variances + middle * up) / ((down - middle) * (down - up)),
        (variances + down * up) / ((middle - down) * (middle - up)),
        (variances + down * middle) / ((up - down) * (up - middle)),
    ].clip(min=0.0)
    return shares / shares.sum(1, keepdims=True)
