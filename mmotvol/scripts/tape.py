"""The operations of a script in their order, and the few that are not NumPy's own.

A *condition* is a weight: 1 where it holds, 0 where it does not, and in between once it is smoothed.
"""

import math
from collections.abc import Callable, Hashable

import numpy as np

from mmotvol._base.typing import Value

MAX_NODES = 1_000_000
"""Fifty operations for each of the most dates. A script with more is likely in an endless loop."""

Operation = Callable[..., Value]


class Node:
    """A number on each path: a constant, a fixing, or an ``operation`` on earlier nodes.

    ``value`` is None unless it is known already. ``time`` is that of the latest fixing that it depends on.
    A fixing among several underlyings has the name of its ``underlying``.
    """

    __slots__ = ("arguments", "is_condition", "number", "operation", "time", "underlying", "value")

    def __init__(
        self,
        number: int,
        value: Value = None,
        time: float = -math.inf,
        operation: Operation | None = None,
        arguments: tuple["Node", ...] = (),
        is_condition: bool = False,
        underlying: Hashable = None,
    ) -> None:
        self.number = number
        self.value = value
        self.time = time
        self.operation = operation
        self.arguments = arguments
        self.is_condition = is_condition
        self.underlying = underlying

    def is_always(self, value: float) -> bool:
        return isinstance(self.value, float) and self.value == value


class Tape:
    """The ``nodes`` of one run, in which whatever is known is worked out at once.

    Each call adds one entry, even if that is only an earlier node again. So a node has the same number in a
    later run that knows more fixings, and can keep its smoothing and its place in a regression.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []

    def constant(self, value: Value, is_condition: bool = False) -> Node:
        return self._added(Node(len(self.nodes), value, is_condition=is_condition))

    def fixing(self, time: float, value: float | None, underlying: Hashable) -> Node:
        return self._added(Node(len(self.nodes), value, time, underlying=underlying))

    def apply(self, operation: Operation, *arguments: Node, is_condition: bool = False) -> Node:
        values = [argument.value for argument in arguments]
        time = max([argument.time for argument in arguments])
        for value in values:
            if value is None:
                return self._added(Node(len(self.nodes), None, time, operation, arguments, is_condition))
        return self._added(Node(len(self.nodes), operation(*values), time, is_condition=is_condition))

    def negated(self, condition: Node) -> Node:
        return self.apply(_negated, condition, is_condition=True)

    def both(self, first: Node, second: Node) -> Node:
        if first.is_always(0) or second.is_always(1):
            return self._added(first)
        if second.is_always(0) or first.is_always(1):
            return self._added(second)
        return self.apply(np.multiply, first, second, is_condition=True)

    def either(self, first: Node, second: Node) -> Node:
        if first.is_always(1) or second.is_always(0):
            return self._added(first)
        if second.is_always(1) or first.is_always(0):
            return self._added(second)
        return self.apply(_either, first, second, is_condition=True)

    def where(self, condition: Node, chosen: Node, otherwise: Node) -> Node:
        if condition.is_always(1):
            return self._added(chosen)
        if condition.is_always(0) or (chosen.is_always(0) and otherwise.is_always(0)):
            return self._added(otherwise)
        is_condition = chosen.is_condition and otherwise.is_condition
        return self.apply(_blend, condition, chosen, otherwise, is_condition=is_condition)

    def _added(self, node: Node) -> Node:
        if len(self.nodes) >= MAX_NODES:
            raise ValueError(f"The script passes the limit of {MAX_NODES:,} operations.")
        self.nodes.append(node)
        return node


def above(first: Value, second: Value) -> Value:
    return np.greater(first, second).astype(float)


def at_least(first: Value, second: Value) -> Value:
    return np.greater_equal(first, second).astype(float)


def _negated(weight: Value) -> Value:
    return 1.0 - weight


def _either(first: Value, second: Value) -> Value:
    return first + second - first * second


def _blend(weight: Value, chosen: Value, otherwise: Value) -> Value:
    """As with ``np.where``, what is not chosen may be NaN or infinite."""
    blend = weight * chosen
    if not (isinstance(otherwise, float) and otherwise == 0):
        blend = blend + (1.0 - weight) * otherwise
    if math.isfinite(np.add.reduce(blend, axis=None)):
        return blend
    return np.where(np.isfinite(blend), blend, np.where(weight > 0.5, chosen, otherwise))[()]


LINEAR = (_negated, _either, _blend)
"""In each of their arguments, so they add no jump or kink to those of the conditions."""
