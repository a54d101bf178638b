"""The banded lattice and its reference chain, a martingale in exp(x)."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmotvol._typing import Floats
from mmotvol.kernels import Step
from mmotvol.kernels.cpu import CpuKernels

Vol = Callable[[float, Floats], Floats]
"""The reference vol at a time and an array of x."""

RESOLUTION = 1.5
"""Nodes per standard deviation of one step. A sampled Gaussian's moments are then exact to rounding."""
WINDOW = 7.5
"""Half a band, in standard deviations of one step. It leaves the solver room to raise the variance."""
DOMAIN = 5.5
"""Half the lattice, in standard deviations of the whole process."""
HIGHEST, LOWEST = 20.0, -80.0
"""Further up, a call's payoff swamps its own curvature in rounding."""
SHORT_STEP, CROWDED = 1 / 200, 400
"""A step below this share of the time so far, or in need of so many nodes, may keep those it starts from."""
MAX_NODES = 4_000
MAX_STEPS = 10_000
MAX_ENTRIES = 60_000_000

_PROBE = np.sinh(np.linspace(-4.0, 4.0, 385)) / math.sinh(4.0)
_OFFSETS = np.array([-math.sqrt(3), 0.0, math.sqrt(3)])[:, None]
_QUADRATURE = np.array([1, 4, 1]) / 6
# The variance of a Gaussian sampled at the integers, which falls short of spread² below about 0.7.
_LAZY_SPREAD = np.geomspace(0.12, 1.0, 400)
_LAZY_WEIGHTS = np.exp(-0.5 * (np.arange(-8, 9) / _LAZY_SPREAD[:, None]) ** 2)
_LAZY_LOG_VARIANCE = np.log(_LAZY_WEIGHTS @ np.arange(-8, 9) ** 2 / _LAZY_WEIGHTS.sum(1))


@dataclass(frozen=True)
class Lattice:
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
    source, entries = np.zeros(1) if origin is None else origin, 0
    for k in range(1, len(times)):
        reach = (0.0, 0.0) if cover is None else tuple(cover[k])
        fine = (math.inf, 1.0) if detail is None else tuple(detail[k])
        steps.append(_adaptive_step(source, times[k - 1], times[k], vol, reach, fine, resolution))
        entries += len(source) * steps[-1].width
        source = steps[-1].target
        check_size(len(times) - 1, len(source), entries)
    return Lattice(times, tuple(steps))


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
    """Set ``lean`` and ``log_norm`` so that each row sums to one and keeps the mean of exp(x)."""
    kernels = CpuKernels()
    tilted = kernels.tilt(kernels.load(step), np.zeros(len(step.target)), 0.0)
    return dataclasses.replace(step, lean=step.lean + tilted.hedge, log_norm=step.log_norm + tilted.log_sum)


def _adaptive_step(
    source: Floats,
    begin: float,
    end: float,
    vol: Vol,
    reach: tuple[float, ...],
    detail: tuple[float, ...],
    resolution: float,
) -> Step:
    """A Gaussian step in z = ∫ dx / (vol √h), where the reference has unit variance.

    Seen in x it has the skew that the vol's slope gives, which an Euler step lacks.
    """
    root, middle = math.sqrt(end - begin), (begin + end) / 2
    lowest, highest = min(source[0], reach[0]), max(source[-1], reach[1])
    margin = 2 * DOMAIN * root * float(np.max(vol(middle, np.array([lowest, 0.0, highest]))))
    x = np.where(_PROBE < 0, margin - lowest, margin + highest) * _PROBE
    std = vol(middle, x) * root
    z = _integral(1 / std, x)

    first, last, below, above = np.interp((source[0], source[-1], *reach), x, z).tolist()
    below = min(-math.hypot(first, DOMAIN) - std[0] / 2, below)
    above = max(math.hypot(last, DOMAIN) + std[-1] / 2, above)
    floor, ceiling = np.interp((LOWEST, HIGHEST), x, z).tolist()
    below, above = min(max(below, floor), first - 0.25), max(min(above, ceiling), last + 0.25)

    # Nodes are evenly spaced in ∫ density dz; the density rises, smoothly, where they would be too far apart.
    spacing, factor = detail
    inner = np.square(z / (0.8 * np.where(z < 0, below, above)))
    wanted = std / (resolution * spacing) / (1 + np.square(inner * inner))
    density = resolution * np.sqrt(np.sqrt(1 + np.minimum(np.square(wanted * wanted), factor**4 - 1)))
    index = _integral(density, z)
    low, high = np.interp((below, above), z, index).tolist()
    crowded = end - begin < SHORT_STEP * end or high - low > CROWDED
    if crowded and high - low > 1.5 * len(source) > 15:
        inner_low, inner_high = np.interp((first, last), z, index).tolist()
        check_size(0, inner_low - low + high - inner_high, 0)
        left, right = (
            np.interp(np.linspace(a, b, max(round(abs(b - a)), 1), endpoint=False), index, x)
            for a, b in ((low, inner_low), (high, inner_high))
        )
        return _short_step(source, left, right[::-1], end - begin, np.interp(source, x, std))
    check_size(0, high - low, 0)
    places = np.linspace(low, high, math.ceil(high - low) + 1)
    coordinate = np.interp(places, index, z)
    target = np.interp(coordinate, z, x)

    # The centre that keeps the mean, and the widening or narrowing that its drift causes within the step.
    mean = np.log(_QUADRATURE @ np.exp(np.interp(z + _OFFSETS, z, x) - x)) + x
    here = np.interp(source, x, z)
    behind, centre, ahead = np.interp(np.interp(here + _OFFSETS, z, x), mean, z)
    spread = np.sqrt(np.clip((ahead - behind) / (2 * math.sqrt(3)), 0.7, 1.4))

    start, stop = np.searchsorted(coordinate, (here - WINDOW, here + WINDOW))
    width = int((stop - start).max())
    start = np.clip((start + stop - width) // 2, 0, len(target) - width)
    log_weight, zeros = -np.log(np.interp(places, index, density)), np.zeros(len(source))
    return make_martingale(
        Step(end - begin, source, target, start, width, coordinate, log_weight, centre, spread, zeros, zeros)
    )


def _short_step(source: Floats, left: Floats, right: Floats, duration: float, std: Floats) -> Step:
    """A step too short to be worth finer nodes: a lazy walk on the same ones, with the same variance."""
    target = np.r_[left, source[1:-1], right]
    index, zeros = np.arange(len(target), dtype=float), np.zeros(len(source))
    centre, gaps = np.interp(source, target, index), np.diff(target)
    variance = std**2 / np.interp(centre, index[1:-1], gaps[1:] * gaps[:-1])
    lazy = np.interp(np.log(variance), _LAZY_LOG_VARIANCE, _LAZY_SPREAD)
    spread = np.where(variance < 1, lazy, np.sqrt(variance))
    spread[[0, -1]] = np.maximum(spread[[0, -1]], 0.5)
    width = min(2 * math.ceil(WINDOW * spread.max()) + 1, len(target))
    start = np.clip(np.rint(centre).astype(int) - width // 2, 0, len(target) - width)
    return make_martingale(
        Step(duration, source, target, start, width, index, 0 * index, centre, spread, zeros, zeros)
    )


def _integral(values: Floats, x: Floats) -> Floats:
    """The trapezoid integral from the middle point."""
    total = np.zeros(len(x))
    np.cumsum((values[1:] + values[:-1]) * (x[1:] - x[:-1]), out=total[1:])
    return (total - total[len(x) // 2]) / 2
