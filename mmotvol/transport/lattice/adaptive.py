"""The default lattice, whose nodes are spaced by the reference vol."""

import math
from collections.abc import Sequence

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Step
from mmotvol.transport.lattice import placement
from mmotvol.transport.lattice.base import Lattice, Vol, check_size, make_martingale

RESOLUTION = 1.5
"""Nodes per standard deviation of one step. A sampled Gaussian's moments are then exact to rounding."""
SHORT_STEP = 1 / 200
CROWDED = 400
"""A step below this share of the time so far, or in need of so many nodes, may keep those it starts from."""
WIDEST_STEP = 1.5
"""A cap on one step's standard deviation, which keeps the returns in a band within what doubles can sum."""
_PROBE = np.sinh(np.linspace(-4.0, 4.0, 257)) / math.sinh(4.0)
_LAZY_SPREAD = np.geomspace(0.12, 1.0, 400)
_LAZY_WEIGHTS = np.exp(-0.5 * (np.arange(-8, 9) / _LAZY_SPREAD[:, None]) ** 2)
_LAZY_LOG_VARIANCE = np.log(_LAZY_WEIGHTS @ np.arange(-8, 9) ** 2 / _LAZY_WEIGHTS.sum(1))


def adaptive_lattice(
    times: Floats,
    vol: Vol,
    *,
    cover: Floats | None = None,
    detail: Floats | None = None,
    origin: Floats | None = None,
    resolution: float = RESOLUTION,
) -> Lattice:
    """Nodes spaced by the reference vol, so that every band has about the same width.

    ``cover`` (N + 1, 2) is a range of x that the nodes must reach at each time, and ``origin`` the first
    nodes, by default 0 alone. ``detail`` (N + 1, 2) is a spacing that the nodes should not exceed where
    there is mass, and the factor by which their number may grow for its sake.
    """
    check_size(len(times) - 1, 0, 0)
    steps: list[Step] = []
    source = np.zeros(1) if origin is None else origin
    entries = 0
    covers = [(0.0, 0.0)] * len(times) if cover is None else cover.tolist()
    details = [(1e30, 1.0)] * len(times) if detail is None else np.minimum(detail, 1e30).tolist()
    for k in range(1, len(times)):
        begin, end = times[k - 1 : k + 1].tolist()
        steps.append(_adaptive_step(source, begin, end, vol, covers[k], details[k], resolution))
        latest = len(source) * steps[-1].width
        entries += latest
        source = steps[-1].target
        check_size(len(times) - 1, len(source), entries + latest * (len(times) - 1 - k) / 2)
    return Lattice(times, tuple(steps))


def _adaptive_step(
    source: Floats,
    begin: float,
    end: float,
    vol: Vol,
    reach: Sequence[float],
    detail: Sequence[float],
    resolution: float,
) -> Step:
    """A Gaussian step in z = ∫ dx / (vol √h), where the reference has unit variance.

    Seen in x it has the skew that the vol's slope gives, which an Euler step lacks.
    """
    root = math.sqrt(end - begin)
    middle = (begin + end) / 2
    lowest = min(source[0], reach[0])
    highest = max(source[-1], reach[1])
    table = np.empty((9, len(_PROBE)))
    margin = 0.0
    # The probe must reach well past the new nodes. Its first span is a guess, which is seldom short.
    wanted = (highest - lowest) * 6 * root / math.sqrt(end) or 12 * root * float(vol(middle, source)[0])
    while wanted > margin:
        margin = wanted
        table[placement.X] = np.where(_PROBE < 0, margin - lowest, margin + highest) * _PROBE
        table[placement.STD] = np.minimum(vol(middle, table[placement.X]) * root, WIDEST_STEP)
        low, high, first, last = placement.tabulate(table, source[0], source[-1], *reach, *detail, resolution)
        spare = min(low - table[placement.INDEX, 0], table[placement.INDEX, -1] - high)
        if spare < 3 * resolution and margin < 100:
            wanted = 3 * margin

    crowded = end - begin < SHORT_STEP * end or high - low > CROWDED
    if crowded and high - low > 1.5 * len(source) > 15:
        check_size(0, first - low + high - last, 0)
        x, std, index = table[[placement.X, placement.STD, placement.INDEX]]
        left, right = (
            np.interp(np.linspace(a, b, max(round(abs(b - a)), 1), endpoint=False), index, x)
            for a, b in ((low, first), (high, last))
        )
        return _short_step(source, left, right[::-1], end - begin, np.interp(source, x, std))
    check_size(0, high - low, 0)
    nodes = np.empty((3, math.ceil(high - low) + 1))
    rows = np.zeros((3, len(source)))
    start = np.empty(len(source), np.int64)
    width = placement.place(table, source, low, high, nodes, rows, start)
    target, coordinate, log_weight = nodes
    centre, kernel_std, zeros = rows
    return make_martingale(
        Step(
            end - begin,
            source,
            target,
            start,
            width,
            coordinate,
            log_weight,
            centre,
            kernel_std,
            zeros,
            zeros,
        )
    )


def _short_step(source: Floats, left: Floats, right: Floats, duration: float, std: Floats) -> Step:
    """A step too short to be worth finer nodes: a lazy walk on the same ones, with the same variance.

    Its ``duration`` weighs its entropy as that of a step as wide as the nodes. Otherwise a jump would
    cost next to nothing, and the solver would put one here.
    """
    target = np.r_[left, source[1:-1], right]
    index = np.arange(len(target), dtype=float)
    zeros = np.zeros(len(source))
    centre = np.interp(source, target, index)
    gaps = np.diff(target)
    variance = std**2 / np.interp(centre, index[1:-1], gaps[1:] * gaps[:-1])
    duration /= min(float(np.median(variance)), 1.0)
    lazy = np.interp(np.log(variance), _LAZY_LOG_VARIANCE, _LAZY_SPREAD)
    kernel_std = np.where(variance < 1, lazy, np.minimum(np.sqrt(variance), 6.0))
    kernel_std[[0, -1]] = np.maximum(kernel_std[[0, -1]], 0.5)
    width = min(2 * math.ceil(placement.WINDOW * kernel_std.max()) + 1, len(target))
    start = np.clip(np.rint(centre).astype(int) - width // 2, 0, len(target) - width)
    return make_martingale(
        Step(duration, source, target, start, width, index, 0 * index, centre, kernel_std, zeros, zeros)
    )
