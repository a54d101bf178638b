"""What the local vol is asked to match: the quotes, or a chain's prices for them."""

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats
from mmotvol.calibration.tolerances import STUB_BID_FACTOR, Tolerances
from mmotvol.localvol.targets import NO_BOUND, NO_WEIGHT, SliceTarget
from mmotvol.market.quotes.targets import Targets
from mmotvol.model.chain import Chain, mixture, prices_under

QUOTE_SCALE = 1.0
"""A residual's scale at a quote, in tolerances, since a mid is only known to within its spread."""
CHAIN_SCALE = 0.3
"""That scale at a chain's price, which is free of arbitrage and can be followed more closely."""
EXACT_SCALE = 0.012
"""The same at an exact quote, in basis points of vol: so small that smoothness yields to the quote."""
WING_STDS = 3.5
"""An exact scale grows by 1 + (stds / WING_STDS) ** WING_POWER: Dupire's equation loses digits far out."""
WING_POWER = 8
"""High enough to leave the nearer quotes as they are."""
MIN_CHAIN_PRICE = 1e-3
"""As a share of the quote. A chain's price can vanish beyond its lattice, and the fit takes its log."""

FREE_SPREAD = 0.65
"""The bid/ask penalty begins at this share of the half-spread, which leaves most of it to smoothness."""
BID_ASK_SCALE = 0.1
"""That penalty's scale, in half-spreads. It is then steep at the bid or ask, 3.5 scales on."""

WING_PRIOR_STDS = np.array([-6, -5, -4, -3, -2.25, -1.5, -0.75, 0, 0.75, 1.5, 2.25, 3, 4, 5, 6])
"""Where wing priors may go: about as far as the lattice, and closer together where the density is high."""
WING_PRIOR_CLEARANCE = 0.6
"""Standard deviations between a prior and any quote. A nearer one would compete with the quote."""
MIN_WING_PRIOR_PRICE = 1e-5
"""In standard deviations. A smaller price says more about where the lattice ends than about the vol."""
WING_PRIOR_SCALE = 0.01
"""A prior holds to this share of its price, and as much more for each e-fold below ``MONEY_PRICE``."""
MONEY_PRICE = 0.5
"""About the price at the money, in standard deviations. A smaller price of a chain is trusted less."""


def quote_slice_targets(
    targets: Targets, tolerances: Tolerances, chain_prices: Floats | None = None
) -> list[SliceTarget]:
    """Slice targets at the quotes, or at a chain's prices for them, which are free of arbitrage."""
    if chain_prices is None:
        prices = tolerances.target_price
        scale = _residual_scale(targets, tolerances, QUOTE_SCALE) / prices
    else:
        prices = np.maximum(chain_prices, MIN_CHAIN_PRICE * tolerances.target_price)
        scale = _residual_scale(targets, tolerances, CHAIN_SCALE) / prices
    scale[~targets.has_mid] = NO_WEIGHT
    log_prices = np.log(prices)
    low, high, bound_scale = _bid_ask_penalty(targets, tolerances, prices)
    return [
        SliceTarget(
            expiry=float(targets.maturity[rows.start]),
            log_moneyness=targets.log_moneyness[rows],
            log_price=log_prices[rows],
            scale=scale[rows],
            low=low[rows],
            high=high[rows],
            bound_scale=bound_scale[rows],
            n_quotes=rows.stop - rows.start,
            n_exact=int(np.count_nonzero(~tolerances.has_tolerance[rows])),
        )
        for rows in by_expiry(targets.maturity)
    ]


def _residual_scale(targets: Targets, tolerances: Tolerances, tolerant_scale: float) -> Floats:
    """In unit prices. A weight above 1 does not tighten an exact quote any further."""
    tolerant = tolerant_scale * tolerances.tolerance / np.sqrt(tolerances.weight)
    wing_factor = 1 + (targets.log_moneyness / targets.std / WING_STDS) ** WING_POWER
    exact = EXACT_SCALE * tolerances.tolerance * wing_factor / np.minimum(tolerances.weight, 1.0)
    return np.where(tolerances.has_tolerance, tolerant, exact)


def _bid_ask_penalty(
    targets: Targets, tolerances: Tolerances, prices: Floats
) -> tuple[Floats, Floats, Floats]:
    """The log prices below and above which it acts, which enclose ``prices``, and its scale."""
    free = FREE_SPREAD * tolerances.tolerance
    lowest = np.minimum(targets.price - free, prices)
    lowest = np.where(targets.has_mid, lowest, np.minimum(lowest, STUB_BID_FACTOR * targets.lower))
    highest = np.maximum(targets.price + free, prices)
    has_bid = tolerances.has_spread & (targets.lower > 0)
    low = np.where(has_bid, np.log(np.maximum(lowest, 1e-300)), -NO_BOUND)
    high = np.where(tolerances.has_spread, np.log(highest), NO_BOUND)
    tightening = np.minimum(tolerances.weight, np.sqrt(tolerances.weight))
    scale = BID_ASK_SCALE * tolerances.tolerance / np.maximum(targets.price, prices) / tightening
    return low, high, scale


def with_wing_priors(slice_target: SliceTarget, chain: Chain, std: float) -> SliceTarget:
    """Add the chain's prices where there are no quotes, so that later expiries stay within reach."""
    quoted_k = slice_target.log_moneyness[slice_target.has_price]
    k = WING_PRIOR_STDS * std
    distance = np.abs(k[:, None] - quoted_k).min(1, initial=np.inf)
    k = k[distance > WING_PRIOR_CLEARANCE * std]
    prices = prices_under(mixture(chain, slice_target.expiry), k)
    resolved = prices > MIN_WING_PRIOR_PRICE * std
    k = k[resolved]
    prices = prices[resolved]
    e_folds = np.log(MONEY_PRICE * std / prices).clip(0)
    return slice_target.extended(k, np.log(prices), scale=WING_PRIOR_SCALE * (1 + e_folds))
