"""The smoothest local vol whose diffusion meets a set of prices, found one expiry after another.

Fitted to the quotes it is the first reference. Fitted to a chain's prices it is that chain's vol,
smoothed: the next reference, and in the end the model's local vol.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mmotvol._typing import Floats
from mmotvol.calibration.dupire import Grid, Interval
from mmotvol.calibration.goals import Goal
from mmotvol.calibration.layout import Layout
from mmotvol.market.black import unit_price
from mmotvol.model.surface import Slab, Surface, stretch, warp

ROUGHNESS = 1.0
"""The weight of ∫ (log vol)''² against squared residuals, with strikes in standard deviations."""
MEMORY = 3.0
"""The weight that keeps a slab's shape near that of the one before, which decides where quotes do not."""
TENSION = 300.0
"""The weight of ∫ (change of slope)² beyond the quotes, which keeps the wings calm."""
FENCE = 1e4
"""The weight of ∫ (distance of the log vol outside the layout's bounds)²."""
MARGIN = 0.5
MAX_KNOTS = 58
LOG_VOL_RANGE = math.log(1e-4), math.log(100.0)
UNRESOLVED = 12.0
"""A price this many e-folds below its goal is noise of the grid, and has no useful slope."""


@dataclass(frozen=True)
class Projection:
    """A surface, and its diffusion's unit prices at the quotes."""

    surface: Surface
    prices: Floats


def _rounded(value: float) -> float:
    """To a quarter of an octave, so that a small move of the quotes leaves the grids as they are."""
    return 2 ** (round(4 * math.log2(value)) / 4)


def make_grid(goals: list[Goal], stds: Floats) -> Grid:
    """A grid for these expiries, whose standard deviations at the money are ``stds``."""
    std = _rounded(float(stds.max()))
    reach = 10 * std + std**2 / 2
    k = np.concatenate([goal.log_moneyness for goal in goals])
    low, high = min(-1.3 * reach, 1.5 * k.min() - std), max(reach, 1.5 * k.max() + std)
    return Grid(0.8 * _rounded(float(stds.min())), max(low, -60.0), min(high, 40.0))


def project(goals: list[Goal], layout: Layout, start: Surface | None = None) -> Projection:
    """Fit a slab to each goal. A ``start`` with as many slabs lends its knots and coefficients."""
    stds, exponent = layout.stds, layout.exponent
    grid = make_grid(goals, stds)
    prices, slabs, quoted = grid.initial, [], []
    for index, goal in enumerate(goals):
        previous = slabs[-1] if slabs else None
        if start is None:
            slab = _first_guess(goal, stds[: index + 1], previous, goals[0].expiry, exponent)
        else:
            slab = dataclasses.replace(start.slabs[index], expiry=goal.expiry)
        fit = SlabFit(grid, goal, slab, previous, goals[0].expiry, layout)
        slab, prices = fit.solve(slab, prices)
        slabs.append(slab)
        quoted.append(np.exp(fit.readout.log_prices(prices)[: goal.quoted]))
    return Projection(Surface(tuple(slabs), exponent), np.concatenate(quoted))


def _first_guess(
    goal: Goal, stds: Floats, previous: Slab | None, first_expiry: float, exponent: float
) -> Slab:
    scale, shaping = _rounded(stds[-1]), goal.shaping
    u = warp(goal.log_moneyness[shaping] / scale)
    low, high = min(u.min(initial=0) - MARGIN, -2), max(u.max(initial=0) + MARGIN, 2)
    widen = 1.0 if previous is None else stretch(previous.expiry, goal.expiry, first_expiry, exponent)
    if previous is not None:
        ends = warp(previous.knots[[1, -2]] * widen / scale)
        low, high = min(low, max(ends[0], -4)), max(high, min(ends[1], 3))
    gap = float(np.median(np.diff(np.sort(u)))) if len(u) > 2 else 1.0
    spacing = _rounded(max(min(max(gap / 2, 0.07), 0.25), (high - low) / (MAX_KNOTS - 8)))
    first, last = math.floor(low / spacing), math.ceil(high / spacing)
    slab = Slab(goal.expiry, scale, first * spacing, spacing, np.zeros(last - first + 1))
    if previous is None:
        log_vols = np.log(_rough_stds(goal, slab.knots, stds[0]) / math.sqrt(goal.expiry))
    else:
        log_vols = np.log(previous.evaluate(slab.knots / widen, np.ones(1))[0][0])
        variance = max(
            stds[-1] ** 2 - stds[-2] ** 2, 0.3 * stds[-1] ** 2 * (1 - previous.expiry / goal.expiry)
        )
        level = math.log(variance / (goal.expiry - previous.expiry)) / 2
        log_vols += level - np.log(np.mean(np.exp(2 * log_vols[np.abs(slab.knots) < scale]))) / 2
    return dataclasses.replace(slab, coefficients=np.clip(log_vols, *LOG_VOL_RANGE))


def _rough_stds(goal: Goal, x: Floats, money: float) -> Floats:
    """A guess at the first slab: the implied smile at 1.5 x, blurred."""
    shaping = goal.shaping
    if not shaping.any():
        return np.full(len(x), money)
    k, ladder = goal.log_moneyness[shaping], money * np.geomspace(0.2, 30, 60)
    stds = ladder[(unit_price(k[:, None], ladder) < np.exp(goal.centre[shaping])[:, None]).sum(1).clip(0, 59)]
    order = np.argsort(k)
    smile = np.interp(1.5 * x, k[order], stds[order])
    return np.convolve(np.pad(smile, 4, mode="edge"), np.hanning(9) / 4, mode="valid")


@functools.lru_cache(maxsize=256)
def _priors(size: int, spacing: float) -> tuple[Floats, Floats]:
    """Quadratic forms for the roughness of a curve that is flat beyond its ends, and for its change."""
    second = np.diff(np.eye(size)[np.arange(-1, size + 1).clip(0, size - 1)], 2, axis=0)
    return ROUGHNESS / spacing**3 * second.T @ second, MEMORY * spacing * (np.eye(size) - 0.99 / size)


def _tension(goal: Goal, slab: Slab) -> Floats:
    """The quadratic form that keeps the curve from gaining any slope beyond the goal's strikes."""
    u = warp(goal.log_moneyness[goal.shaping] / slab.scale)
    middles = slab.first + slab.spacing * (np.arange(len(slab.coefficients) - 1) + 0.5)
    beyond = np.maximum(u.min(initial=0) - middles, middles - u.max(initial=0))
    weights = TENSION * np.clip(beyond / 0.3, 0, 1) ** 2 / slab.spacing
    first = np.diff(np.eye(len(slab.coefficients)), axis=0)
    return (first.T * weights) @ first


class SlabFit:
    """Gauss-Newton on one slab's coefficients."""

    def __init__(
        self, grid: Grid, goal: Goal, slab: Slab, previous: Slab | None, first_expiry: float, layout: Layout
    ) -> None:
        begin, exponent = previous.expiry if previous else 0.0, layout.exponent
        self.floor, self.ceiling = layout.bounds[np.searchsorted(layout.expiries, goal.expiry)]
        self.fence = FENCE * slab.spacing
        self.goal, self.readout = goal, grid.readout(goal.log_moneyness)
        self.interval = Interval(grid, begin, goal.expiry, first_expiry, exponent)
        self.roughness, self.memory = _priors(len(slab.coefficients), slab.spacing)
        self.carried_from = slab.knots / stretch(begin, goal.expiry, first_expiry, exponent)
        if previous is None:
            self.memory, self.carried = _tension(goal, slab), np.zeros(len(slab.coefficients))
        else:
            self.memory = self.memory + _tension(goal, slab)
            self.carried = np.log(previous.evaluate(self.carried_from, np.ones(1))[0][0])
        self.prior = self.roughness + self.memory + 1e-6 * np.eye(len(self.memory))

    def _log_prices(self, prices: Floats) -> Floats:
        return np.maximum(self.readout.log_prices(prices), self.goal.centre - UNRESOLVED)

    def _outside(self, coefficients: Floats) -> Floats:
        return coefficients - np.minimum(np.maximum(coefficients, self.floor), self.ceiling)

    def _objective(self, coefficients: Floats, log_prices: Floats) -> float:
        change, outside = coefficients - self.carried, self._outside(coefficients)
        prior = coefficients @ self.roughness @ coefficients + change @ self.memory @ change
        return self.goal.loss(log_prices) + float(prior + self.fence * outside @ outside) / 2

    def hessian(self, coefficients: Floats, jacobian: Floats, curvature: Floats) -> Floats:
        """The Gauss-Newton matrix."""
        hessian = (jacobian.T * curvature) @ jacobian + self.prior
        diagonal = hessian.reshape(-1)[:: len(hessian) + 1]
        diagonal += 1e-13 * diagonal + self.fence * (self._outside(coefficients) != 0)
        return hessian

    def slopes(self, prices: Floats) -> Floats:
        """(m, 4): the log prices' derivatives in the prices at the readout's nodes."""
        resolved = prices[self.readout.nodes].min(1) > np.exp(self.goal.centre - UNRESOLVED)
        return self.readout.slopes(prices) * resolved[:, None]

    def jacobian(self, prices: Floats, tangent: Floats) -> Floats:
        """(m, coefficients): the log prices' derivatives."""
        return (self.slopes(prices)[:, None, :] @ tangent[self.readout.nodes])[:, 0]

    def _direction(self, coefficients: Floats, log_prices: Floats, jacobian: Floats) -> tuple[Floats, float]:
        """Minimise the loss of the linearised prices by reweighting; also the gain that this promises."""
        step, moved = np.zeros(len(coefficients)), log_prices
        base = self.roughness @ coefficients + self.memory @ (coefficients - self.carried)
        best = first = self._objective(coefficients, log_prices)
        for _ in range(6):
            slope, curvature = self.goal.pull(moved)
            gradient = (
                slope @ jacobian + base + self.prior @ step + self.fence * self._outside(coefficients + step)
            )
            change, failed = lapack.dposv(self.hessian(coefficients + step, jacobian, curvature), -gradient)[
                1:
            ]
            if failed:
                break
            shift, gain = jacobian @ change, 0.0
            for length in (1.0, 0.4, 0.1, 0.02):
                value = self._objective(coefficients + step + length * change, moved + length * shift)
                if value < best:
                    step, moved, gain, best = (
                        step + length * change,
                        moved + length * shift,
                        best - value,
                        value,
                    )
                    break
            if gain < 0.05 * (first - best) + 1e-3 and gain < 0.03 * best + 1e-3:
                break
        return step, first - best

    def solve(self, slab: Slab, before: Floats) -> tuple[Slab, Floats]:
        """The fitted slab and the prices on the grid at its expiry, from those ``before`` it."""
        prices, tangent = self.interval.advance(slab, before, tangent=True)
        log_prices = self._log_prices(prices)
        value = self._objective(slab.coefficients, log_prices)
        for _ in range(30):
            step, promised = self._direction(slab.coefficients, log_prices, self.jacobian(prices, tangent))
            if promised < 1e-3 * (1 + value):
                break
            length = min(1.0, 1.0 / np.abs(step).max())
            for _ in range(6):
                coefficients = np.clip(slab.coefficients + length * step, *LOG_VOL_RANGE)
                trial = dataclasses.replace(slab, coefficients=coefficients)
                reached = self.interval.advance(trial, before)[0]
                log_prices = self._log_prices(reached)
                gain = value - self._objective(coefficients, log_prices)
                if gain > 0:
                    break
                length /= 3
            else:
                break
            slab, prices, value = trial, reached, value - gain
            if length == 1 and abs(promised - gain) < 0.01 * (1 + value) and gain < 0.1 * (1 + value):
                break
            tangent = self.interval.advance(slab, before, tangent=True)[1]
        return slab, prices
