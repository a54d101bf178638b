"""The part of a tape that some of its nodes need, ready to run on paths."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Value
from mmotvol.scripts.tape import Node, Operation

RELATIVE_STEP = 1e-6
"""Of a difference in one operation's argument: rounding and curvature both stay below 1e-9 of the slope."""
SMALLEST_STEP = 1e-9
"""For an argument that is 0 on every path."""


class _Step(NamedTuple):
    """The numbers of the ``result``, of its ``arguments``, and of those that no later step needs."""

    result: int
    operation: Operation
    arguments: list[int]
    spent: list[int]


class Program:
    """It needs the ``fixings`` of the ``underlyings``, in the order of time, and works out the ``nodes``.

    Its *values* are a list by the nodes' numbers. Spots are (fixings, paths).
    """

    def __init__(self, tape: list[Node], outputs: Iterable[Node]) -> None:
        needed = {node.number for node in outputs}
        self.known: list[Value] = [node.value for node in tape]
        self.fixings: list[Node] = []
        self.nodes: list[Node] = []
        self.steps: list[_Step] = []
        for number in reversed(range(len(tape))):
            node = tape[number]
            if number not in needed or node.value is not None:
                continue
            if node.operation is None:
                self.fixings.append(node)
                continue
            arguments = [argument.number for argument in node.arguments]
            spent = [argument for argument in arguments if argument not in needed]
            needed.update(spent)
            self.nodes.append(node)
            self.steps.append(_Step(number, node.operation, arguments, spent))
        self.steps.reverse()
        self.fixings.sort(key=lambda node: node.time)
        self.underlyings = [node.underlying for node in self.fixings]

    def run(
        self, spots: Iterable[Floats], stand_ins: Mapping[int, Operation], keep: bool = False
    ) -> list[Value]:
        """The outputs' values, or with ``keep`` all. ``stand_ins`` replace the operations of some nodes."""
        values = self.known.copy()
        for node, at_date in zip(self.fixings, spots, strict=True):
            values[node.number] = at_date
        with np.errstate(all="ignore"):
            for result, operation, arguments, spent in self.steps:
                values[result] = stand_ins.get(result, operation)(*[values[each] for each in arguments])
                for each in () if keep else spent:
                    values[each] = None
        return values

    def slopes(
        self,
        values: list[Value],
        weights: dict[int, Value],
        stand_ins: Mapping[int, Operation],
        wide_steps: Mapping[int, Floats],
    ) -> Floats:
        """The derivatives in each fixing of the outputs' sum with these ``weights``, by the chain rule.

        Each operation is differenced alone. One that may jump has ``wide_steps``, one for each argument.
        """
        with np.errstate(all="ignore"):
            for result, operation, arguments, _ in reversed(self.steps):
                if result not in weights:
                    continue
                weight = weights.pop(result)
                inputs = [values[each] for each in arguments]
                for place, argument in enumerate(arguments):
                    if self.known[argument] is None:
                        wide_step = wide_steps[result][place] if result in wide_steps else 0.0
                        slope = _slope(stand_ins.get(result, operation), inputs, place, wide_step)
                        weights[argument] = weights.get(argument, 0.0) + weight * slope
        return np.array([weights.get(node.number, 0.0) + 0 * values[node.number] for node in self.fixings])


def _slope(operation: Operation, inputs: list[Value], place: int, wide_step: float) -> Floats:
    """It is 0 where the operation is not finite, since no payment can have used that."""
    size = np.abs(inputs[place])
    step = np.minimum(wide_step, size / 2) if wide_step else RELATIVE_STEP * size
    step = np.maximum(step, SMALLEST_STEP)
    down, up = (
        operation(*inputs[:place], inputs[place] + move, *inputs[place + 1 :]) for move in (-step, step)
    )
    slope = (1.0 * up - down) / (2 * step)
    return np.where(np.isfinite(slope), slope, 0.0)
