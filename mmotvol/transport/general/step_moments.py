"""The ``Moment`` terms, read on each step of a lattice, and the moves that solve for them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Kernels, Move, Step
from mmotvol.transport.costs import read_costs, weight_at_zero
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.martingale import martingale_moves
from mmotvol.transport.moments import MomentMove
from mmotvol.transport.penalties import Requirement
from mmotvol.transport.terms import Moment, read_moment
from mmotvol.transport.trust_region import value_range

GIVE = 1e-14
"""How far a hard moment yields, as a share of its range, per unit of log-probability that it costs.

A row that cannot meet it, as at the lattice's edge, then gets finite duals and no mass. The others miss it
by little more than rounding."""
SAME_RELATIVE = 1e-12
SAME_ABSOLUTE = 1e-14
"""Two formulas for one moment, such as exp(y) / exp(x) - 1 and expm1(y - x), differ only by such rounding."""
LONGEST_LOG_MOVE = 700.0
"""Just short of where exp overflows, since X need not be a logarithm and may move by more."""


class StepMoments(NamedTuple):
    """The K moments on one ``step``: B as ``values`` (n, K, width), and their costs as a ``requirement``.

    ``span`` (n, K) is the range of B / h over a row, and ``give`` (n, K) how far a hard b yields per unit
    of its potential.
    """

    step: Step
    values: Floats
    span: Floats
    give: Floats
    requirement: Requirement


def read_step_moments(moments: Sequence[Moment], lattice: Lattice) -> list[StepMoments]:
    costs = [moment.cost for moment in moments]
    values = [_moment_values(moments, step) for step in lattice.steps]
    step_moments = []
    for k, step in enumerate(lattice.steps):
        middle = float(lattice.times[k] + lattice.times[k + 1]) / 2
        span = value_range(values[k]) / step.duration
        give = GIVE * span**2
        requirement = read_costs(costs, middle, step.source, least_variance=give)
        step_moments.append(StepMoments(step, values[k], span, give, requirement))
    return step_moments


def martingale_weights(moments: Sequence[Moment], step_moments: Sequence[StepMoments]) -> dict[bool, float]:
    """The weight of any cost that holds X (key False) or exp(X) (key True) to a martingale.

    A moment is known by its values, so it counts however it was written, and with either sign.
    """
    weights = {}
    for column, moment in enumerate(moments):
        weight = weight_at_zero(moment.cost)
        if not weight:
            continue
        for exponential in (False, True):
            if _is_increment(step_moments, column, exponential, signs=(1, -1)):
                weights[exponential] = weight
    return weights


def moment_moves(step_moments: Sequence[StepMoments], kernels: Kernels) -> list[Move]:
    """The general moves, which serve any moments."""
    return [
        MomentMove(
            kernels, step.columns, len(step.target), step.log_reference, step.duration, values, requirement
        )
        for step, values, _, _, requirement in step_moments
    ]


def growth_moves(
    moments: Sequence[Moment], step_moments: Sequence[StepMoments], lattice: Lattice, kernels: Kernels
) -> list[Move] | None:
    """The back ends' faster moves, if the only moment holds exp(X) to a martingale and every row can be."""
    if len(moments) != 1:
        return None
    weight = weight_at_zero(moments[0].cost)
    if not weight or not _is_increment(step_moments, column=0, exponential=True, signs=(1,)):
        return None
    if not all(_rows_go_both_ways(read.values) for read in step_moments):
        return None
    return martingale_moves(lattice, kernels, weight)


def _moment_values(moments: Sequence[Moment], step: Step) -> Floats:
    values = np.empty((len(step.source), len(moments), step.width))
    for column, moment in enumerate(moments):
        values[:, column] = read_moment(moment, step)
    return values


def _is_increment(
    step_moments: Sequence[StepMoments], column: int, exponential: bool, signs: tuple[int, ...]
) -> bool:
    """Whether, on every step, a moment times one of the ``signs`` is y - x, or else exp(y - x) - 1."""
    for read in step_moments:
        increments = read.step.target[read.step.columns] - read.step.source[:, None]
        if exponential:
            increments = np.expm1(np.minimum(increments, LONGEST_LOG_MOVE))
        values = read.values[:, column]
        if not any(
            np.allclose(sign * values, increments, rtol=SAME_RELATIVE, atol=SAME_ABSOLUTE) for sign in signs
        ):
            return False
    return True


def _rows_go_both_ways(returns: Floats) -> bool:
    return bool((returns.min(2) < 0).all() and (returns.max(2) > 0).all())
