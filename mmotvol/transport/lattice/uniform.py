"""The paper's lattice: evenly spaced nodes and an Euler step."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from mmotvol._base.typing import Floats
from mmotvol.kernels import Step
from mmotvol.kernels.moments import log_reference
from mmotvol.transport.lattice.base import Lattice, check_size, make_martingale
from mmotvol.transport.lattice.placement import HIGHEST, LOWEST

Field = float | Callable[[float, Floats], ArrayLike]
"""A number, or a function of a time and an array of x."""

_SIDE = np.linspace(0.0, 1.0, 33)
_ROOM = 0.1
"""Each time's nodes reach this many standard deviations of a step beyond where the last ones lead."""


def uniform_lattice(
    times: ArrayLike,
    vol: Field,
    *,
    delta: float = 5.0,
    points_per_std: float = 3.0,
    drift: Field | None = None,
    window: float | None = None,
    origin: ArrayLike | None = None,
    cover: ArrayLike | None = None,
    max_spacing: ArrayLike | None = None,
) -> Lattice:
    """Evenly spaced nodes, and the Euler chain of dX = drift dt + vol dW on them as the reference.

    Parameters
    ----------
    times
        The N + 1 rising times. Steps may be uneven.
    vol, drift
        Numbers, or functions of (t, x) that are read in the middle of each step. Without a ``drift``,
        exp(X) is an exact martingale; ``drift=0`` is for a martingale X.
    delta
        The paper's δ: the nodes reach this many standard deviations of the process on each side.
    points_per_std
        The paper's K: nodes are at most vol √h / K apart, for the least vol of the step.
    window
        A step moves by at most this many of its standard deviations; ``delta`` by default, and
        ``inf`` joins every node to every other.
    origin
        The rising nodes of the first time; 0 alone by default.
    cover, max_spacing
        A range of x that the nodes must reach, (2) or (N + 1, 2), and a spacing that they must not
        exceed, a number or (N + 1).
    """
    times = _rising(times, "times", least=2)
    source = np.zeros(1) if origin is None else _rising(origin, "origin", least=1)
    window = delta if window is None else window
    if not (1 <= delta < math.inf and window >= 1 and 1 <= points_per_std < math.inf):
        raise ValueError(
            "delta, window and points_per_std must be at least 1, and only window may be infinite; "
            f"got {delta}, {window} and {points_per_std}."
        )
    centre = float(source[0] + source[-1]) / 2
    reach = _per_time(centre if cover is None else cover, (len(times), 2), "cover")
    spacings = _per_time(math.inf if max_spacing is None else max_spacing, (len(times),), "max_spacing")
    if not (np.isfinite(reach).all() and (spacings[1:] > 0).all()):
        raise ValueError("cover must be finite and max_spacing positive.")
    check_size(len(times) - 1, len(source), 0)

    halves = np.full(2, (source[-1] - source[0]) / 2)
    steps = []
    entries = 0
    for k in range(1, len(times)):
        h = float(times[k] - times[k - 1])
        middle = float(times[k] + times[k - 1]) / 2
        std = _read_vol(vol, middle, source) * math.sqrt(h)
        mean = source + (-(std**2) / 2 if drift is None else h * read_field(drift, middle, source, "drift"))
        # With a local vol, a side grows at the harmonic mean of the vol across it.
        sides = centre + (halves * [-1, 1])[:, None] * _SIDE
        growth = h / np.mean(1 / _read_vol(vol, middle, sides.ravel()).reshape(2, -1), axis=1) ** 2
        halves = np.sqrt(halves**2 + delta**2 * growth)
        if drift is None:
            low = max(centre - halves[0] - (halves[0] / delta) ** 2 / 2, LOWEST)
            high = centre + halves[1]
            high = min(high, HIGHEST)
            ahead = source
        else:
            centre += float(np.interp(centre, source, mean - source))
            low = centre - halves[0]
            high = centre + halves[1]
            ahead = mean
        low = min(low, float(np.min(ahead - _ROOM * std)), math.inf if cover is None else reach[k, 0])
        high = max(high, float(np.max(ahead + _ROOM * std)), -math.inf if cover is None else reach[k, 1])
        intervals = (high - low) / min(std.min() / points_per_std, spacings[k])
        check_size(0, intervals + 1, 0)
        target = np.linspace(low, high, math.ceil(intervals) + 1)
        half = math.ceil(min(window * std.max() / (target[1] - target[0]), len(target)))
        width = min(2 * half + 1, len(target))
        entries += len(source) * width
        check_size(0, len(target), entries)
        steps.append(_euler_step(h, source, target, width, mean, std, martingale=drift is None))
        source = target
    return Lattice(times, tuple(steps))


def read_field(field: Field, time: float, x: Floats, name: str) -> Floats:
    """A field's values on some nodes; infinities are left to the caller."""
    values = np.asarray(field(time, x) if callable(field) else field, dtype=float)
    if values.shape not in ((), x.shape):
        raise ValueError(f"{name} must give a number or one value per node, not the shape {values.shape}.")
    if np.isnan(values).any() or (name == "drift" and np.isinf(values).any()):
        raise ValueError(f"{name} is not a finite number everywhere at time {time:g}.")
    return np.broadcast_to(values, x.shape)


def _read_vol(vol: Field, time: float, x: Floats) -> Floats:
    values = read_field(vol, time, x, "vol")
    bad = ~((values > 0) & np.isfinite(values))
    if bad.any():
        raise ValueError(
            f"vol must be positive and finite, but is {values[bad][0]:g} at t={time:g}, x={x[bad][0]:g}."
        )
    return values


def _euler_step(
    duration: float, source: Floats, target: Floats, width: int, mean: Floats, std: Floats, martingale: bool
) -> Step:
    middle = source if martingale else mean
    nearest = np.rint((middle - target[0]) / (target[1] - target[0])).astype(np.int64)
    start = np.clip(nearest - width // 2, 0, len(target) - width)
    flat = np.zeros(len(target))
    zeros = np.zeros(len(source))
    step = Step(duration, source, target, start, width, target, flat, mean, std, zeros, zeros)
    if martingale:
        return make_martingale(step)
    log_norm = logsumexp(log_reference(step), axis=1)
    return Step(duration, source, target, start, width, target, flat, mean, std, zeros, log_norm)


def _rising(values: ArrayLike, name: str, least: int) -> Floats:
    array = np.array(values, dtype=float)
    if array.ndim != 1 or len(array) < least or not np.isfinite(array).all() or (np.diff(array) <= 0).any():
        raise ValueError(f"{name} must be a list of at least {least} finite, strictly rising numbers.")
    return array


def _per_time(values: ArrayLike, shape: tuple[int, ...], name: str) -> Floats:
    array = np.asarray(values, dtype=float)
    if array.shape not in ((), shape[1:], shape):
        raise ValueError(f"{name} must have the shape {shape[1:]} or {shape}, not {array.shape}.")
    return np.broadcast_to(array, shape)
