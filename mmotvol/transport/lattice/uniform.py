"""The paper's lattice: evenly spaced nodes and an Euler step."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from mmotvol._base.typing import Floats
from mmotvol.kernels import Step
from mmotvol.transport.lattice.base import Lattice, check_size, make_martingale
from mmotvol.transport.lattice.placement import HIGHEST, LOWEST

Field = float | Callable[[float, Floats], ArrayLike]
"""A number, or a function of a time and an array of x."""

_SIDE = np.linspace(0.0, 1.0, 33)
"""Where the vol is read across each side of the nodes. Their mean only sizes the domain, so few will do."""
_ROOM = 0.1
"""Each time's nodes reach this many standard deviations of a step beyond where the last ones lead.

An end row can then move both ways, as a martingale must. It is small because it adds up over the steps.
"""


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
    """Build evenly spaced nodes, with the Euler chain of a diffusion on them as the reference.

    The diffusion is ``dX = drift dt + vol dW``.

    Parameters
    ----------
    times : array-like of shape (N + 1,)
        The rising times. Steps may be uneven.
    vol : float or callable
        A positive number, or a function ``vol(t, x)`` of a time and an array of nodes, which is read in
        the middle of each step.
    delta : float, default=5.0
        The paper's δ: the nodes reach this many standard deviations of the process on each side.
    points_per_std : float, default=3.0
        The paper's K: nodes are at most ``vol * sqrt(h) / K`` apart, for the least vol of a step of
        length h.
    drift : float or callable, optional
        Given like ``vol``. Without it, ``exp(X)`` is an exact martingale; ``drift=0`` is for a
        martingale X.
    window : float, optional
        A step's band reaches this many of its largest standard deviation on each side. The default is
        ``delta``, and ``inf`` joins every node to every other.
    origin : array-like, optional
        The rising nodes of the first time; 0 alone by default.
    cover : array-like of shape (2,) or (N + 1, 2), optional
        A range of x that the nodes must reach, at all times or at each.
    max_spacing : float or array-like of shape (N + 1,), optional
        A spacing that the nodes must not exceed, at all times or at each.

    Returns
    -------
    Lattice
        The nodes and the reference chain, for :func:`solve_transport`.

    Raises
    ------
    ValueError
        If an argument is out of range or has the wrong shape, or if the lattice would need more than
        10,000 steps, 4,000 nodes at one time or 60 million transitions.

    Examples
    --------
    >>> from mmotvol.transport import uniform_lattice
    >>> lattice = uniform_lattice([0.0, 0.5, 1.0], vol=0.2)
    >>> [len(nodes) for nodes in lattice.nodes]
    [1, 32, 44]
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
    check_size(steps=len(times) - 1, nodes=len(source))

    half_widths = np.full(2, (source[-1] - source[0]) / 2)  # Below the centre, and above it.
    steps = []
    entries = 0
    for k in range(1, len(times)):
        h = float(times[k] - times[k - 1])
        middle = float(times[k] + times[k - 1]) / 2
        std = _read_vol(vol, middle, source) * math.sqrt(h)
        mean = source + (-(std**2) / 2 if drift is None else h * read_field(drift, middle, source, "drift"))
        variances = h / _mean_inverse_vols(vol, middle, centre, half_widths) ** 2
        half_widths = np.sqrt(half_widths**2 + delta**2 * variances)
        below, above = half_widths
        if drift is None:
            # X drifts down by half its variance.
            low = max(centre - below - (below / delta) ** 2 / 2, LOWEST)
            high = min(centre + above, HIGHEST)
            ahead = source
        else:
            centre += float(np.interp(centre, source, mean - source))
            low = centre - below
            high = centre + above
            ahead = mean
        low = min(low, float(np.min(ahead - _ROOM * std)))
        high = max(high, float(np.max(ahead + _ROOM * std)))
        if cover is not None:
            low = min(low, reach[k, 0])
            high = max(high, reach[k, 1])

        target = _even_nodes(low, high, spacing=min(std.min() / points_per_std, spacings[k]))
        width = _band_width(target, longest_move=window * std.max())
        entries += len(source) * width
        check_size(nodes=len(target), entries=entries)
        step = _euler_step(h, source, target, width=width, band_middle=ahead, mean=mean, std=std)
        steps.append(make_martingale(step) if drift is None else _normalise(step))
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


def _mean_inverse_vols(vol: Field, time: float, centre: float, half_widths: Floats) -> Floats:
    """The mean of 1 / vol below the centre and above it, since a side grows at its harmonic mean vol."""
    sides = centre + (half_widths * [-1, 1])[:, None] * _SIDE
    vols = _read_vol(vol, time, sides.ravel()).reshape(sides.shape)
    return np.mean(1 / vols, axis=1)


def _even_nodes(low: float, high: float, spacing: float) -> Floats:
    intervals = (high - low) / spacing
    check_size(nodes=intervals + 1)
    return np.linspace(low, high, math.ceil(intervals) + 1)


def _band_width(target: Floats, longest_move: float) -> int:
    each_side = math.ceil(min(longest_move / (target[1] - target[0]), len(target)))
    return min(2 * each_side + 1, len(target))


def _euler_step(
    duration: float,
    source: Floats,
    target: Floats,
    *,
    width: int,
    band_middle: Floats,
    mean: Floats,
    std: Floats,
) -> Step:
    """A Gaussian step in x, whose rows do not yet sum to one."""
    nearest = np.rint((band_middle - target[0]) / (target[1] - target[0])).astype(np.int64)
    zeros = np.zeros(len(source))
    return Step(
        duration=duration,
        source=source,
        target=target,
        start=np.clip(nearest - width // 2, 0, len(target) - width),
        width=width,
        coordinate=target,
        log_weight=np.zeros(len(target)),
        centre=mean,
        kernel_std=std,
        reference_hedge=zeros,
        log_norm=zeros,
    )


def _normalise(step: Step) -> Step:
    return dataclasses.replace(step, log_norm=logsumexp(step.log_reference, axis=1))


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
