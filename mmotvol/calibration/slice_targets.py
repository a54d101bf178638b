"""What the local vol is asked to match: the quotes, or a chain's prices for them."""

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats
from mmotvol.calibration.tolerances import Tolerances
from mmotvol.localvol.targets import NO_WEIGHT, SliceTarget, extended
from mmotvol.market.quotes.targets import Targets
from mmotvol.model.chain import Chain, unit_prices

FREE_SPREAD = 0.65
"""The share of the half-spread within which the local vol moves freely."""
EXACT = 0.012
"""The scale of a residual without a spread, in basis points of vol."""
_WING_PRIOR_STDS = np.array([-6, -5, -4, -3, -2.25, -1.5, -0.75, 0, 0.75, 1.5, 2.25, 3, 4, 5, 6])


def quote_slice_targets(
    targets: Targets, tolerances: Tolerances, prices: Floats | None = None
) -> list[SliceTarget]:
    """Slice targets at the quotes, or at a chain's ``prices`` for them, which are free of arbitrage."""
    centre = tolerances.target_price if prices is None else np.maximum(prices, 1e-3 * tolerances.target_price)
    room = tolerances.tolerance
    tightening = np.sqrt(tolerances.weight)
    # The forward equation loses digits far from the money, and its errors must not be chased.
    wing = 1 + (targets.log_moneyness / targets.std / 3.5) ** 8
    exact = EXACT * room * wing / np.minimum(tolerances.weight, 1.0)
    scale = (
        np.where(tolerances.has_tolerance, (1.0 if prices is None else 0.3) * room / tightening, exact)
        / centre
    )
    scale[targets.lower <= 0] = NO_WEIGHT  # A zero bid says nothing but "not above the ask".
    lower = np.minimum(targets.price - FREE_SPREAD * room, centre)
    low = np.where(tolerances.has_spread & (targets.lower > 0), np.log(np.maximum(lower, 1e-300)), -1e9)
    high = np.where(
        tolerances.has_spread, np.log(np.maximum(targets.price + FREE_SPREAD * room, centre)), 1e9
    )
    wall = 0.1 * room / np.maximum(targets.price, centre) / np.minimum(tolerances.weight, tightening)
    k = targets.log_moneyness
    table = np.array([np.log(centre), scale, low, high, wall])
    return [
        SliceTarget(
            float(targets.maturity[rows.start]),
            k[rows],
            table[:, rows].copy(),
            rows.stop - rows.start,
            int(np.count_nonzero(~tolerances.has_tolerance[rows])),
        )
        for rows in by_expiry(targets.maturity)
    ]


def with_wing_priors(slice_target: SliceTarget, chain: Chain, std: float) -> SliceTarget:
    """Add the chain's prices where there are no quotes, so that later expiries stay within reach."""
    shaping = slice_target.log_moneyness[slice_target.shaping]
    k = _WING_PRIOR_STDS * std
    k = k[np.abs(k[:, None] - shaping).min(1, initial=np.inf) > 0.6 * std]
    prices = unit_prices(chain, slice_target.expiry, k)
    k = k[prices > 1e-5 * std]
    prices = prices[prices > 1e-5 * std]
    scale = 0.01 * (1 + np.log(0.5 * std / prices).clip(0))
    return extended(slice_target, k, np.log(prices), scale, -1e9, 1e9, 1.0)
