"""Gauss-Newton on one slice's coefficients.

The costly part is the *tangent*, the derivative of Dupire's prices in the coefficients. So each step
minimises the linearised objective in full, and a tangent is kept for as long as it predicts well, even from
one fit to the next. A step's *promise* is the fall of the objective that the linearisation predicts.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mmotvol._base.typing import Floats
from mmotvol.localvol.dupire import Grid, Interval, Readout
from mmotvol.localvol.layout import Layout
from mmotvol.localvol.objective import SliceObjective
from mmotvol.localvol.spline import Slice
from mmotvol.localvol.targets import SliceTarget

MAX_ITERATIONS = 30
"""For one slice. No published table or listed expiry needs as many, so a slice that does is reported."""
MAX_OVERSTEP = math.log(2.5)
"""The log vol is clipped this far past its bounds, since exact quotes in arbitrage outweigh the penalty."""
UNRESOLVED = 12.0
"""A log price this far below its target is mostly the grid's error, and its slope would mislead."""

TANGENT_RANGE = 0.02
"""How far the log vol may move before a tangent is taken again. More saves tangents and blurs the optimum."""
INHERITED_TANGENT_RANGE = 0.15
"""``TANGENT_RANGE`` for an earlier fit's tangent: wider, so that a refit after a usual move needs none."""
MIN_KEPT_PROMISE = 0.5
"""A step that gains less than this share of its promise shows that the tangent no longer predicts."""

MAX_STEP = 1.0
"""The longest step in log vol. Log prices are far from linear over a factor of e in the vol."""
BACKTRACKS = 6
"""The tries of one step. A step that fails at 1/243 of its length is stuck."""
BACKTRACK_DIVISOR = 3
"""Each try solves Dupire's equation, so the step shrinks fast."""

MAX_REWEIGHTINGS = 6
"""Rounds of reweighting in a step. They are cheap, but more would polish a linearisation that soon goes."""
MAX_REWEIGHTING_MOVE = 2
"""The longest move of one round, in log vol, for where the matrix is nearly singular."""
REWEIGHTING_LENGTHS = (1.0, 0.4, 0.1, 0.02)
"""Shares of a move, tried in turn. They fall steeply, as a move fails at a bound that may be very near."""
SLOW_SHARE_OF_PROMISE = 0.05
"""Reweighting converges only linearly, so it stops once a round adds under this share of the promise."""
SLOW_GAIN = 0.03
"""Reweighting goes on while a round adds this share of ``SliceFit._gain_scale``, whatever the promise."""

# These gains are shares of ``SliceFit._gain_scale``, which is about the objective's value.
NEGLIGIBLE_GAIN = 1e-3
"""A step that promises less ends the fit. A smaller share buys iterations that hardly move a price."""
SETTLED_GAIN = 0.1
"""A full step that gains less, and keeps its promise, ends the fit without an iteration to confirm it."""
PREDICTION_ERROR = 0.01
"""A step keeps its promise if its gain is within this of it, which shows that the linearisation held."""
MAX_LOSS_PER_PRICE = 300.0
"""The cap on the gain scale per price, a miss of about 100 scales, so that an outlier hides no other gain."""
REFIT_LOSS_PER_PRICE = 20.0
"""The loss of an exact quote that is about 0.1 bp of vol off. A refit accepts as much, to save steps."""


class Tangent(NamedTuple):
    """The derivatives of the grid's log prices in the coefficients, taken at ``coefficients``."""

    coefficients: Floats
    matrix: Floats

    def serves(self, vol_slice: Slice, inherited: bool) -> bool:
        distance = np.abs(vol_slice.coefficients - self.coefficients).max()
        return distance <= (INHERITED_TANGENT_RANGE if inherited else TANGENT_RANGE)


class SolvedSlice(NamedTuple):
    """A slice, with the grid's ``prices`` and the target's ``log_prices`` at its expiry.

    It has not ``converged`` if the iterations ran out, or if no step gave any of the gain still promised, as
    when the quotes ask for a vol past its bounds.
    """

    vol_slice: Slice
    prices: Floats
    log_prices: Floats
    tangent: Tangent
    converged: bool


class _Step(NamedTuple):
    """A ``change`` of the coefficients, the objective's ``value`` before it, and the gain ``promised``."""

    change: Floats
    value: float
    promised: float


class _Trial(NamedTuple):
    """The slice and its prices after a share ``length`` of a step, and the objective's true ``gain``."""

    vol_slice: Slice
    prices: Floats
    log_prices: Floats
    length: float
    gain: float


class SliceFit:
    """The fit, on the knots of ``vol_slice``, of the slice that ends at the layout's expiry ``index``."""

    def __init__(
        self,
        slice_target: SliceTarget,
        vol_slice: Slice,
        previous: Slice | None,
        *,
        grid: Grid,
        readout: Readout,
        layout: Layout,
        index: int,
    ) -> None:
        self.slice_target = slice_target
        self.readout = readout
        self.interval = Interval(
            grid,
            begin=previous.expiry if previous else 0.0,
            end=slice_target.expiry,
            first_expiry=layout.expiries[0],
            exponent=layout.exponent,
        )
        self.objective = SliceObjective(slice_target, vol_slice, previous, layout, index)
        self.lowest_log_prices = slice_target.log_price - UNRESOLVED

    def solve(self, vol_slice: Slice, before: Floats, tangent: Tangent | None) -> SolvedSlice:
        """Minimise from ``vol_slice``, given the grid's prices ``before`` it and any earlier tangent."""
        inherited = tangent is not None
        prices = self.interval.advance(vol_slice, before) if inherited else before
        accepted_loss = REFIT_LOSS_PER_PRICE * self.slice_target.n_exact if inherited else 0.0
        mispredicted = False
        converged = False
        for _ in range(MAX_ITERATIONS):
            if tangent is None or mispredicted or not tangent.serves(vol_slice, inherited):
                prices, matrix = self.interval.linearise(vol_slice, before)
                tangent = Tangent(vol_slice.coefficients, matrix)
                inherited = False
            log_prices, jacobian = self.readout.read(prices, self.lowest_log_prices, tangent.matrix)

            step = self._linearised_step(vol_slice.coefficients, log_prices, jacobian, accepted_loss)
            if step.promised < NEGLIGIBLE_GAIN * self._gain_scale(step.value):
                converged = True
                break

            # If a tangent from elsewhere fails, a new one is a better remedy than a shorter step.
            taken_here = tangent.coefficients is vol_slice.coefficients
            trial = self._backtrack(vol_slice, before, step, tries=BACKTRACKS if taken_here else 1)
            if trial.gain > 0:
                vol_slice = trial.vol_slice
                prices = trial.prices
                log_prices = trial.log_prices
                if self._has_settled(step, trial, inherited, accepted_loss):
                    converged = True
                    break
            elif taken_here and not inherited:
                break
            mispredicted = trial.gain < MIN_KEPT_PROMISE * step.promised
        assert tangent is not None
        return SolvedSlice(vol_slice, prices, log_prices, tangent, converged)

    def _linearised_step(
        self, start: Floats, log_prices: Floats, jacobian: Floats, accepted_loss: float
    ) -> _Step:
        """Minimise by reweighted least squares, with the log prices linear in the coefficients."""
        coefficients = start
        unpadded_jacobian = jacobian[:, : len(start)]
        start_value = self.objective.value(start, log_prices)
        value = start_value
        for _ in range(MAX_REWEIGHTINGS):
            gradient, hessian = self.objective.upper_parabola(coefficients, log_prices, jacobian)
            _, move, failed = lapack.dposv(hessian, -gradient)
            if failed:
                break
            move /= max(1.0, np.abs(move).max() / MAX_REWEIGHTING_MOVE)
            price_move = unpadded_jacobian @ move
            gain = 0.0
            for length in REWEIGHTING_LENGTHS:
                trial_coefficients = coefficients + length * move
                trial_log_prices = log_prices + length * price_move
                trial_value = self.objective.value(trial_coefficients, trial_log_prices)
                if trial_value < value:
                    gain = value - trial_value
                    coefficients = trial_coefficients
                    log_prices = trial_log_prices
                    value = trial_value
                    break
            scale = self._gain_scale(value)
            slow = min(SLOW_SHARE_OF_PROMISE * (start_value - value), SLOW_GAIN * scale)
            if gain < max(slow, NEGLIGIBLE_GAIN * scale) or value < accepted_loss:
                break
        return _Step(coefficients - start, start_value, start_value - value)

    def _backtrack(self, vol_slice: Slice, before: Floats, step: _Step, tries: int) -> _Trial:
        """Shorten the step until it lowers the objective. Returns the last try, even if it failed."""
        lowest = self.objective.lowest_log_vol - MAX_OVERSTEP
        highest = self.objective.highest_log_vol + MAX_OVERSTEP
        length = min(1.0, MAX_STEP / np.abs(step.change).max())
        for attempt in range(tries):
            if attempt:
                length /= BACKTRACK_DIVISOR
            coefficients = vol_slice.coefficients + length * step.change
            coefficients = np.minimum(np.maximum(coefficients, lowest), highest)
            moved = dataclasses.replace(vol_slice, coefficients=coefficients)
            prices = self.interval.advance(moved, before)
            log_prices, _ = self.readout.read(prices, self.lowest_log_prices)
            gain = step.value - self.objective.value(coefficients, log_prices)
            if gain > 0:
                break
        return _Trial(moved, prices, log_prices, length, gain)

    def _has_settled(self, step: _Step, trial: _Trial, inherited: bool, accepted_loss: float) -> bool:
        """Whether a full step went as predicted. On an ``inherited`` tangent it need not be small."""
        scale = self._gain_scale(step.value - trial.gain)
        is_small = trial.gain < SETTLED_GAIN * scale
        as_predicted = abs(step.promised - trial.gain) < PREDICTION_ERROR * scale + accepted_loss
        return trial.length == 1 and as_predicted and (is_small or inherited)

    def _gain_scale(self, value: float) -> float:
        """The size that gains are measured against: 1 + the objective's ``value``, capped."""
        return 1 + min(value, MAX_LOSS_PER_PRICE * len(self.lowest_log_prices))
