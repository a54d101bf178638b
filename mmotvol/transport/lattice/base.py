"""The banded lattice and its reference chain, a martingale in exp(x)."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmotvol._base.pickling import Versioned
from mmotvol._base.typing import Floats
from mmotvol.kernels import Step, Tilt
from mmotvol.kernels.cpu import CpuMove, CpuTilt

Vol = Callable[[float, Floats], Floats]
"""The reference vol at a time and an array of x."""

MAX_NODES = 4_000
"""At one time. Newton's covariance is then 128 MB, and its update needs several such matrices."""
MAX_STEPS = 10_000
"""Forty years of trading days: more is likelier a slip than a need, and every step costs Python time."""
MAX_ENTRIES = 60_000_000
"""In all the bands. One chain is then 480 MB, and a line search holds more than one."""


@dataclass(frozen=True)
class Lattice(Versioned):
    """The nodes of each time, and the reference chain between them.

    :func:`uniform_lattice` makes one, and :func:`solve_transport` takes it.

    Attributes
    ----------
    times : ndarray of shape (N + 1,)
        The rising times.
    steps : tuple
        The N steps between them. A step leads from its ``source`` nodes to its ``target`` nodes. Its
        transitions form a band: source i reaches ``width`` targets in a row, from ``start[i]`` on.
    """

    times: Floats
    steps: tuple[Step, ...]

    @property
    def nodes(self) -> list[Floats]:
        """The rising nodes x of each of the N + 1 times, as a list of arrays."""
        return [self.steps[0].source, *(step.target for step in self.steps)]

    @property
    def size(self) -> int:
        """The number of transitions in all the bands, which sets the memory that a chain takes."""
        return sum(len(step.source) * step.width for step in self.steps)


def check_size(steps: int = 0, nodes: float = 0, entries: float = 0) -> None:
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
    return tilted(step, martingale_tilt(step))


def martingale_tilt(step: Step) -> CpuTilt:
    """The transitions that are nearest to a step's kernel and keep the mean of exp(x)."""
    return CpuMove(step.rows).down(np.zeros(len(step.target)))


def tilted(step: Step, tilt: Tilt) -> Step:
    """The step whose kernel is its ``martingale_tilt``."""
    return dataclasses.replace(
        step,
        reference_hedge=step.reference_hedge + tilt.hedges[:, 0],
        log_norm=step.log_norm + tilt.values / step.duration,
    )
