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
from mmotvol.scripts.tape import Operation, above, at_least

RAMP_STDS = 0.35
"""Its noise adds this squared over 12, or 1%, to one period's variance. Half the width doubles a gamma's."""
JUMP_STDS = 0.05
"""The step across an operation that may jump. With less few paths feel the jump, and more blurs it."""
ROUNDING = 1e-9
"""Of a ramp's width. Gaps that differ by less are the same."""
_JUMPS = (np.sign, np.heaviside, np.floor, np.ceil, np.rint, np.trunc, np.floor_divide, np.remainder, np.fmod)


class Smoothing(NamedTuple):
    """By the nodes' numbers: ``ramps`` for comparisons, and ``wide_steps`` for whatever else may jump."""

    ramps: Mapping[int, Operation]
    wide_steps: Mapping[int, Floats]


NO_SMOOTHING = Smoothing({}, {})


def smoothing_of(program: Program, spots: Floats, period_stds: Floats) -> Smoothing:
    """From some typical spots (fixings, paths), and the std of each period's log return."""
    ramps: dict[int, Operation] = {}
    wide_steps: dict[int, Floats] = {}

    def measure(number: int, operation: Operation, *inputs: Value) -> Value:
        if operation in (above, at_least):
            ramps[number] = _ramp_for(inputs[0] - inputs[1], operation)
        else:
            wide_steps[number] = JUMP_STDS * np.array([_move(each) for each in inputs])
        return operation(*inputs)

    measures = {
        step.result: functools.partial(measure, step.result, step.operation)
        for step in program.steps
        if step.operation in (above, at_least, *_JUMPS) or getattr(step.operation, "may_jump", False)
    }
    if measures:
        noise = np.random.default_rng(0).standard_normal(spots.shape)
        program.run(np.hstack([spots, spots * np.exp(period_stds[:, None] * noise)]), measures)
    return Smoothing(ramps, wide_steps)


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
    width = RAMP_STDS * _move(gaps)
    if not 0 < width < np.inf:
        return comparison
    gaps = gaps[: len(gaps) // 2]
    low = -width / 2
    high = width / 2
    if np.any(np.diff(np.sort(gaps[np.abs(gaps) < high])) < ROUNDING * width):
        holds = comparison(gaps, 0.0) > 0
        low = gaps[~holds & np.isfinite(gaps)].max(initial=-np.inf)
        high = gaps[holds].min(initial=np.inf)
        if not ROUNDING * width < high - low < np.inf:
            return comparison
    return functools.partial(_ramp, low, 1 / (high - low))


def _ramp(low: float, slope: float, first: Value, second: Value) -> Value:
    """As in a comparison, NaN does not hold."""
    return np.fmin(np.fmax((first - (second + low)) * slope, 0.0), 1.0)
