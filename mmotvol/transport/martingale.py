"""The moves of a calibration, in which exp(x) is to be a martingale, and the measures of its progress."""

import math
from collections.abc import Iterable
from typing import NamedTuple, cast

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Kernels, Move
from mmotvol.kernels.cpu import CpuMove
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.problem import Point, Problem


def martingale_moves(lattice: Lattice, kernels: Kernels, martingale_penalty: float) -> list[Move]:
    """With the cost c b² on the rate of drift b = E[r] / h, for the ``martingale_penalty`` c."""
    return [
        kernels.martingale_move(step.rows, softness=step.duration**2 / (2 * martingale_penalty))
        for step in lattice.steps
    ]


def at_reference(problem: Problem, bands: Iterable[Floats]) -> Point:
    """On the CPU, the point without duals, from the reference's own bands and with no down pass."""
    tilts = [cast(CpuMove, move).known(band) for move, band in zip(problem.moves, bands, strict=False)]
    values = [np.zeros(len(nodes)) for nodes in problem.nodes]
    return Point(problem, np.zeros(problem.size), np.zeros(1), tilts, values)


class Progress(NamedTuple):
    """One iteration: root-mean-square price error, L² norm of the drift b, relative change of the duals."""

    price_error: float
    martingale_error: float
    iterate_error: float


def progress(point: Point, previous: Point, martingale_penalty: float = math.inf) -> Progress:
    problem = point.problem
    squared_drift = problem.kernels.zeros(1)
    if math.isfinite(martingale_penalty):
        for h, tilt, mass in zip(problem.durations, point.tilts, point.up.marginals, strict=False):
            drifts = h / (2 * martingale_penalty) * tilt.hedges[:, 0]
            squared_drift += h * (mass @ drifts**2)
    return Progress(
        price_error=float(np.sqrt(np.mean(point.price_errors**2))),
        martingale_error=math.sqrt(problem.kernels.to_numpy(squared_drift)[0]),
        iterate_error=point.change_from(previous, order=2),
    )
