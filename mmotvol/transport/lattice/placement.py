"""Where one step's nodes go. All work is in z = ∫ dx / (vol √h), where the reference has unit variance.

The maps between x, z and a node's index are tables on a probe of x, read by cubic Hermite
interpolation, so that prices respond smoothly to the vol. ``tabulate`` fills them and ``place`` reads them.
The limits below are judgements.
"""

import math
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, helper, inlined

DOMAIN = 5.5
"""Half the lattice, in standard deviations of the whole process: a Gaussian has 4e-8 of its mass outside."""
WINDOW = 6.5
"""Half a band, in standard deviations of one step. It leaves the solver room to raise the variance."""
WIDEST_STEP = 1.5
"""A cap on one step's standard deviation, which keeps the returns in a band within what doubles can sum."""
HIGHEST = 20.0
"""The lattice stops growing at this x. Further up, a call's payoff swamps its own curvature in rounding."""
LOWEST = -80.0
"""And at this one, where the spot is as good as zero and more nodes would change no price."""
LEAST_GROWTH = 0.25
"""Even there the nodes pass the last time's by this much in z, or an end row could not be a martingale."""
DETAIL_EXTENT = 0.8
"""Extra nodes fade out around this share of the way to each end, beyond which there is next to no mass."""
LEAST_MEAN_SLOPE = 1e-3
"""The table of means must rise with x to be inverted. So small a slope binds only where it all but stalls."""
LEAST_KERNEL_VARIANCE = 0.7
MOST_KERNEL_VARIANCE = 1.4
"""Bounds on a first-order correction to a variance of 1, lest a kernel outgrow its band or miss the nodes."""

HERMITE_POINT = math.sqrt(3)
"""The outer points of the three-point Gauss-Hermite rule, whose weights are 1/6, 4/6 and 1/6."""


class Table(NamedTuple):
    """Functions of the probe's points. Compiled loops are handed them as the rows of one matrix."""

    x: Floats
    std: Floats  # vol √h, which is dx/dz.
    z: Floats
    dz_dx: Floats
    node: Floats  # Counts the nodes from x = 0, in fractions.
    density: Floats  # dnode/dz
    dz_dnode: Floats
    mean: Floats  # log E[exp(x)] after a unit Gaussian step from z.
    dz_dmean: Floats


class _Curve(NamedTuple):
    """One rising row of the table as a function of another, with its derivative."""

    given: Floats
    wanted: Floats
    slope: Floats


@inlined
def _table(rows: Floats) -> Table:
    return Table(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7], rows[8])


@compiled("matrix! vector vector float float float float float float float float")
def tabulate(
    rows: Floats,
    x: Floats,
    vols: Floats,
    root_h: float,
    source_low: float,
    source_high: float,
    cover_low: float,
    cover_high: float,
    spacing: float,
    max_refinement: float,
    resolution: float,
) -> tuple[float, float, float, float, float]:
    """Fill a ``Table`` from the vols at the probe's x.

    Returns its ``node`` at the new ends, then at the source's, and then the nodes by which the probe passes
    the nearer of the new ends.

    The new nodes enclose the source and the cover. Their density rises from ``resolution``, by a factor of
    up to ``max_refinement``, where there is mass and they would be further apart than ``spacing``.
    """
    table = _table(rows)
    z_of_x = _Curve(table.x, table.z, table.dz_dx)
    node_of_z = _Curve(table.z, table.node, table.density)
    middle = len(table.x) // 2
    for j in range(len(table.x)):
        table.x[j] = x[j]
        table.std[j] = min(vols[j] * root_h, WIDEST_STEP)
        table.dz_dx[j] = 1 / table.std[j]
    _integrate(table.x, table.dz_dx, table.z)

    z_first, first_cell = _read(z_of_x, source_low, middle)
    z_last, last_cell = _read(z_of_x, source_high, middle)
    z_cover_low, _ = _read(z_of_x, cover_low, middle)
    z_cover_high, _ = _read(z_of_x, cover_high, middle)
    z_lowest, _ = _read(z_of_x, LOWEST, first_cell)
    z_highest, _ = _read(z_of_x, HIGHEST, last_cell)
    # Each end moves out as a standard deviation grows, and by the drift, which is std / 2 in z.
    z_low = min(-math.hypot(z_first, DOMAIN) - table.std[first_cell] / 2, z_cover_low)
    z_high = max(math.hypot(z_last, DOMAIN) + table.std[last_cell] / 2, z_cover_high)
    z_low = min(max(z_low, z_lowest), z_first - LEAST_GROWTH)
    z_high = max(min(z_high, z_highest), z_last + LEAST_GROWTH)

    _fill_density(table, z_low, z_high, spacing, max_refinement, resolution)
    _integrate(table.z, table.density, table.node)
    _fill_means(table)

    low, _ = _read(node_of_z, z_low, middle)
    high, _ = _read(node_of_z, z_high, middle)
    first, _ = _read(node_of_z, z_first, middle)
    last, _ = _read(node_of_z, z_last, middle)
    return low, high, first, last, min(low - table.node[0], table.node[-1] - high)


@inlined
def _fill_density(
    table: Table, z_low: float, z_high: float, spacing: float, max_refinement: float, resolution: float
) -> None:
    """``resolution`` times the refinement that ``spacing`` asks for, held between 1 and the most allowed.

    Both limits are rounded off, by combining fourth powers, so that the density is smooth.
    """
    allowed = max_refinement**4 - 1 + 1e-100
    for j in range(len(table.z)):
        end = z_low if table.z[j] < 0 else z_high
        outward = (table.z[j] / (DETAIL_EXTENT * end)) ** 2
        fade = 1 + (outward * outward) ** 2
        wanted = (table.std[j] / (resolution * spacing) / fade) ** 4
        table.density[j] = resolution * math.sqrt(math.sqrt(1 + wanted * allowed / (wanted + allowed)))
        table.dz_dnode[j] = 1 / table.density[j]


@inlined
def _fill_means(table: Table) -> None:
    """The means by the three-point Gauss-Hermite rule, and their slopes by differences."""
    x_of_z = _Curve(table.z, table.x, table.std)
    size = len(table.x)
    down_cell = size // 2
    up_cell = size // 2
    for j in range(size):
        down, down_cell = _read(x_of_z, table.z[j] - HERMITE_POINT, down_cell)
        up, up_cell = _read(x_of_z, table.z[j] + HERMITE_POINT, up_cell)
        x = table.x[j]
        mean = x + math.log((math.exp(down - x) + 4 + math.exp(up - x)) / 6)
        if j > 0:
            mean = max(mean, table.mean[j - 1] + LEAST_MEAN_SLOPE * (x - table.x[j - 1]))
        table.mean[j] = mean
    for j in range(size):
        before = max(j - 1, 0)
        after = min(j + 1, size - 1)
        table.dz_dmean[j] = (table.z[after] - table.z[before]) / (table.mean[after] - table.mean[before])


@compiled("matrix! vector float float vector! vector! vector! vector! vector! ints!")
def place(
    rows: Floats,
    source: Floats,
    low: float,
    high: float,
    target: Floats,
    coordinate: Floats,
    log_weight: Floats,
    centre: Floats,
    kernel_std: Floats,
    start: Ints,
) -> int:
    """Write those fields of a ``Step``, whose nodes run evenly from ``low`` to ``high``; return its width."""
    table = _table(rows)
    _place_nodes(table, low, high, target, coordinate, log_weight)
    return _place_bands(table, source, coordinate, centre, kernel_std, start)


@inlined
def _place_nodes(
    table: Table, low: float, high: float, target: Floats, coordinate: Floats, log_weight: Floats
) -> None:
    """Each node's x, its z, and the log of the length in z that it stands for."""
    z_of_node = _Curve(table.node, table.z, table.dz_dnode)
    x_of_z = _Curve(table.z, table.x, table.std)
    count = len(target)
    cell = np.int64(0)  # A literal 0 would compile _read twice.
    for j in range(count):
        z, cell = _read(z_of_node, low + (high - low) * j / (count - 1), cell)
        coordinate[j] = z
        target[j], _ = _read(x_of_z, z, cell)
        fraction = (z - table.z[cell]) / (table.z[cell + 1] - table.z[cell])
        fraction = min(max(fraction, 0.0), 1.0)
        log_weight[j] = -math.log(table.density[cell] * (1 - fraction) + table.density[cell + 1] * fraction)


@inlined
def _place_bands(
    table: Table, source: Floats, coordinate: Floats, centre: Floats, kernel_std: Floats, start: Ints
) -> int:
    """Each row's Gaussian in z and its first target; returns the width that holds every row's window.

    The centre keeps the mean of exp(x). Where centres draw apart or together, the drift widens or narrows
    the step, so the kernel's variance is the slope of the centre in z, across the Gauss-Hermite points.
    """
    z_of_x = _Curve(table.x, table.z, table.dz_dx)
    x_of_z = _Curve(table.z, table.x, table.std)
    centre_of_x = _Curve(table.mean, table.z, table.dz_dmean)
    count = len(coordinate)
    # The sources rise, so each search goes on from the cell where it last ended.
    cell = np.int64(0)
    down_cells = (cell, cell)
    up_cells = (cell, cell)
    begin = 0
    end = 0
    width = 0
    for i in range(len(source)):
        z, cell = _read(z_of_x, source[i], cell)
        centre[i], _ = _read(centre_of_x, source[i], cell)
        down_centre, down_cells = _read_through(x_of_z, centre_of_x, z - HERMITE_POINT, down_cells)
        up_centre, up_cells = _read_through(x_of_z, centre_of_x, z + HERMITE_POINT, up_cells)
        variance = (up_centre - down_centre) / (2 * HERMITE_POINT)
        kernel_std[i] = math.sqrt(min(max(variance, LEAST_KERNEL_VARIANCE), MOST_KERNEL_VARIANCE))
        while begin < count and coordinate[begin] < z - WINDOW:
            begin += 1
        while end < count and coordinate[end] < z + WINDOW:
            end += 1
        start[i] = begin + end  # Twice the window's middle, until the width is known.
        width = max(width, end - begin)
    for i in range(len(source)):
        start[i] = min(max((start[i] - width) // 2, 0), count - width)
    return width


@helper
def _read(curve: _Curve, at: float, cell: int) -> tuple[float, int]:
    """A curve's value, linear beyond its ends, and the cell that holds it. The search starts at ``cell``."""
    given, wanted, slope = curve
    while cell > 0 and given[cell] > at:
        cell -= 1
    while cell < len(given) - 2 and given[cell + 1] < at:
        cell += 1
    gap = given[cell + 1] - given[cell]
    rise = wanted[cell + 1] - wanted[cell]
    t = (at - given[cell]) / gap
    if not 0 <= t <= 1:
        return wanted[cell] + t * rise, cell
    # A cubic whose end slopes are at most three times its chord's is monotone.
    left = min(slope[cell] * gap, 3 * rise) - rise
    right = min(slope[cell + 1] * gap, 3 * rise) - rise
    return wanted[cell] + t * (rise + (1 - t) * (left * (1 - t) - right * t)), cell


@helper
def _read_through(
    inner: _Curve, outer: _Curve, at: float, cells: tuple[int, int]
) -> tuple[float, tuple[int, int]]:
    """outer(inner(at)), and the cell of each."""
    inner_cell, outer_cell = cells
    between, inner_cell = _read(inner, at, inner_cell)
    value, outer_cell = _read(outer, between, outer_cell)
    return value, (inner_cell, outer_cell)


@helper
def _integrate(x: Floats, integrand: Floats, out: Floats) -> None:
    """The trapezoid rule with its end correction, from the probe's middle."""
    size = len(x)
    out[0] = 0.0
    slope_before = 0.0
    for j in range(1, size):
        k = min(j + 1, size - 1)
        gap = x[j] - x[j - 1]
        slope_after = (integrand[k] - integrand[j - 1]) / (x[k] - x[j - 1])
        trapezoid = gap * (integrand[j] + integrand[j - 1]) / 2
        corrected = trapezoid - gap * gap * (slope_after - slope_before) / 12
        out[j] = out[j - 1] + max(corrected, trapezoid / 2)  # It must rise, even across a jump in the vol.
        slope_before = slope_after
    at_middle = out[size // 2]
    for j in range(size):
        out[j] -= at_middle
