"""Ramps in place of a script's comparisons, so that a Greek does not hang on the few paths that cross one.

A ramp acts as a little noise on the fixings. So its width is a share of how far its two sides move apart
when each fixing moves by the std of its own period: wide for a quarterly coupon, narrow for a daily barrier.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Value
from mmotvol.scripts.program import Program
from mmotvol.scripts.tape import LINEAR, Node, Operation, above, at_least

RAMP_STDS = 0.6
"""Of one period's move. Its noise adds this squared over 12, or 3%, to the variance of that period."""
SPREAD_STDS = 0.22
"""A ramp is also at most this share of the std of its gap, which blurs a lone digital's vega by up to 3%."""
JUMP_STDS = 0.05
"""The step across an operation that may jump. With less few paths feel the jump, and more blurs it."""
ROUNDING = 1e-9
"""Of a ramp's width. Gaps that differ by less are the same."""
FEWEST_CROSSINGS = 0.02
"""A jump or a kink is in reach once one period's noise takes this share of the paths across it."""
_COMPARISONS = (above, at_least)
_KINKS = (np.maximum, np.minimum, np.fmax, np.fmin, np.absolute, np.fabs)
_JUMPS = (np.sign, np.heaviside, np.floor, np.ceil, np.rint, np.trunc, np.floor_divide, np.remainder, np.fmod)


class Smoothing(NamedTuple):
    """By the nodes' numbers: ``ramps`` for comparisons, and ``wide_steps`` for whatever else may jump.

    ``first_bend`` is the tape's time of the first jump or kink that is in reach.
    """

    ramps: Mapping[int, Operation]
    wide_steps: Mapping[int, Floats]
    first_bend: float = np.inf


NO_SMOOTHING = Smoothing({}, {})


def smoothing_of(program: Program, spots: Floats, period_stds: Floats) -> Smoothing:
    """From some typical spots (fixings, paths), and the std of each period's log return."""
    ramps: dict[int, Operation] = {}
    wide_steps: dict[int, Floats] = {}
    bends = [np.inf]

    def measure(node: Node, operation: Operation, *inputs: Value) -> Value:
        """The second half of the paths is the first with noise."""
        if operation in (*_COMPARISONS, *_KINKS):
            gaps = inputs[0] - sum(inputs[1:])
            if np.not_equal(*np.split(gaps > 0, 2)).mean() >= FEWEST_CROSSINGS:
                bends.append(node.time)
            if operation in _COMPARISONS:
                ramps[node.number] = _ramp_for(gaps, operation)
        elif operation in _JUMPS or not isinstance(operation, np.ufunc):
            wide_steps[node.number] = JUMP_STDS * np.array([_move(each) for each in inputs])
            bends.extend(each.time for each in node.arguments if each.value is None)
        return operation(*inputs)

    measures = {
        node.number: functools.partial(measure, node, node.operation)
        for node in program.nodes
        if node.operation is not None and node.operation not in LINEAR
    }
    noise = np.random.default_rng(0).standard_normal(spots.shape)
    program.run(np.hstack([spots, spots * np.exp(period_stds[:, None] * noise)]), measures)
    return Smoothing(ramps, wide_steps, min(bends))


def _move(values: Value) -> float:
    """The root mean square change from the first half of the paths to the second, which has the noise."""
    if not np.ndim(values):
        return 0.0
    changes = np.subtract(*np.split(values, 2))
    return float(np.sqrt(np.mean(np.nan_to_num(changes, posinf=0.0, neginf=0.0) ** 2)))


def _ramp_for(gaps: Floats, comparison: Operation) -> Operation:
    """It is centred on 0, unless paths pile up on a gap within it, as they do in a count or at a cap.

    It then runs between the nearest gaps on either side, and so leaves the answer of each.
    """
    move = _move(gaps)
    gaps = gaps[: len(gaps) // 2]
    gaps = gaps[np.isfinite(gaps)]
    width = min(RAMP_STDS * move, SPREAD_STDS * gaps.std()) if len(gaps) else 0.0
    if not 0 < width < np.inf:
        return comparison
    low = -width / 2
    high = width / 2
    if np.any(np.diff(np.sort(gaps[np.abs(gaps) < high])) < ROUNDING * width):
        holds = comparison(gaps, 0.0) > 0
        low = gaps[~holds].max(initial=-np.inf)
        high = gaps[holds].min(initial=np.inf)
        if not ROUNDING * width < high - low < np.inf:
            return comparison
    return functools.partial(_ramp, low, 1 / (high - low))


def _ramp(low: float, slope: float, first: Value, second: Value) -> Value:
    """As in a comparison, NaN does not hold."""
    return np.fmin(np.fmax((first - (second + low)) * slope, 0.0), 1.0)
