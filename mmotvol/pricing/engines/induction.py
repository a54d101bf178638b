"""Backward induction on a fine chain that follows the local vol, and its adjoint.

Values are arrays (nodes, states) in today's money. A state is what the product remembers of the path.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import grid_index
from mmotvol._base.typing import Floats
from mmotvol.model.model import Model
from mmotvol.pricing.engines.mesh import Cells, Mesh
from mmotvol.pricing.engines.steps import NO_CEILING, diffuse, remap

TAPE_VALUES = 4_000_000
"""The adjoint keeps about three times this many values, and computes the other steps again."""


class Update(NamedTuple):
    """On a date, the value is ``cash`` + ``keep`` * the later value, in the states ``places`` if given."""

    cash: Floats | float
    keep: Floats | float = 1.0
    places: Floats | None = None


Rule = Callable[[float, Cells, Floats], Update]
"""What happens at a time, given the cells and the values just after it."""


@dataclass(frozen=True)
class Leg:
    """Cash flows that one induction values.

    ``events`` are (time, rule); of those at one time, the first listed is the last to happen. ``always``
    applies at every step. A touch of ``lower`` or ``upper`` ends the leg and pays ``rebate``. Today's
    state is number ``start`` of ``states``.
    """

    events: Sequence[tuple[float, Rule]]
    always: Rule | None = None
    lower: float = 0.0
    upper: float = NO_CEILING
    rebate: float = 0.0
    states: int = 1
    start: int = 0


class _Record(NamedTuple):
    """One step: what its two stages added to the values, and the updates at its end."""

    first: Floats
    second: Floats
    updates: list[Update]


class Induction:
    """One leg on one mesh."""

    def __init__(self, model: Model, mesh: Mesh, leg: Leg) -> None:
        self.mesh = mesh
        self.leg = leg
        self.durations = np.diff(mesh.times)
        self.forwards = model.curves.forward(mesh.times)
        forwards = model.curves.forward(mesh.middles)
        self.low = leg.lower / forwards
        self.high = leg.upper / forwards
        self.rebates = leg.rebate * model.curves.discount(mesh.middles)
        self.alive = np.c_[
            np.searchsorted(mesh.levels, self.low, side="right"), np.searchsorted(mesh.levels, self.high)
        ].tolist()
        self.rules: dict[int, list[tuple[float, Rule]]] = {}
        for event in leg.events:
            self.rules.setdefault(int(grid_index(mesh.times, event[0])), []).append(event)

    def greeks(self) -> Floats:
        """Today's value, delta and gamma."""
        values = self._nothing()
        for k in reversed(range(len(self.durations))):
            values = self._back(k, values)
        near = slice(self.mesh.money - 1, self.mesh.money + 2)
        below, here, above = self._settle(0, values)[0][near, self.leg.start]
        a, b = np.diff(self.mesh.levels[near].clip(self.low[0], self.high[0])) * self.forwards[0]
        left = (here - below) / a
        right = (above - here) / b
        return np.array([here, (b * left + a * right) / (a + b), 2 * (right - left) / (a + b)])

    def gradient(self) -> tuple[float, Floats]:
        """Today's value, and its derivatives (steps, nodes) in the logs of the mesh's vols."""
        values = self._nothing()
        steps = len(self.durations)
        length = max(TAPE_VALUES // values.size, 16)
        checkpoints: dict[int, Floats] = {}
        tape: list[_Record] = []
        for k in reversed(range(steps)):
            if k == steps - 1 or (k + 1) % length == 0:
                checkpoints[k // length] = values
            values = self._back(k, values, tape if k < length else None)
        weights = self._nothing()
        gradient = np.empty(self.mesh.vols.shape)
        weights[self.mesh.money, self.leg.start] = 1.0
        today, updates = self._settle(0, values)
        weights = _unsettle(updates, weights)
        for k in range(steps):
            if not tape:
                values = checkpoints[k // length]
                for later in reversed(range(k, min(k + length, steps))):
                    values = self._back(later, values, tape)
            record = tape.pop()
            middle, weights = self._diffuse(k, weights, transposed=True)
            gradient[k] = (middle * record.second + weights * record.first).sum(1)
            weights = _unsettle(record.updates, self._stop(k, weights, 0.0))
        return float(today[self.mesh.money, self.leg.start]), 2 * gradient

    def _nothing(self) -> Floats:
        return np.zeros((len(self.mesh.x), self.leg.states))

    def _back(self, k: int, values: Floats, tape: list[_Record] | None = None) -> Floats:
        """From the values just after time k + 1 to those just after time k."""
        values, updates = self._settle(k + 1, values)
        values = self._stop(k, values.copy(), self.rebates[k])
        middle, out = self._diffuse(k, values, transposed=False)
        if tape is not None:
            tape.append(_Record(middle - values, out - middle, updates))
        return out

    def _stop(self, k: int, values: Floats, value: float) -> Floats:
        begin, end = self.alive[k]
        values[:begin] = values[end:] = value
        return values

    def _diffuse(self, k: int, values: Floats, transposed: bool) -> tuple[Floats, Floats]:
        middle = np.empty(values.shape)
        out = np.empty(values.shape)
        step = self.mesh.vols[k], self.durations[k], self.low[k], self.high[k]
        diffuse(self.mesh.levels, *step, transposed, values, middle, out)
        return middle, out

    def _settle(self, k: int, values: Floats) -> tuple[Floats, list[Update]]:
        events = self.rules.get(k, [])
        updates = []
        if self.leg.always is not None:
            events = [*events, (self.mesh.times[k], self.leg.always)]
        for t, rule in events:
            update = rule(t, self.mesh.cells(self.forwards[k]), values)
            values = update.cash + update.keep * _moved(update, values, transposed=False)
            updates.append(update._replace(cash=0.0))
        return values, updates


def _unsettle(updates: list[Update], weights: Floats) -> Floats:
    for update in reversed(updates):
        weights = _moved(update, update.keep * weights, transposed=True)
    return weights


def _moved(update: Update, values: Floats, transposed: bool) -> Floats:
    if update.places is None:
        return values
    out = np.zeros(values.shape)
    remap(np.ascontiguousarray(np.broadcast_to(update.places, values.shape)), transposed, values, out)
    return out
