"""The prices that the chain is held to, and how closely."""

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.calibration.tolerances import STUB_BID_FACTOR, Tolerances
from mmotvol.market.quotes.targets import Targets
from mmotvol.model.constraints import PriceConstraints

INNER_SPREAD = 0.85
"""A constraint lies within this share of the half-spread. The rest is room for the chain's own error."""
LOW_WEIGHT_SLACK = 0.02
"""A weight below 1 lets it lie (1 / weight - 1) times this many tolerances further out, towards the local
vol's price. It is small, so that only a weight below about 0.1 lets it out of the spread."""
ROOM_SHARE = 0.2
"""The penalty's tolerance, as a share of the room to bid or ask: an error of a few is still inside."""

EXACT_TOLERANCE = 0.01
MISS_GROWTH = 0.008
MAX_MISS_SHARE = 0.1
"""The penalty's tolerance at an exact quote, in basis points of vol, grows with the local vol's miss there::

    max(EXACT_TOLERANCE, miss * min(MISS_GROWTH * miss, MAX_MISS_SHARE))

A price that no smooth vol meets would need all but a hole in the chain's density. So the tolerance is a
hundredth of what counts as met up to a miss of about 1 bp, grows as its square to 12.5 bp, and is a tenth of
it from there.
"""

PRECISION_PER_TOL = 100
"""The inverse of ``EXACT_TOLERANCE``, which makes the estimator's ``tol`` basis points at an exact quote."""
WARM_PRECISION_FACTOR = 10
"""A refit solves exact quotes this much less closely, for speed. Two cold fits can be differenced."""
COARSE_TOLERANCE = 0.1
"""The least in a coarse refinement, in the quotes' tolerances: it only prepares a reference."""
COARSE_PRECISION = 0.3
"""How near to optimal such a solve comes, in the same unit. A closer one would be wasted."""

OUTLIER_MISS = 50.0
"""Basis points of vol from an exact quote to the local vol: more than rounding or a rough smile explains."""
OUTLIER_MULTIPLIER_SHARE = 0.01
"""Cuts a likely outlier's multiplier scale to well below its neighbours', so that it cannot drag them."""


def likely_outliers(tolerances: Tolerances, local_vol_prices: Floats) -> Bools:
    """The exact quotes that are far from the local vol's prices."""
    miss = np.abs(local_vol_prices - tolerances.target_price)
    return ~tolerances.has_tolerance & (miss > OUTLIER_MISS * tolerances.tolerance)


def choose_constraints(
    targets: Targets,
    tolerances: Tolerances,
    local_vol_prices: Floats,
    *,
    tol: float,
    coarse: bool,
    warm: bool,
) -> PriceConstraints:
    """Chasing mids would only roughen the chain, so it is held to the local vol wherever that is inside."""
    slack = np.maximum(1 / tolerances.weight - 1, 0) * LOW_WEIGHT_SLACK
    prices = _clipped_to_quotes(targets, tolerances, local_vol_prices, slack)
    room = _room_in_spread(targets, tolerances, prices)
    exact_tolerance = _exact_tolerance(tolerances, local_vol_prices)

    tolerance = np.where(tolerances.has_tolerance, ROOM_SHARE * room, exact_tolerance) / tolerances.weight
    if coarse:
        tolerance = np.maximum(tolerance, COARSE_TOLERANCE * tolerances.tolerance)
        precision = COARSE_PRECISION * tolerances.tolerance
    else:
        exact_precision = WARM_PRECISION_FACTOR * exact_tolerance if warm else exact_tolerance
        precision = PRECISION_PER_TOL * tol * np.where(tolerances.has_tolerance, room, exact_precision)

    is_outlier = likely_outliers(tolerances, local_vol_prices)
    return PriceConstraints(
        maturity=targets.maturity,
        log_moneyness=targets.log_moneyness,
        price=prices,
        tolerance=tolerance,
        multiplier_scale=tolerances.multiplier_scale * np.where(is_outlier, OUTLIER_MULTIPLIER_SHARE, 1.0),
        precision=precision,
    )


def spaced_strikes(log_moneyness: Floats, std: float, count: int) -> Bools:
    """About so many of an expiry's rising strikes: even near the money, further apart in the wings."""
    if len(log_moneyness) <= count:
        return np.ones(len(log_moneyness), bool)
    places = np.arcsinh(log_moneyness / std)
    wanted = np.linspace(places[0], places[-1], count)
    return np.isin(np.arange(len(places)), np.abs(places - wanted[:, None]).argmin(1))


def follows_local_vol(targets: Targets, tolerances: Tolerances, local_vol_prices: Floats) -> Bools:
    """Which constraints move with the local vol's prices; the others keep their distance from the quotes.

    The slack of a low weight is not counted.
    """
    prices = _clipped_to_quotes(targets, tolerances, local_vol_prices, slack=0.0)
    return tolerances.has_tolerance & (prices == local_vol_prices)


def _clipped_to_quotes(
    targets: Targets, tolerances: Tolerances, prices: Floats, slack: Floats | float
) -> Floats:
    """The nearest prices in the inner spread, or at an exact quote, give or take ``slack`` tolerances."""
    reach = tolerances.tolerance * np.where(tolerances.has_tolerance, INNER_SPREAD + slack, slack)
    lowest = tolerances.target_price - reach
    lowest = np.where(targets.has_mid, lowest, np.minimum(lowest, STUB_BID_FACTOR * targets.lower.clip(0)))
    highest = tolerances.target_price + reach
    return np.clip(prices, lowest, highest)


def _room_in_spread(targets: Targets, tolerances: Tolerances, prices: Floats) -> Floats:
    """How far each price may err before it passes the ask, or a bid that is not zero."""
    to_either_side = tolerances.tolerance - np.abs(prices - tolerances.target_price)
    to_ask = targets.upper - prices
    room = np.where(targets.lower > 0, to_either_side, to_ask)
    least = (1 - INNER_SPREAD) * tolerances.tolerance
    is_stub = (targets.lower > 0) & ~targets.has_mid
    return np.maximum(
        room, np.where(is_stub, np.minimum(least, (STUB_BID_FACTOR - 1) * targets.lower), least)
    )


def _exact_tolerance(tolerances: Tolerances, local_vol_prices: Floats) -> Floats:
    """The formula under ``EXACT_TOLERANCE``, in unit prices. An exact quote's own tolerance is 1 bp."""
    miss = np.abs(local_vol_prices - tolerances.target_price) / tolerances.tolerance
    share_of_miss = np.minimum(MISS_GROWTH * miss, MAX_MISS_SHARE)
    return tolerances.tolerance * np.maximum(EXACT_TOLERANCE, miss * share_of_miss)
