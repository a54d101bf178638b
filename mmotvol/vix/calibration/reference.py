"""The reference of the joint fit: a martingale chain with a random vol and jumps, scaled to the day's quotes.

A state's vol is c(t) exp(z - shear * tanh(x / width)), where c is set going forwards so that the chain has
the index's log contracts. z reverts to 0. A row has ``BRANCHES`` values of z with ``SPOTS`` spots each, and
then the ``JUMPS``, in which the vol moves too. A tilt changes the rate of a jump at little cost, but cannot
add one. So they span every size, and their rates are only a start.
"""

import math
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.kernels.conditions import BalancedRows
from mmotvol.kernels.cpu.balanced_move import CpuBalancedMove
from mmotvol.vix.calibration.lattice import States
from mmotvol.vix.chain import VixChain

REVERSION = 6.0
"""Of z, a year. On a real day, 3 and 10 let the tilt meet about as many quotes."""
CORRELATION = -0.4
"""Of z with the spot. The shear adds to it, and a larger one leaves the tilt too few moves to choose from."""
OWN_SHARE = 0.45
"""The vol of z, as a share of VIX's vol of vol. The shear and the jumps give the rest."""
SHEAR_SHARE = 0.55
"""The shear, as a share of the same."""
SHEAR_WIDTH = 1.3
"""In units of the market's vol: the fall of the spot over which the vol rises."""

BRANCHES = 3
SPOTS = 7
BRANCH_STDS = math.sqrt(3)
"""The outer branches lie so far out, where three points have a normal's fourth moment."""
LEAST_BRANCH = 0.02
"""The least share of a branch in a full step. A drift that is large beside z's noise would ask for less."""
SPOT_STDS = 1.1
"""Between a branch's spots, which then reach over three standard deviations."""
RESOLVED_GAPS = 0.8
"""A Gaussian this wide has its variance on the nodes. A narrower move is a mix of one and of staying put."""
LEAST_WEIGHT = 1e-12
"""Keeps every move possible."""

JUMPS = np.array([
    (-0.06, 0.1, 6), (-0.1, 0.1, 2.4), (-0.1, 0.5, 1.6), (-0.15, 0.2, 1), (-0.15, 1, 0.5), (-0.23, 0.4, 0.4),
    (-0.23, 1.6, 0.2), (-0.35, 0.6, 0.14), (-0.35, 2.4, 0.024), (-0.55, 1, 0.05), (-0.55, 4, 0.009),
    (-0.9, 1.5, 0.02), (-0.9, 6.5, 0.005), (-1.4, 10, 0.002), (-2.7, 4, 0.001),
    (0.06, -0.1, 3), (0.14, -0.2, 0.3), (0.35, 0.5, 0.02), (0, 1, 0.1),
])  # fmt: skip
"""The move of x and the gain of the vol, both in units of the market's vol, and the rate a year at that vol.
A negative gain is a share of the state's own vol. With these, a row fills five SIMD vectors."""
BUSIEST_VARIANCE = 4.0
"""Rates rise with a state's variance, and level off at this multiple, where the jumps are small beside it."""
MOST_JUMP_CHANCE = 0.5
"""In one step, however long."""
MOST_JUMP_SHARE = 0.6
"""Of a row's variance."""

VARIANCE_SOFTNESS = 0.01
"""A row is tilted to all but this share of the way to its variance, which coarse nodes may not allow."""
UNTILTED_SHARE = 1e-3
"""Of each row, kept as it was before that tilt, so that no move is lost."""
MOST_CATCH_UP = 2.0
"""A step makes up for the variance that earlier ones missed, within this factor of its own."""


class Scales(NamedTuple):
    """What the quotes say: the index's ``vol``, and the ``vol_of_vol`` that z alone would need."""

    vol: float
    vol_of_vol: float


def reverting_std(years: Floats | float) -> Floats:
    """That of z after so long, for a vol of 1."""
    return np.sqrt(-np.expm1(-2 * REVERSION * years) / (2 * REVERSION))


class Reference:
    """It makes the rows of any step."""

    def __init__(self, states: States, scales: Scales) -> None:
        self.states = states
        self.scales = scales
        x = states.x
        vol = np.exp(states.layers[states.layer] + self._shear(x))
        self.variance = vol**2

        sizes, gains, rates = JUMPS.T
        landing = x[:, None] + scales.vol * sizes
        landing_vol = vol[:, None] + gains * np.where(gains > 0, 1.0, vol[:, None])
        self.jumps = states.nearest(states.nearest_layer(np.log(landing_vol) - self._shear(landing)), landing)
        self.jump_rates = rates * (self.variance / (1 + self.variance / BUSIEST_VARIANCE))[:, None]
        self.jump_returns, self.jump_variances = self._returns_and_variances(self.jumps)

    def chain(self, times: Floats, variances: Floats, smoothing_variance: Floats) -> VixChain:
        """Whose steps have these mean ``variances``."""
        x = self.states.x
        sources = [slice(self.states.first, self.states.first + 1), *[slice(None)] * (len(variances) - 1)]
        marginals = [np.ones(1)]
        steps = []
        owed = 0.0
        for rows, duration, variance in zip(sources, np.diff(times), variances, strict=True):
            mass = marginals[-1]
            wanted = np.clip(variance + owed, variance / MOST_CATCH_UP, variance * MOST_CATCH_UP)
            targets, band = (
                part[rows] for part in self._step(duration, wanted / (mass @ self.variance[rows]))
            )
            marginals.append(
                np.bincount(targets.ravel(), (mass[:, None] * band).ravel(), len(x)).astype(float)
            )
            owed += variance - 2 * (mass @ x[rows] - marginals[-1] @ x)
            steps.append((band, targets))
        nodes = tuple([np.zeros(1), *[x] * len(steps)])
        bands, all_targets = zip(*steps, strict=True)
        return VixChain(
            times, nodes, tuple(marginals), smoothing_variance, bands, all_targets, BRANCHES * SPOTS
        )

    def _shear(self, x: Floats) -> Floats:
        return -SHEAR_SHARE * self.scales.vol_of_vol * np.tanh(x / (SHEAR_WIDTH * self.scales.vol))

    def _returns_and_variances(self, targets: Ints) -> tuple[Floats, Floats]:
        """Of each move. Under a martingale, the second has the mean of -2 Δx."""
        moves = self.states.x[targets] - self.states.x[:, None]
        returns = np.expm1(moves)
        return returns, 2 * (returns - moves)

    def _step(self, duration: float, unit: float) -> tuple[Ints, Floats]:
        """Each state's targets and their probabilities, if the first state's variance is ``unit``."""
        states = self.states
        variance = unit * self.variance
        jumps = self.jump_rates * unit / self.scales.vol**2
        jumps /= 1 + jumps.sum(1, keepdims=True) / MOST_JUMP_CHANCE
        allowed = MOST_JUMP_SHARE * variance
        jumps *= (allowed / np.maximum((jumps * self.jump_variances).sum(1), allowed))[:, None]

        no_jump = 1 - jumps.sum(1)
        own_variance = (variance - (jumps * self.jump_variances).sum(1)) / no_jump
        mean_return = np.maximum(-(jumps * self.jump_returns).sum(1) / no_jump, -MOST_JUMP_CHANCE)
        mean = states.x + np.log1p(mean_return) - own_variance / 2
        targets, weights = self._small_moves(duration, mean, np.sqrt(own_variance))
        targets = np.hstack([targets, self.jumps])
        for end, of_layer in (states.x[0], states.edges[:-1]), (states.x[-1], states.edges[1:] - 1):
            is_absorbed = states.x == end
            targets[is_absorbed] = of_layer[states.layer[targets[is_absorbed]]]
        return targets, self._balanced(targets, np.hstack([weights * no_jump[:, None], jumps]), variance)

    def _branches(self, duration: float) -> tuple[Ints, Floats, Floats]:
        """For each layer, those that it moves to, their shares, and their distances from the mean in stds."""
        layers = self.states.layers
        gaps = np.gradient(layers)
        mean = layers * math.exp(-REVERSION * duration)
        std = OWN_SHARE * self.scales.vol_of_vol * float(reverting_std(duration))
        middle = self.states.nearest_layer(mean).clip(1, len(layers) - 2)
        stride = np.rint(BRANCH_STDS * std / gaps[middle]).clip(min=1).astype(int)
        reached = (middle[:, None] + stride[:, None] * np.arange(-1, 2)).clip(0, len(layers) - 1)

        own = layers[reached] - mean[:, None]
        one, other = np.roll(own, 1, axis=1), np.roll(own, 2, axis=1)
        shares = (std**2 + one * other) / ((own - one) * (own - other))  # These give the mean and the std.
        shares = np.maximum(shares, LEAST_BRANCH * min(std / gaps.min(), 1) ** 2)
        shares /= shares.sum(1, keepdims=True)
        own -= (shares * own).sum(1, keepdims=True)
        return reached, shares, own / np.sqrt((shares * own**2).sum(1, keepdims=True)).clip(min=std)

    def _small_moves(self, duration: float, mean: Floats, std: Floats) -> tuple[Ints, Floats]:
        """The targets in the order of their x, and their weights, which give x about this law."""
        states = self.states
        by_state = (states.layer, slice(None), None)
        layers, shares, shocks = self._branches(duration)
        layers, shares, shocks = layers[by_state], shares[by_state], shocks[by_state]
        centres = (mean[:, None, None] + CORRELATION * std[:, None, None] * shocks).clip(
            states.x[0], states.x[-1]
        )
        std = std[:, None, None] * math.sqrt(1 - CORRELATION**2)
        middle = states.nearest(layers, centres)
        stride = np.rint(SPOT_STDS * std / states.gaps[middle]).clip(min=1).astype(int)
        targets = middle + stride * (np.arange(SPOTS) - SPOTS // 2)
        targets = targets.clip(states.edges[layers], states.edges[layers + 1] - 1)

        gap = stride * states.gaps[middle]
        distances = np.abs(states.x[targets] - centres)
        resolved = np.maximum(std, RESOLVED_GAPS * gap)
        gaussian = _normalised(np.exp(-((distances / resolved) ** 2) / 2) * states.gaps[targets])
        staying = _normalised(np.maximum(1 - distances / gap, LEAST_WEIGHT))
        weights = shares * (staying + (std / resolved) ** 2 * (gaussian - staying))

        targets = targets.reshape(len(mean), -1)
        order = np.argsort(states.x[targets], axis=1, kind="stable")
        weights = weights.reshape(order.shape)
        return np.take_along_axis(targets, order, 1), np.take_along_axis(weights, order, 1)

    def _balanced(self, targets: Ints, weights: Floats, variance: Floats) -> Floats:
        """The nearest rows that are a martingale's exactly, and have nearly this variance."""
        returns, variances = self._returns_and_variances(targets)
        weights = np.maximum(weights, LEAST_WEIGHT)
        conditions = np.stack([returns, variances - variance[:, None]], axis=1)
        mean_squares = np.einsum("ij,ikj,ikj->ik", weights, conditions, conditions)
        conditions /= np.sqrt(mean_squares + 1e-300)[:, :, None]

        def tilted(start: Floats, softness: Floats) -> Floats:
            held = np.ascontiguousarray(conditions[:, : len(softness)])
            rows = BalancedRows(targets, len(targets), np.log(start), held, softness)
            return CpuBalancedMove(rows).down(np.zeros(len(targets))).probabilities()

        near = tilted(weights, np.array([0, VARIANCE_SOFTNESS]))
        return tilted(near + UNTILTED_SHARE * (weights - near), np.zeros(1))


def _normalised(weights: Floats) -> Floats:
    return weights / weights.sum(-1, keepdims=True)
