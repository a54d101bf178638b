"""The prices that the chain is held to, and how firmly."""

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.tolerances import Scales
from mmotvol.market.quotes.targets import Targets
from mmotvol.model.constraints import Anchors

INNER_SPREAD = 0.85
"""The chain aims at the smooth fit's price, but stays within this share of the half-spread."""
SUSPECT = 50.0
"""Basis points of vol between a quote without a spread and the smooth fit."""


def suspects(scales: Scales, smooth: Floats) -> Bools:
    """The quotes without a spread that are far from the ``smooth`` prices."""
    return ~scales.banded & (np.abs(smooth - scales.aim) > SUSPECT * scales.resolution)


def choose_anchors(
    targets: Targets, scales: Scales, smooth: Floats, tol: float, rough: bool, warm: bool
) -> Anchors:
    """Chasing mids would only roughen the chain, so it aims at the smooth fit wherever that is inside.

    A ``rough`` level only prepares a reference, and is held loosely. A cold fit is solved ten times as
    closely as a ``warm`` one, so that the difference between two cold fits is not their noise.
    """
    slack, bid = np.maximum(1 / scales.pull - 1, 0) * 0.02, targets.lower > 0
    reach = scales.resolution * np.where(scales.banded, INNER_SPREAD + slack, slack)
    aims = np.clip(smooth, np.where(bid, scales.aim - reach, 0), scales.aim + reach)
    room = np.where(bid, scales.resolution - np.abs(aims - scales.aim), targets.upper - aims)
    room = np.maximum(room, (1 - INNER_SPREAD) * scales.resolution)
    # Where the smooth fit strains to meet a price, the chain would need all but a hole in its density.
    miss = np.abs(smooth - scales.aim) / scales.resolution
    strain = scales.resolution * np.maximum(0.01, miss * np.minimum(0.008 * miss, 0.1))
    tolerance = np.where(scales.banded, 0.2 * room, strain) / scales.pull
    precision: Floats = 100 * tol * np.where(scales.banded, room, 10 * strain if warm else strain)
    if rough:
        tolerance, precision = np.maximum(tolerance, 0.1 * scales.resolution), 0.3 * scales.resolution
    # A likely outlier must not drag its neighbours along.
    force = scales.force * np.where(suspects(scales, smooth), 0.01, 1.0)
    return Anchors(targets.maturity, targets.log_moneyness, aims, tolerance, force, precision)
