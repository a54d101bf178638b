"""A payoff as the induction sees it: legs, whose events update the values on their dates.

Values are arrays (nodes, states) in today's money. A state is what the product remembers of the path.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mmotvol._base.typing import Floats
from mmotvol.model.induction.cells import Cells

NO_UPPER_BARRIER = 1e200
"""Beyond any spot, yet finite, as the compiled loops assume of every number."""


class Update(NamedTuple):
    """The value just before an event is ``cash`` + ``survival`` * the value just after it.

    If the event changes the state, the later value is read at ``next_state``: for each node and state, an
    index among the states that may fall between two of them.
    """

    cash: Floats | float = 0.0
    survival: Floats | float = 1.0
    next_state: Floats | None = None


def exercised(values: Floats, exercise_values: Floats) -> Update:
    """The update that takes the larger of the two at each node."""
    held = (values > exercise_values).astype(float)
    return Update(cash=exercise_values * (1 - held), survival=held)


Rule = Callable[[float, Cells, Floats], Update]
"""What happens at a time, given the cells and the values just after it. Only a leg of one state or with
an exercise may read those. The first may get several columns of them: one for each layer of a factor."""


class Event(NamedTuple):
    time: float
    rule: Rule


class Exercise(NamedTuple):
    """The right to end a leg for ``side`` * (spot - ``strike``). Arrays of those give each option a state.

    A call has no such right between the two times of each row of ``closed``.
    """

    strike: Floats | float
    side: Floats | float
    closed: Floats


@dataclass(frozen=True)
class Leg:
    """Cash flows that one induction values.

    Of the ``events`` at one time, the first listed is the last to happen. A leg whose state never changes may
    have an ``exercise`` at each time of the mesh. A touch of either barrier ends the leg and pays ``rebate``.
    """

    events: Sequence[Event]
    exercise: Exercise | None = None
    lower_barrier: float = 0.0
    upper_barrier: float = NO_UPPER_BARRIER
    rebate: float = 0.0
    n_states: int = 1
    initial_state: int | None = 0

    @property
    def starts(self) -> slice:
        """The states whose values are wanted: the initial one or, without one, all."""
        state = self.initial_state
        return slice(None) if state is None else slice(state, state + 1)
