"""A payoff as the engines that draw paths see it."""

from collections.abc import Callable
from dataclasses import dataclass

from mmotvol._base.typing import Floats


@dataclass(frozen=True)
class Paths:
    """``value`` turns spots (n_paths, n_times) at the rising ``times`` into today's value of each path."""

    times: Floats
    value: Callable[[Floats], Floats]
