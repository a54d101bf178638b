"""A record as a function of paths, which is all that an engine sees of a trade."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Value
from mmotvol.scripts.program import Program
from mmotvol.scripts.record import Discount, Flow, Record
from mmotvol.scripts.rights import Rule
from mmotvol.scripts.smoothing import NO_SMOOTHING, Smoothing


class _Outcome(NamedTuple):
    """A flow, and the ``share`` of it that takes place on each path, once the rights have been used."""

    flow: Flow
    discount: float
    share: Value


class Payoff:
    """It takes spots (paths, times) at its rising ``times``, one for each of its program's fixings.

    ``rules`` decide the rights. With ``smoothing`` it is continuous in the spots, which suits a Greek and
    biases a value.
    """

    def __init__(
        self,
        record: Record,
        discount: Discount,
        rules: Mapping[int, Rule],
        smoothing: Smoothing = NO_SMOOTHING,
    ) -> None:
        self.record = record
        self.rules = rules
        self.smoothing = smoothing
        self.discounts = discount(np.array([flow.paid for flow in record.flows])).tolist()
        self.program = record.program
        if record.rights:
            states = [record.tape[number] for flow in record.rights for number in rules[flow.number].states]
            self.program = Program(record.tape, [*record.outputs, *states])
        self.times = record.times_of(self.program)

    @property
    def first_bend(self) -> float:
        """The years to the first right, or jump or kink in reach; or else to the last fixing."""
        rights = (right.date for right in self.record.rights if right.date)
        return min(self.smoothing.first_bend - self.record.now, *rights, self.times[-1])

    def value(self, spots: Floats) -> Floats:
        """Today's value of each path."""
        return self.value_of_rows(np.ascontiguousarray(spots.T), len(spots))

    def value_of_rows(self, rows: Iterable[Floats], n_paths: int) -> Floats:
        """The same, from the spots of each fixing."""
        values = self.program.run(rows, self.smoothing.ramps)
        total = np.zeros(n_paths)
        for flow, discount, share in self._outcomes(values):
            if not flow.amount.is_always(0):
                total += discount * share * values[flow.amount.number]
        if not np.isfinite(total).all():
            self.record.check_finite(values)
        return total

    def by_date(self, spots: Floats, dates: Floats) -> Floats:
        """(2 * dates, paths): what is paid on each of the rising dates, then if the trade ends there."""
        values = self._run(spots)
        self.record.check_finite(values)
        table = np.zeros((2, len(dates), len(spots)))
        for flow, _, share in self._outcomes(values):
            amounts, endings = table[:, dates.searchsorted(flow.paid, side="right") - 1]
            amounts += share * values[flow.amount.number]
            endings += 0.0 if flow.ends is None else share * values[flow.ends.number]
        table[1, -1:] += 1 - table[1].sum(0)
        return table.reshape(-1, len(spots))

    def slopes(self, spots: Floats) -> Floats:
        """(times, paths): the derivatives of each path's value. A right at its best adds none of its own."""
        values = self._run(spots, keep=True)
        weights: dict[int, Value] = {}
        for flow, discount, share in self._outcomes(values):
            weights[flow.amount.number] = weights.get(flow.amount.number, 0.0) + discount * share
        return self.program.slopes(values, weights, self.smoothing.ramps, self.smoothing.wide_steps)

    def _run(self, spots: Floats, keep: bool = False) -> list[Value]:
        return self.program.run(np.ascontiguousarray(spots.T), self.smoothing.ramps, keep)

    def _outcomes(self, values: list[Value]) -> Iterator[_Outcome]:
        """A script does not see the rights being used, so that is allowed for here."""
        held: Value = 1.0
        for flow, discount in zip(self.record.flows, self.discounts, strict=True):
            if not flow.owner:
                yield _Outcome(flow, discount, held)
                continue
            rule = self.rules[flow.number]
            states = [values[self.record.tape[number].number] for number in rule.states]
            used = rule.used(flow, states, values[flow.amount.number], self.smoothing is not NO_SMOOTHING)
            yield _Outcome(flow, discount, held * used)
            held = held * (1 - used)
