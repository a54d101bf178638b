"""The one number by which a script sums up several underlyings, such as the worst level or a basket."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Value
from mmotvol.scripts.program import Program
from mmotvol.scripts.record import Flow
from mmotvol.scripts.tape import Node
from mmotvol.scripts.traced import Traced, Tracer


class Performance:
    """It is the first number on the tape that is made from all the fixings of the last date.

    A script that only compares each fixing has none, and gets the lowest of them over today's spots.
    """

    def __init__(self, tracer: Tracer, flows: list[Flow], spot_today: Callable[[Hashable], float]) -> None:
        self.tracer = tracer
        self.spot_today = spot_today
        whole = Program(tracer.nodes, [flow.amount for flow in flows])
        self.last_fixings = [node for node in whole.fixings if node.time == whole.fixings[-1].time]
        self.summary = _first_made_from(self.last_fixings, whole)
        self.program = None if self.summary is None else Program(tracer.nodes, [self.summary])

    def at(self, time: float, fixing: Callable[[float, Hashable], Traced]) -> Node:
        """Its value if every spot stayed as it is at this time. That is one node, made from those fixings."""
        nodes = self.last_fixings if self.program is None else self.program.fixings
        spots = [
            fixing(time, node.underlying) if node.time > time - SAME_TIME else Traced(self.tracer, node)
            for node in nodes
        ]
        return self.tracer.function(self._value, *spots).node if spots else self.tracer.node(0.0)

    def _value(self, *spots: Any) -> Value:
        if self.program is None or self.summary is None:
            pairs = zip(self.last_fixings, spots, strict=True)
            return functools.reduce(
                np.minimum, [spot / self.spot_today(node.underlying) for node, spot in pairs]
            )
        return self.program.run(np.array(np.broadcast_arrays(*spots)), {})[self.summary.number]


def _first_made_from(fixings: list[Node], program: Program) -> Node | None:
    """By arithmetic alone, through no condition."""
    sources = {node.number: {node.number} for node in fixings}
    for node in [*fixings, *reversed(program.nodes)]:
        if not node.is_condition:
            own = sources.setdefault(node.number, set())
            own.update(*(sources.get(argument.number, ()) for argument in node.arguments))
            if len(own) == len(fixings):
                return node
    return None
