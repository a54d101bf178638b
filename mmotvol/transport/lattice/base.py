"""The banded lattice and its reference chain, a martingale in exp(x)."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmotvol._base.pickling import Versioned
from mmotvol._base.typing import Floats
from mmotvol.kernels import Step
from mmotvol.kernels.cpu import CpuKernels

Vol = Callable[[float, Floats], Floats]
"""The reference vol at a time and an array of x."""

MAX_NODES = 4_000
MAX_STEPS = 10_000
MAX_ENTRIES = 60_000_000

# The variance of a Gaussian sampled at the integers, which falls short of spread² below about 0.7.


@dataclass(frozen=True)
class Lattice(Versioned):
    """``times`` (N + 1) and the N steps between them."""

    times: Floats
    steps: tuple[Step, ...]

    @property
    def nodes(self) -> list[Floats]:
        return [self.steps[0].source, *(step.target for step in self.steps)]

    @property
    def size(self) -> int:
        """Entries in all the bands."""
        return sum(len(step.source) * step.width for step in self.steps)


def check_size(steps: int, nodes: float, entries: float) -> None:
    """Refuse a lattice past the limits before it is allocated."""
    for count, limit, name in (
        (steps, MAX_STEPS, "time steps"),
        (nodes, MAX_NODES, "nodes at one time"),
        (entries, MAX_ENTRIES, "transitions"),
    ):
        if not count <= limit:
            raise ValueError(
                f"The lattice would need more than the limit of {limit:,} {name}. "
                "Use fewer steps or dates, or a reference vol closer to that of the quotes."
            )


def make_martingale(step: Step) -> Step:
    """Set ``reference_hedge`` and ``log_norm`` so that each row sums to one and keeps the mean of exp(x)."""
    kernels = CpuKernels()
    tilted = kernels.tilt(kernels.load(step), np.zeros(len(step.target)), 0.0)
    return dataclasses.replace(
        step, reference_hedge=step.reference_hedge + tilted.hedge, log_norm=step.log_norm + tilted.log_sum
    )
