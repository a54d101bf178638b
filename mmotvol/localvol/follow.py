"""The least change of a local vol with which it follows a move of its smiles.

A fit to quotes draws the vol towards a smooth one, and stops once it is near enough. That is too coarse for
a gamma, which is a second difference of prices. Here the priors are centred on the vol as it was, so that no
move means no change, and a small move a change in proportion.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mmotvol._base.typing import Bools, Floats
from mmotvol.localvol.dupire import Grid, Interval, Readout
from mmotvol.localvol.objective import roughness_matrix
from mmotvol.localvol.slice_fit import UNRESOLVED
from mmotvol.localvol.smiles import Smiles
from mmotvol.localvol.spline import Slice
from mmotvol.localvol.surface import Surface
from mmotvol.market.black import unit_price, unit_vega

VOL_TOLERANCE = 2e-4
"""A relative miss of the implied vol that costs as much as a change with unit curvature over one std."""
REACH_STDS = 4.5
"""A price's weight falls to 0 at this many stds from the money, a little before the grid loses it."""
TAPER_POWER = 4
"""At z stds the weight is (1 - (z / REACH_STDS) ** this)², which stays near 1 where the density has mass."""
SLOPE_WEIGHT = 10.0
"""The weight of ∫ change'², which flattens the change beyond the prices."""
SIZE_WEIGHT = 0.01
"""The weight of ∫ change²: so small that a parallel change is all but free."""
HIGHEST_VOL_FACTOR = 3.0
"""The vol's upper bound, over the guess's highest. It would run away where a smile leaves no density."""
LOWEST_VOL_DIVISOR = 10.0
"""The guess's lowest vol over the lower bound. The vol would vanish where a smile leaves no variance."""
BOUND_WEIGHT = 1e4
"""The weight of ∫ (distance of the log vol outside those bounds)², which overrules the priors."""

MAX_ITERATIONS = 20
"""A move of a percent takes two steps. This bounds the work on a move that no vol can follow."""
MAX_STEP = 1.0
"""In log vol. Log prices are far from linear over a factor of e in the vol."""
BACKTRACKS = 8
"""A step that fails at 1/128 of its length ends the search."""
SETTLED = 2e-6
"""The search ends if a step's error is below this: about its change of log implied vol times its length."""
SETTLED_AT_ONCE = 1e-11
"""The limit for the first step, whose error is of second order in the move and so would enter a gamma."""
SMALL_GAIN = 1e-3
"""The search also ends if a step lowers the objective by less than this share."""


class MovedSmile(NamedTuple):
    """Black's standard deviations that a slice is to give at some log strikes, where ``is_known``."""

    log_moneyness: Floats
    stds: Floats
    is_known: Bools

    @property
    def trust(self) -> Floats:
        """Each price's weight, from 1 at the money to 0 far out."""
        shares = np.minimum(np.abs(self.log_moneyness) / self.stds / REACH_STDS, 1.0)
        return self.is_known * (1 - shares**TAPER_POWER) ** 2


def follow(guess: Surface, moved_smiles: list[MovedSmile], grid: Grid) -> tuple[Surface, Smiles]:
    """The surface nearest to ``guess`` that has these smiles, and the smiles that it has in the end."""
    intervals = grid.intervals(guess.all_expiries, guess.exponents)
    readouts = grid.readouts([smile.log_moneyness for smile in moved_smiles])
    slices = []
    prices = [grid.initial]
    for vol_slice, smile, interval, readout in zip(
        guess.all_slices, moved_smiles, intervals, readouts, strict=True
    ):
        followed, at_expiry = _SliceChange(vol_slice, smile, interval, readout, prices[-1]).solve()
        slices.append(followed)
        prices.append(at_expiry)
    return guess.with_slices(slices, len(guess.slices)), Smiles(grid, prices[1:])


class _SliceChange:
    """Gauss-Newton on the change of one slice's coefficients, given the grid's prices ``before`` it."""

    def __init__(
        self, guess: Slice, smile: MovedSmile, interval: Interval, readout: Readout, before: Floats
    ) -> None:
        self.guess = guess
        self.interval = interval
        self.readout = readout
        self.before = before
        self.prior = _prior_matrix(len(guess.coefficients), guess.spacing)
        self.bound_weight = BOUND_WEIGHT * guess.spacing
        log_vols = guess.coefficients
        self.least_change = log_vols.min() - math.log(LOWEST_VOL_DIVISOR) - log_vols
        self.most_change = log_vols.max() + math.log(HIGHEST_VOL_FACTOR) - log_vols
        prices = np.maximum(unit_price(smile.log_moneyness, smile.stds), 1e-300)
        self.log_prices = np.log(prices)
        self.lowest = self.log_prices - UNRESOLVED
        vol_shares = prices / np.maximum(smile.stds * unit_vega(smile.log_moneyness, smile.stds), 1e-300)
        self.weights = smile.trust * vol_shares / VOL_TOLERANCE

    def solve(self) -> tuple[Slice, Floats]:
        """The slice, and the grid's prices at its expiry."""
        change: Floats = np.zeros(len(self.guess.coefficients))
        for iteration in range(MAX_ITERATIONS):
            prices, tangent = self.interval.linearise(self._changed(change), self.before)
            log_prices, jacobian = self.readout.read(prices, self.lowest, tangent)
            jacobian = self.weights[:, None] * jacobian[:, : len(change)]
            misses = self.weights * (log_prices - self.log_prices)
            outside = self._outside(change)
            gradient = misses @ jacobian + self.prior @ change + self.bound_weight * outside
            hessian = jacobian.T @ jacobian + self.prior + np.diag(self.bound_weight * (outside != 0))
            _, step, _ = lapack.dposv(hessian, -gradient)
            length = np.abs(step).max()
            residual_error = VOL_TOLERANCE * np.abs(jacobian @ step).max() * length
            if residual_error < (SETTLED if iteration else SETTLED_AT_ONCE):
                followed = self._changed(change + step)
                return followed, self.interval.advance(followed, self.before)
            cost = self._cost(change, log_prices)
            found = self._backtrack(change, step / max(1.0, length / MAX_STEP), cost)
            if found is None:
                break
            change, prices, lower_cost = found
            if lower_cost > (1 - SMALL_GAIN) * cost:
                break
        return self._changed(change), prices

    def _backtrack(self, change: Floats, step: Floats, cost: float) -> tuple[Floats, Floats, float] | None:
        """The change, prices and cost after the first of ever shorter steps that lowers the cost."""
        for halvings in range(BACKTRACKS):
            trial = change + step / 2**halvings
            prices = self.interval.advance(self._changed(trial), self.before)
            log_prices, _ = self.readout.read(prices, self.lowest)
            if (trial_cost := self._cost(trial, log_prices)) < cost:
                return trial, prices, trial_cost
        return None

    def _cost(self, change: Floats, log_prices: Floats) -> float:
        misses = self.weights * (log_prices - self.log_prices)
        outside = self._outside(change)
        return float(misses @ misses + change @ self.prior @ change + self.bound_weight * outside @ outside)

    def _outside(self, change: Floats) -> Floats:
        return change - np.minimum(np.maximum(change, self.least_change), self.most_change)

    def _changed(self, change: Floats) -> Slice:
        return dataclasses.replace(self.guess, coefficients=self.guess.coefficients + change)


@functools.lru_cache(maxsize=256)
def _prior_matrix(size: int, spacing: float) -> Floats:
    differences = np.diff(np.eye(size), axis=0)
    slopes = SLOPE_WEIGHT / spacing * differences.T @ differences
    return roughness_matrix(size, spacing) + slopes + SIZE_WEIGHT * spacing * np.eye(size)
