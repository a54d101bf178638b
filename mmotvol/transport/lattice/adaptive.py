"""The default lattice, whose nodes are spaced by the reference vol. Its thresholds are judgements."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels import Step
from mmotvol.transport.lattice import placement
from mmotvol.transport.lattice.base import Lattice, Vol, check_size, make_martingale

RESOLUTION = 1.5
"""Nodes per standard deviation of one step. A sampled Gaussian's moments are then exact to rounding."""
ANY_SPACING = 1e30
"""Stands for no limit on the spacing, since compiled loops assume finite numbers."""
LATER_STEP_SHARE = 0.5
RECENT_STEPS = 4
"""Steps still to build count as that share of the smallest of so many of the latest. So a huge lattice fails
early, and one with a few large steps does not."""

SHORT_STEP = 1 / 200
CROWDED = 400
"""A step below this share of the time so far, or in need of so many nodes, may keep those it starts from.

Nodes grow as √(time / step), to over 200 at that share, and Newton's work grows at least as their square.
"""
LEAST_SAVING = 1.5
"""It does so only if its own nodes would be this many times more, since a lazy walk is no Gaussian."""
FEW_NODES = 10
"""And only from more nodes than this: fewer, such as the single first one, are no grid to walk on."""
WIDEST_LAZY_STD = 6.0
"""In nodes. All rows share the widest one's band, which this holds to 79 entries."""
LEAST_END_STD = 0.5
"""In nodes. The two end rows of a lazy walk start between nodes, and must reach one on each side."""

PROBE_POINTS = 257
PROBE_STRETCH = 4.0
"""The vol is read at sinh-spaced points: an odd number, to hold x = 0, and 27 times as dense at the money."""
PROBE_MARGIN = 6
"""The probe passes the nodes by this many times their range times √(step / time), as wing vols are high."""
FIRST_PROBE_MARGIN = 12
"""Where they have no range yet, by this many of the step's standard deviations: about twice the domain."""
PROBE_SPARE = 3
"""Standard deviations of the step that the probe must have to spare, as kernels read it √3 past a node."""
PROBE_GROWTH = 3
"""A margin that falls short grows by this factor. A smaller one takes more tries, a larger one is coarser."""
MAX_PROBE_MARGIN = 100
"""It stops growing here, where it is past the lowest and highest x that the lattice grows to."""

_PROBE = np.sinh(np.linspace(-PROBE_STRETCH, PROBE_STRETCH, PROBE_POINTS)) / math.sinh(PROBE_STRETCH)
_LOWER_PROBE = np.minimum(_PROBE, 0.0)
_UPPER_PROBE = np.maximum(_PROBE, 0.0)

_LAZY_STD = np.geomspace(0.12, 1.0, 400)
_LAZY_MOVES = np.arange(-8, 9)
_LAZY_WEIGHTS = np.exp(-0.5 * (_LAZY_MOVES / _LAZY_STD[:, None]) ** 2)
_LAZY_LOG_VARIANCE = np.log(_LAZY_WEIGHTS @ _LAZY_MOVES**2 / _LAZY_WEIGHTS.sum(1))
"""The variance of a Gaussian sampled at the integers, which falls short of std² below a std of about 0.7.

The table runs from a variance of 2e-15, a walk that stands still, to where the two agree.
"""


class _Layout(NamedTuple):
    """A filled ``placement.Table`` as a matrix, and its ``node`` at the new ends and at the source's."""

    rows: Floats
    low: float
    high: float
    source_low: float
    source_high: float


def adaptive_lattice(
    times: Floats,
    vol: Vol,
    *,
    cover: Floats | float = 0.0,
    detail: Floats | tuple[float, float] = (ANY_SPACING, 1.0),
    origin: Floats | None = None,
    resolution: Floats | float = RESOLUTION,
    crowded: float = CROWDED,
    short_step: float = SHORT_STEP,
    is_raw: bool = False,
) -> Lattice:
    """Nodes spaced by the reference vol, so that every band has about the same width.

    ``cover`` (N + 1, 2) is a range of x that the nodes must reach at each time, and ``origin`` the first
    nodes, by default 0 alone. ``detail`` (N + 1, 2) is a spacing that the nodes should not exceed where
    there is mass, and the factor by which their number may grow for its sake. The ``resolution`` may differ
    from time to time. If it ``is_raw``, its steps are left for the caller to ``make_martingale``.
    """
    n_steps = len(times) - 1
    check_size(steps=n_steps)
    steps: list[Step] = []
    source = np.zeros(1) if origin is None else origin
    entries = 0
    covers = np.broadcast_to(cover, (len(times), 2)).tolist()
    details = np.broadcast_to(np.minimum(detail, ANY_SPACING), (len(times), 2)).tolist()
    resolutions = np.broadcast_to(resolution, len(times)).tolist()
    sizes: list[int] = []
    for k, (begin, end) in enumerate(itertools.pairwise(times.tolist()), 1):
        layout = _lay_out(
            source, begin, end, vol, cover=covers[k], detail=details[k], resolution=resolutions[k]
        )
        needed = layout.high - layout.low
        is_costly = end - begin < short_step * end or needed > crowded
        if is_costly and needed > LEAST_SAVING * len(source) and len(source) > FEW_NODES:
            step = _lazy_step(layout, source, end - begin)
        else:
            step = _gaussian_step(layout, source, end - begin)
        steps.append(step if is_raw else make_martingale(step))
        sizes.append(len(source) * step.width)
        entries += sizes[-1]
        source = step.target
        to_come = min(sizes[-RECENT_STEPS:]) * (n_steps - k) * LATER_STEP_SHARE
        check_size(steps=n_steps, nodes=len(source), entries=entries + to_come)
    return Lattice(times, tuple(steps))


def _lay_out(
    source: Floats,
    begin: float,
    end: float,
    vol: Vol,
    *,
    cover: Sequence[float],
    detail: Sequence[float],
    resolution: float,
) -> _Layout:
    """Tabulate the vol on a probe that reaches well past the new nodes. The first guess is seldom short."""
    cover_low, cover_high = cover
    spacing, max_refinement = detail
    root_h = math.sqrt(end - begin)
    middle = (begin + end) / 2
    first = float(source[0])
    last = float(source[-1])
    lowest = min(first, cover_low)
    highest = max(last, cover_high)
    rows = np.empty((len(placement.Table._fields), PROBE_POINTS))
    margin = (highest - lowest) * PROBE_MARGIN * root_h / math.sqrt(end)
    if margin == 0:
        margin = FIRST_PROBE_MARGIN * root_h * float(vol(middle, source)[0])
    tried = 0.0
    while margin > tried:
        tried = margin
        x = (margin - lowest) * _LOWER_PROBE + (margin + highest) * _UPPER_PROBE
        vols = vol(middle, x)
        low, high, source_low, source_high, spare_nodes = placement.tabulate(
            rows, x, vols, root_h, first, last, cover_low, cover_high, spacing, max_refinement, resolution
        )
        if spare_nodes < PROBE_SPARE * resolution and margin < MAX_PROBE_MARGIN:
            margin = PROBE_GROWTH * margin
    return _Layout(rows, low, high, source_low, source_high)


def _gaussian_step(layout: _Layout, source: Floats, duration: float) -> Step:
    """A Gaussian step in z = ∫ dx / (vol √h), where the reference has unit variance.

    Seen in x it has the skew that the vol's slope gives, which an Euler step lacks.
    """
    intervals = layout.high - layout.low
    check_size(nodes=intervals)
    count = math.ceil(intervals) + 1
    target = np.empty(count)
    coordinate = np.empty(count)
    log_weight = np.empty(count)
    centre = np.empty(len(source))
    kernel_std = np.empty(len(source))
    zeros = np.zeros(len(source))
    start = np.empty(len(source), np.int64)
    width = placement.place(
        layout.rows,
        source,
        layout.low,
        layout.high,
        target,
        coordinate,
        log_weight,
        centre,
        kernel_std,
        start,
    )
    return Step(
        duration=duration,
        source=source,
        target=target,
        start=start,
        width=width,
        coordinate=coordinate,
        log_weight=log_weight,
        centre=centre,
        kernel_std=kernel_std,
        reference_hedge=zeros,
        log_norm=zeros,
    )


def _lazy_step(layout: _Layout, source: Floats, duration: float) -> Step:
    """A step too short to be worth finer nodes: a lazy walk on the same ones, with the same variance.

    Its ``duration`` weighs its entropy as that of a step as wide as the nodes. Otherwise a jump would
    cost next to nothing, and the solver would put one here.
    """
    check_size(nodes=layout.source_low - layout.low + layout.high - layout.source_high)
    table = placement.Table(*layout.rows)
    left = _wing(table, outer=layout.low, inner=layout.source_low)
    right = _wing(table, outer=layout.high, inner=layout.source_high)
    target = np.r_[left, source[1:-1], right[::-1]]

    # The kernel's coordinate is the index of a node, so its centre and variance are in nodes too.
    index = np.arange(len(target), dtype=float)
    centre = np.interp(source, target, index)
    gaps = np.diff(target)
    std = np.interp(source, table.x, table.std)
    variance = std**2 / np.interp(centre, index[1:-1], gaps[1:] * gaps[:-1])
    kernel_std = np.minimum(lazy_stds(variance), WIDEST_LAZY_STD)
    kernel_std[[0, -1]] = np.maximum(kernel_std[[0, -1]], LEAST_END_STD)
    width = min(2 * math.ceil(placement.WINDOW * kernel_std.max()) + 1, len(target))
    zeros = np.zeros(len(source))
    return Step(
        duration=duration / min(float(np.median(variance)), 1.0),
        source=source,
        target=target,
        start=np.clip(np.rint(centre).astype(int) - width // 2, 0, len(target) - width),
        width=width,
        coordinate=index,
        log_weight=np.zeros(len(target)),
        centre=centre,
        kernel_std=kernel_std,
        reference_hedge=zeros,
        log_norm=zeros,
    )


def lazy_stds(variances: Floats) -> Floats:
    """The widths of the Gaussians that have these variances once they are sampled at the integers."""
    narrow = np.interp(np.log(np.maximum(variances, 1e-300)), _LAZY_LOG_VARIANCE, _LAZY_STD)
    return np.where(variances < 1, narrow, np.sqrt(variances))


def _wing(table: placement.Table, outer: float, inner: float) -> Floats:
    """The x of the nodes from a new end inwards, stopping short of the source's end."""
    count = max(round(abs(inner - outer)), 1)
    return np.interp(np.linspace(outer, inner, count, endpoint=False), table.node, table.x)
