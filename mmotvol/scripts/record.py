"""What one run of a script leaves: its flows, on a tape."""

import datetime
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Value
from mmotvol.scripts.program import Program
from mmotvol.scripts.tape import Node

HOLDER = 1.0
ISSUER = -1.0
"""The owner of a right, who uses it where owner * (amount - the value of going on) is positive."""

Discount = Callable[[Any], Any]


class Flow(NamedTuple):
    """An ``amount`` that is known at ``date`` and due at ``paid``, both in years from now and at least 0.

    A payment's amount is 0 where the trade has ended, and ``ends`` marks the paths that end with it. A
    right has an ``owner``, who may end the trade for the amount where ``ends`` holds, and sees the ``spot``,
    or the trade's own measure of several. Its ``number`` is the same in every run of the script.
    """

    amount: Node
    date: float
    paid: float
    ends: Node | None = None
    owner: float = 0.0
    spot: Node | None = None
    number: int = 0


@dataclass(frozen=True, eq=False)
class Record:
    """The ``flows`` that are left, in the script's order. ``now`` is the tape's time of this moment.

    ``state`` is what the script remembered for its induction. If it ``is_continuous``, the trade also watches
    the spot between its dates, which paths cannot do. That changes only its last payment, unless it
    ``ends_any_time``. If it ``reads_spot_now``, it no longer holds once the spot has jumped. If it
    ``calls_user``, it holds a user's function of arrays. ``doubts`` are the texts of warnings. If it
    ``has_dates``, some of its times are days' closes.
    """

    tape: list[Node]
    flows: list[Flow]
    now: float
    state: Mapping[str, Any]
    is_continuous: bool
    ends_any_time: bool
    reads_spot_now: bool
    calls_user: bool
    has_dates: bool
    doubts: list[str]
    in_words: Callable[[float], str]
    day: Callable[[float], datetime.date | None]

    @cached_property
    def outputs(self) -> list[Node]:
        nodes = (node for flow in self.flows for node in (flow.amount, flow.ends, flow.spot))
        return [node for node in nodes if node is not None]

    @cached_property
    def program(self) -> Program:
        return Program(self.tape, self.outputs)

    @cached_property
    def times(self) -> Floats:
        """The years to the fixings that are still needed. Several underlyings can share one."""
        return self.times_of(self.program)

    def times_of(self, program: Program) -> Floats:
        return np.array([node.time - self.now for node in program.fixings])

    @cached_property
    def maturity(self) -> float:
        """The years to the last payment."""
        return max((flow.paid for flow in self.flows), default=0.0)

    @cached_property
    def rights(self) -> list[Flow]:
        return [flow for flow in self.flows if flow.owner]

    @property
    def is_settled(self) -> bool:
        """Whether all that it pays is known."""
        return not len(self.times)

    def known_value(self, discount: Discount) -> Value:
        """Of all the flows if it is settled, and else of the payments whose date has come."""
        value = 0.0
        for flow in reversed(self.flows):
            if self.is_settled or not (flow.date or flow.owner):
                amount = flow.amount.value * discount(flow.paid)
                best = np.maximum if flow.owner == HOLDER else np.minimum
                value = best(value, amount) if flow.owner else value + amount
        return value

    def check_finite(self, values: list[Value]) -> None:
        """Given those of a run of the program."""
        for flow in self.flows:
            if not np.isfinite(values[flow.amount.number]).all():
                raise ValueError(
                    f"The amount at {self.in_words(flow.date + self.now)} is not finite. Look for a division "
                    "by 0, or for the log or the root of a negative number."
                )
