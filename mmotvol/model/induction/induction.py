"""Backward induction under the local vol, and its adjoint.

Step k runs from ``mesh.times[k]`` to the next time. Values and their adjoints are arrays (nodes, states).
"""

import itertools
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import SAME_TIME, grid_index
from mmotvol._base.typing import Floats
from mmotvol._native.simd import LANES, padded
from mmotvol.market.clock import is_in_gap
from mmotvol.market.curves import Curves
from mmotvol.model.induction.cells import Cells
from mmotvol.model.induction.legs import NO_UPPER_BARRIER, Event, Exercise, Leg, Update, exercised
from mmotvol.model.induction.mesh import Mesh
from mmotvol.model.induction.steps import change_state, diffuse, roll_back, roll_forward

TAPE_VALUES = 4_000_000
"""The adjoint keeps about three times this many values (100 MB), and computes the other steps twice."""
FEWEST_TAPED_STEPS = 16
"""Each refill of the tape needs a checkpoint, so a shorter tape would only move its memory into those."""


class LegGradient(NamedTuple):
    """A leg's value today, and its derivatives (steps, nodes) in the logs of the mesh's vols."""

    value: float
    by_log_vol: Floats


class _TapedStep(NamedTuple):
    """One step: what its two stages added to the values, and the updates at its end."""

    first_stage: Floats
    second_stage: Floats
    updates: list[Update]


class Induction:
    """One leg on one mesh."""

    def __init__(self, curves: Curves, mesh: Mesh, leg: Leg) -> None:
        self.mesh = mesh
        self.leg = leg
        self.durations = np.diff(mesh.variance_times)
        self.curves = curves
        # An option on a future is on that of its own expiry throughout.
        deliveries = np.full(len(mesh.times), mesh.times[-1]) if curves.is_future else mesh.times
        self.risky_forwards = curves.risky_forward(deliveries)
        self.escrows = curves.escrow(deliveries)

        # For each step: the barriers' levels, which a gap passes over, and the rebate.
        middles = mesh.clock.calendar_time(mesh.middles)
        in_gap = is_in_gap(mesh.clock, middles)
        self.low = curves.level_at(middles, np.where(in_gap, 0.0, leg.lower_barrier))
        self.high = curves.level_at(middles, np.where(in_gap, NO_UPPER_BARRIER, leg.upper_barrier))
        self.rebates = leg.rebate * curves.discount(middles)

        # For each time and state: the exercise value's slope in the level and its intercept, if there is one.
        self.slopes: Floats = np.empty((0, leg.n_states))
        self.intercepts: Floats = np.empty((0, leg.n_states))
        if leg.exercise is not None:
            self.slopes, self.intercepts = self._exercise_values(leg.exercise)

        self.events_at: dict[int, list[Event]] = {}
        for event in leg.events:
            k = int(grid_index(mesh.times, event.time))
            self.events_at.setdefault(k, []).append(event)

    def _exercise_values(self, exercise: Exercise) -> tuple[Floats, Floats]:
        times = self.mesh.times[:, None]
        begins, ends = exercise.closed.T
        is_closed = ((times > begins + SAME_TIME) & (times < ends - SAME_TIME)).any(1, keepdims=True)
        is_barred = (is_closed & (exercise.side > 0)) | is_in_gap(self.mesh.clock, times)
        weights = exercise.side * self.curves.discount(times) * ~is_barred
        return weights * self.risky_forwards[:, None], weights * (self.escrows[:, None] - exercise.strike)

    def value(self) -> float:
        return float(self.values()[0])

    def values(self) -> Floats:
        """Today's, in each of the states that the leg starts in."""
        return self._today()[self.mesh.money_node]

    def held_values(self) -> Floats:
        """The same for a leg that only pays at its end. One pass forward then serves every state."""
        law = np.zeros((len(self.mesh.x), 1))
        law[self.mesh.money_node] = 1.0
        roll_forward(self.mesh.levels, self.mesh.vols, self.durations, NO_UPPER_BARRIER, law)
        payoffs, _ = self._apply_events(len(self.durations), self._zeros())
        return law[:, 0] @ payoffs

    def _today(self) -> Floats:
        """The values (nodes, states) in the states that the leg starts in."""
        values = self._zeros()
        stops = sorted({0, len(self.durations), *self.events_at})
        for begin, end in reversed(list(itertools.pairwise(stops))):
            values, _ = self._apply_events(end, values)
            if begin == 0 and 0 not in self.events_at:  # No event is left that could change the state.
                values = values[:, self.leg.starts]
            values = self._rolled_back(slice(begin, end), values)
        today, _ = self._apply_events(0, values)
        return today[:, self.leg.starts] if 0 in self.events_at else today

    def _rolled_back(self, steps: slice, values: Floats) -> Floats:
        """Over steps between which no event falls."""
        n_states = values.shape[1]
        values = _in_whole_vectors(values)
        roll_back(
            self.mesh.levels,
            self.mesh.vols[steps],
            self.durations[steps],
            self.low[steps],
            self.high[steps],
            self.rebates[steps],
            _in_whole_vectors(self.slopes[steps]),
            _in_whole_vectors(self.intercepts[steps]),
            values,
        )
        return np.ascontiguousarray(values[:, :n_states])

    def gradient(self) -> LegGradient:
        """The values go back in time, and then their adjoint goes forward along a tape of the steps.

        The tape holds one block of steps, at first the earliest. Each later block is computed again from a
        checkpoint of the values at its end.
        """
        values = self._zeros()
        n_steps = len(self.durations)
        block = max(TAPE_VALUES // values.size, FEWEST_TAPED_STEPS)
        checkpoints: dict[int, Floats] = {}
        tape: list[_TapedStep] = []
        for k in reversed(range(n_steps)):
            if k == n_steps - 1 or (k + 1) % block == 0:
                checkpoints[k // block] = values
            values = self._step_back(k, values, tape if k < block else None)
        today, updates = self._apply_events(0, values)

        start = (self.mesh.money_node, self.leg.starts.start)
        adjoint = self._zeros()
        adjoint[start] = 1.0
        adjoint = _transpose_updates(updates, adjoint)
        by_log_variance = np.empty(self.mesh.vols.shape)
        for k in range(n_steps):
            if not tape:
                values = checkpoints[k // block]
                for later in reversed(range(k, min(k + block, n_steps))):
                    values = self._step_back(later, values, tape)
            step = tape.pop()
            middle, adjoint = self._diffuse(k, adjoint, transposed=True)
            by_log_variance[k] = (middle * step.second_stage + adjoint * step.first_stage).sum(1)
            self._fill_past_barriers(k, adjoint, 0.0)
            adjoint = _transpose_updates(step.updates, adjoint)
        return LegGradient(value=float(today[start]), by_log_vol=2 * by_log_variance)

    def _cells(self, k: int) -> Cells:
        return self.mesh.cells(self.risky_forwards[k], self.escrows[k])

    def _zeros(self) -> Floats:
        return np.zeros((len(self.mesh.x), self.leg.n_states))

    def _step_back(self, k: int, values: Floats, tape: list[_TapedStep] | None = None) -> Floats:
        """From the values just after time k + 1 to those just after time k."""
        values, updates = self._apply_events(k + 1, values)
        values = values.copy()  # A checkpoint may hold the same array.
        self._fill_past_barriers(k, values, self.rebates[k])
        middle, earlier = self._diffuse(k, values, transposed=False)
        if tape is not None:
            tape.append(_TapedStep(middle - values, earlier - middle, updates))
        return earlier

    def _fill_past_barriers(self, k: int, values: Floats, amount: float) -> None:
        values[: self.mesh.levels.searchsorted(self.low[k], side="right")] = amount
        values[self.mesh.levels.searchsorted(self.high[k]) :] = amount

    def _diffuse(self, k: int, values: Floats, transposed: bool) -> tuple[Floats, Floats]:
        """The values after the first stage of step k, and after the second."""
        levels = self.mesh.levels
        vols = self.mesh.vols[k]
        middle = np.empty(values.shape)
        out = np.empty(values.shape)
        diffuse(levels, vols, self.durations[k], self.low[k], self.high[k], transposed, values, middle, out)
        return middle, out

    def _apply_events(self, k: int, values: Floats) -> tuple[Floats, list[Update]]:
        """The values just before time k, and the updates less their cash, which the adjoint does not need."""
        updates = []
        for t, rule in self.events_at.get(k, []):
            update = rule(t, self._cells(k), values)
            values = update.cash + update.survival * in_next_state(update, values, transposed=False)
            updates.append(update._replace(cash=0.0))
        if len(self.slopes):
            update = exercised(values, self.slopes[k] * self.mesh.levels[:, None] + self.intercepts[k])
            values = update.cash + update.survival * values
            updates.append(update._replace(cash=0.0))
        return values, updates


def _in_whole_vectors(by_state: Floats) -> Floats:
    """A copy with spare columns of zeros for SIMD, unless the states are so few that it would not pay."""
    n_rows, n_states = by_state.shape
    copy = np.zeros((n_rows, padded(n_states) if n_states > LANES // 2 else n_states))
    copy[:, :n_states] = by_state
    return copy


def _transpose_updates(updates: list[Update], adjoint: Floats) -> Floats:
    for update in reversed(updates):
        adjoint = in_next_state(update, update.survival * adjoint, transposed=True)
    return adjoint


def in_next_state(update: Update, values: Floats, transposed: bool) -> Floats:
    if update.next_state is None:
        return values
    next_state = np.ascontiguousarray(np.broadcast_to(update.next_state, values.shape))
    out = np.zeros(values.shape)
    change_state(next_state, transposed, values, out)
    return out
