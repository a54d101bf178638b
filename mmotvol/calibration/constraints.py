"""The prices that the chain is held to, and how firmly."""

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.tolerances import Tolerances
from mmotvol.market.quotes.targets import Targets
from mmotvol.model.constraints import PriceConstraints

INNER_SPREAD = 0.85
"""The chain aims at the smooth fit's price, but stays within this share of the half-spread."""
SUSPECT = 50.0
"""Basis points of vol between a quote without a spread and the smooth fit."""


def suspects(tolerances: Tolerances, smooth: Floats) -> Bools:
    """The quotes without a spread that are far from the ``smooth`` prices."""
    return ~tolerances.has_tolerance & (
        np.abs(smooth - tolerances.target_price) > SUSPECT * tolerances.tolerance
    )


def choose_constraints(
    targets: Targets, tolerances: Tolerances, smooth: Floats, tol: float, rough: bool, warm: bool
) -> PriceConstraints:
    """Chasing mids would only roughen the chain, so it aims at the smooth fit wherever that is inside.

    A ``rough`` level only prepares a reference, and is held loosely. A cold fit is solved ten times as
    closely as a ``warm`` one, so that the difference between two cold fits is not their noise.
    """
    slack = np.maximum(1 / tolerances.weight - 1, 0) * 0.02
    bid = targets.lower > 0
    reach = tolerances.tolerance * np.where(tolerances.has_tolerance, INNER_SPREAD + slack, slack)
    target_prices = np.clip(
        smooth, np.where(bid, tolerances.target_price - reach, 0), tolerances.target_price + reach
    )
    room = np.where(
        bid,
        tolerances.tolerance - np.abs(target_prices - tolerances.target_price),
        targets.upper - target_prices,
    )
    room = np.maximum(room, (1 - INNER_SPREAD) * tolerances.tolerance)
    # Where the smooth fit strains to meet a price, the chain would need all but a hole in its density.
    miss = np.abs(smooth - tolerances.target_price) / tolerances.tolerance
    strain = tolerances.tolerance * np.maximum(0.01, miss * np.minimum(0.008 * miss, 0.1))
    tolerance = np.where(tolerances.has_tolerance, 0.2 * room, strain) / tolerances.weight
    precision: Floats = 100 * tol * np.where(tolerances.has_tolerance, room, 10 * strain if warm else strain)
    if rough:
        tolerance = np.maximum(tolerance, 0.1 * tolerances.tolerance)
        precision = 0.3 * tolerances.tolerance
    # A likely outlier must not drag its neighbours along.
    multiplier_scale = tolerances.multiplier_scale * np.where(suspects(tolerances, smooth), 0.01, 1.0)
    return PriceConstraints(
        targets.maturity, targets.log_moneyness, target_prices, tolerance, multiplier_scale, precision
    )
