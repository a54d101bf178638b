"""Turn American quotes into European ones.

The early-exercise premium depends on the forward, the discount and the smile, and those can only be
read from European prices. So the two steps alternate until the premiums settle.
"""

import numpy as np
from scipy.interpolate import PchipInterpolator

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats
from mmotvol.market.cleaning.outliers import find_outliers
from mmotvol.market.curves import Curves
from mmotvol.market.forwards.build import build_curves
from mmotvol.market.forwards.carry import Carry
from mmotvol.market.forwards.premium import PremiumPricer
from mmotvol.market.quotes.rows import Rows
from mmotvol.market.quotes.targets import Targets, select_targets

# The counts and shares here are judgements; each note says what it trades off.
_MAX_ROUNDS = 12
"""Each round prices every expiry again, so this bounds the time spent on premiums that settle slowly."""
_SETTLED = 1e-5
"""A change in the premiums, as a share of the spot, that no longer matters: a tenth of a cent on 100."""
_STALLED = 0.8
_ROUNDS_BEFORE_STALLING = 3
"""Real quotes never quite settle, as pairs at the edge of agreement drop in and out. So after the first
rounds, in which the curves still move, a change of more than 0.8 of the last one ends the search."""

_AT_EXERCISE_VALUE = 1e-6
"""A bid within this share of the spot is at its exercise value: above rounding, and below a tick."""
_DEEP_STDS = 0.5
"""Standard deviations in the money past which a pair is left out of parity. More lets the echo back in."""
_SHALLOW_STRIKES = 3
"""The least deep strikes always stay, so that parity still has a line and a check on it."""

_PRICED_STRIKES = 20
"""For each expiry and side. The premium is smooth in the strike, so pricing them all would add only time."""
_PRICED_STRIKES_ON_GRID = 8
"""Fewer, since each takes two finite-difference solutions."""
_PREMIUM_FLOOR = 1e-9
"""A share of the forward, far below a tick, that is added so that a premium of 0 has a logarithm."""
_MAX_PREMIUM_SHARE = 0.9
"""Of the ask or price, so that a premium taken at a poor vol still leaves a positive European quote."""


def to_european(rows: Rows, carry: Carry) -> tuple[Curves, Floats]:
    """Take the premium off the American prices in ``rows``. Returns the curves and the premiums."""
    premium: Floats = np.zeros(len(rows.index))
    to_convert = rows.american & rows.alive & np.isnan(rows.vol)
    curves = build_curves(rows, carry)
    exercised = to_convert & _is_at_exercise_value(rows, curves.spot)
    changes = []
    for _ in range(_MAX_ROUNDS):
        smile = _european_smile(rows, premium, exercised, curves)
        previous = premium
        premium = _premiums(rows, to_convert, curves, smile)
        for_parity = _without_premium(rows, premium)
        for_parity.drop(_is_deep(rows, curves, smile, premium) | exercised, "no time value")
        curves = build_curves(for_parity, carry)
        changes.append(np.abs(premium - previous)[for_parity.alive].max(initial=0) / curves.spot)
        if _has_settled(changes):
            break
    converted = _without_premium(rows, premium)
    rows.bid = converted.bid
    rows.ask = converted.ask
    rows.price = converted.price
    rows.uninformative = exercised
    return curves, premium


def _is_at_exercise_value(rows: Rows, spot: float) -> Bools:
    """Such a quote says nothing of the vol or the forward."""
    exercise_value = rows.side * (spot - rows.strike)
    bid_or_price = np.fmin(rows.bid, rows.price)
    return (exercise_value > 0) & (bid_or_price <= exercise_value + _AT_EXERCISE_VALUE * spot)


def _has_settled(changes: list[float]) -> bool:
    if changes[-1] < _SETTLED:
        return True
    return len(changes) > _ROUNDS_BEFORE_STALLING and changes[-1] > _STALLED * changes[-2]


def _european_smile(rows: Rows, premium: Floats, exercised: Bools, curves: Curves) -> Targets:
    """The targets that these premiums would give, without their outliers."""
    european = _without_premium(rows, premium)
    european.drop(exercised, "no time value")
    smile, _ = select_targets(european, curves)
    return smile.take(~find_outliers(smile))


def _is_deep(rows: Rows, curves: Curves, smile: Targets, premium: Floats) -> Bools:
    """Deep options on the side that is exercised most. They echo the assumed rate, and do not measure it."""
    calls_gain_most = premium @ rows.side > 0
    side = 1.0 if calls_gain_most else -1.0
    deep = np.zeros(len(rows.index), bool)
    for span in by_expiry(smile.maturity):
        t = smile.maturity[span][0]
        atm_std = np.interp(0.0, smile.log_moneyness[span], smile.std[span])
        i = np.flatnonzero(rows.alive & rows.american & (rows.maturity == t) & (rows.side == side))
        depth = side * np.log(curves.forward(t) / rows.strike[i])
        shallowest = np.unique(depth)[:_SHALLOW_STRIKES]
        deep[i] = depth > np.max(shallowest, initial=_DEEP_STDS * atm_std)
    return deep


def _without_premium(rows: Rows, premium: Floats) -> Rows:
    european = rows.copy()
    european.bid = np.maximum(rows.bid - premium, 0.0)
    european.ask = rows.ask - premium
    european.price = np.where(np.isnan(rows.ask), rows.price - premium, (european.bid + european.ask) / 2)
    return european


def _premiums(rows: Rows, to_convert: Bools, curves: Curves, smile: Targets) -> Floats:
    """Each row's premium at its strike's vol."""
    premium = np.zeros(len(to_convert))
    for span in by_expiry(smile.maturity):
        t = smile.maturity[span][0]
        quoted = smile.take(span)
        has_bid = quoted.lower > 0
        if has_bid.any():
            quoted = quoted.take(has_bid)
        pricer = PremiumPricer(curves, t)
        forward = curves.forward(t)
        for side in (1, -1):
            i = np.flatnonzero(to_convert & (rows.maturity == t) & (rows.side == side))
            if len(i):
                premium[i] = _interpolated_premiums(pricer, side, rows.strike[i], forward, quoted)
    most = _MAX_PREMIUM_SHARE * np.fmax(rows.ask, rows.price)
    return np.where(to_convert, np.minimum(premium, most), 0.0)


def _interpolated_premiums(
    pricer: PremiumPricer, side: int, strikes: Floats, forward: float, smile: Targets
) -> Floats:
    """The premiums of one expiry and side: priced at some strikes, and interpolated between them."""
    atm_std = float(np.interp(0.0, smile.log_moneyness, smile.std))
    count = _PRICED_STRIKES_ON_GRID if pricer.uses_grid else _PRICED_STRIKES
    k = _nodes(np.log(strikes / forward), atm_std, count)
    priced_strikes = forward * np.exp(k)
    premiums = pricer(side, priced_strikes, np.interp(k, smile.log_moneyness, smile.std))
    if len(k) == 1 or not premiums.any():
        return np.full(len(strikes), premiums[0])
    # The logarithm follows the premium's fall through many decades out of the money.
    floor = _PREMIUM_FLOOR * forward
    log_premium = PchipInterpolator(priced_strikes, np.log(premiums + floor))
    return np.maximum(np.exp(log_premium(strikes)) - floor, 0.0)


def _nodes(log_moneyness: Floats, std: float, count: int) -> Floats:
    """Every strike if there are few, and otherwise a selection that is densest at the money."""
    k = np.unique(log_moneyness)
    if len(k) <= count:
        return k
    stretched = np.arcsinh(k / std)
    wanted = np.linspace(stretched[0], stretched[-1], count)
    nearest = np.abs(stretched - wanted[:, None]).argmin(axis=1)
    return k[np.unique(nearest)]
