"""A finer chain through a path's dates, which follows the local vol as closely as the induction does.

The fitted chain is made for prices at single dates. Its smoothing factor N acts on a path like a small
stochastic vol, which takes about 0.5% off an index cliquet, and its steps are as long as a cliquet's periods.
So this chain has a far fainter N, more nodes at the dates to make up for that, and shorter steps.
"""

import dataclasses
import functools
import warnings

import numpy as np

from mmotvol._base.times import future_times, grid_index
from mmotvol._base.typing import Floats
from mmotvol.kernels.cpu import CpuKernels, CpuTilt
from mmotvol.localvol.surface import Surface
from mmotvol.model.chain import Chain, continued, mixture, prices_by_time, starting_chain
from mmotvol.model.constraints import PriceConstraints
from mmotvol.model.problem import transport_problem
from mmotvol.model.reference import SMOOTHING_SPACING, Reference
from mmotvol.model.time_grid import time_grid
from mmotvol.transport.descent import solve
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.lattice.adaptive import RESOLUTION, adaptive_lattice
from mmotvol.transport.lattice.base import martingale_tilt, tilted
from mmotvol.transport.lattice.rough import with_wiggles
from mmotvol.transport.martingale import at_reference
from mmotvol.transport.newton.directions import MAX_NEWTON_STEPS, Newton

SMOOTHING = 0.001
"""N's share of the variance. A cliquet's bias is in proportion to it, and nodes go as its inverse root."""
FINENESS = 2.0
"""Times the steps of a fitted chain. More change no cliquet or lookback by 0.5 bp, and slow every path."""
DATE_NODE_FACTOR = 6.0
"""How many times more nodes a date may have, so that N hides them even where the vol is high."""
SERIAL_MARGIN = 1.2
"""Dates a step apart get this multiple of the nodes that N needs: their cost goes as the square."""
SERIAL_DENSITY = 0.75
"""They get at least this share of the usual density, at which a step's variance is right to 1e-9."""
ALTERNATE_REFINEMENT = 1.28
"""Every other date has so many more nodes. On two like grids, every node would see the same comb of returns,
which biases an option on the return by some percent. On these the combs are spread out and cancel."""
CROWDED = 1500
"""Only a step that would need more nodes is a lazy walk, since that keeps the comb."""

CLOSE_TOLERANCES = 5.0
"""A price is close within so many of its constraint's tolerances, which is the room to the bid or ask."""
FAR_SHARE = 0.01
"""It is far off if it misses by this share of itself more: several standard errors of a million paths."""
MOST_NOT_CLOSE = 0.2
"""With a larger share not close, the chain is solved. That costs several fits, to gain a basis point."""
MOST_FAR = 0.02
"""It is also solved with a larger share far off: more than the few that the local vol misses too."""


def path_chain(
    surface: Surface,
    constraints: PriceConstraints,
    dates: Floats,
    smoothing: float,
    martingale_penalty: float,
) -> Chain:
    """The chain through these rising variance times. It is solved for the prices unless it is near them."""
    expiries = surface.expiries[: grid_index(surface.expiries, dates[-1]) + 1]
    constraints = constraints[constraints.maturity <= expiries[-1]]
    dates = future_times(np.r_[dates, expiries, surface.all_expiries[surface.all_expiries < dates[-1]]])
    times = time_grid(dates, surface.vol, fineness=FINENESS)
    reference = Reference(times, surface.vol, min(smoothing, SMOOTHING), constraints)
    smoothing_variance = reference.smoothing_variance
    lattice = with_wiggles(_raw_lattice(reference, dates), surface.vol)
    tilts = list(map(martingale_tilt, lattice.steps))

    chain = continued(starting_chain(), lattice, smoothing_variance, tilts)
    if _is_near(chain, constraints):
        return chain
    return _solved(lattice, smoothing_variance, tilts, constraints, martingale_penalty)


def _raw_lattice(reference: Reference, dates: Floats) -> Lattice:
    """A time's nodes start from a share ``densities`` of the usual, may grow by up to ``factors`` for N's
    sake, and are then multiplied by ``refinements``.
    """
    times = reference.times
    places = grid_index(times, dates)
    is_next = np.diff(places) == 1
    serial = places[np.append(is_next, False) | np.append(False, is_next)]
    densities = np.ones(len(times))
    densities[serial] = SERIAL_DENSITY
    factors = np.ones(len(times))
    factors[places] = DATE_NODE_FACTOR
    # Both spacings are in standard deviations of the whole time so far.
    step_spacing = np.sqrt(1 - times[serial - 1] / times[serial]) / (RESOLUTION * SERIAL_DENSITY)
    smooth_spacing = SMOOTHING_SPACING * np.sqrt(SMOOTHING)
    factors[serial] = np.clip(SERIAL_MARGIN * step_spacing / smooth_spacing, 1.0, DATE_NODE_FACTOR)
    refinements = np.ones(len(times))
    refinements[places[1::2]] = ALTERNATE_REFINEMENT
    return adaptive_lattice(
        times,
        reference.chain_vol,
        cover=reference.cover,
        detail=np.c_[reference.detail[:, 0] / refinements, factors],
        resolution=RESOLUTION * densities * refinements,
        crowded=CROWDED,
        short_step=0.0,
        is_raw=True,
    )


def _is_near(chain: Chain, constraints: PriceConstraints) -> bool:
    prices = prices_by_time(
        functools.partial(mixture, chain), constraints.maturity, constraints.log_moneyness
    )
    excess = np.abs(prices - constraints.price) - CLOSE_TOLERANCES * constraints.tolerance
    is_far = excess > FAR_SHARE * constraints.price
    return bool(np.mean(excess > 0) <= MOST_NOT_CLOSE and np.mean(is_far) <= MOST_FAR)


def _solved(
    lattice: Lattice,
    smoothing_variance: Floats,
    tilts: list[CpuTilt],
    constraints: PriceConstraints,
    martingale_penalty: float,
) -> Chain:
    """Solve up to the last price, and go on under the reference: the raw lattice's ``tilts``."""
    end = int(grid_index(lattice.times, constraints.maturity[-1]))
    quoted = Lattice(lattice.times[: end + 1], tuple(map(tilted, lattice.steps[:end], tilts)))
    quoted_variance = smoothing_variance[: end + 1]
    constraints = dataclasses.replace(
        constraints, precision=np.maximum(constraints.precision, constraints.tolerance)
    )
    problem = transport_problem(quoted, quoted_variance, constraints, martingale_penalty, CpuKernels())
    start = at_reference(problem, (tilt.band for tilt in tilts))
    solution = solve(problem, Newton(), max_iter=MAX_NEWTON_STEPS, start=start)
    if not solution.converged:
        from sklearn.exceptions import ConvergenceWarning  # Checking a file is spared this slow import.

        message = "The chain on these dates did not converge, so its paths may misprice some quotes."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return continued(starting_chain(), lattice, smoothing_variance, [*solution.point.tilts, *tilts[end:]])
