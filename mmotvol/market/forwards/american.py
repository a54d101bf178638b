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

_ROUNDS = 12
_SETTLED = 1e-5  # of the spot
_NODES = 20
_GRID_NODES = 8


def to_european(rows: Rows, carry: Carry) -> tuple[Curves, Floats]:
    """Take the premium off the American prices in ``rows``. Returns the curves and the premiums."""
    premium: Floats = np.zeros(len(rows.index))
    convert = rows.american & rows.alive & np.isnan(rows.vol)
    curves = build_curves(rows, carry)
    exercise_value = rows.side * (curves.spot - rows.strike)
    exercised = convert & (np.fmin(rows.bid, rows.price) <= exercise_value + 1e-6 * curves.spot)
    exercised &= exercise_value > 0
    changes = []
    for _ in range(_ROUNDS):
        trial = _less(rows, premium)
        trial.drop(exercised, "no time value")
        smile, _ = select_targets(trial, curves)
        smile = smile.take(~find_outliers(smile))
        previous = premium
        premium = _premiums(rows, convert, curves, smile)
        trial = _less(rows, premium)
        trial.drop(_deep(rows, curves, smile, premium) | exercised, "no time value")
        curves = build_curves(trial, carry)
        changes.append(np.abs(premium - previous)[trial.alive].max(initial=0) / curves.spot)
        # Real quotes never quite settle, as pairs at the edge of agreement drop in and out.
        if changes[-1] < _SETTLED or (len(changes) > 3 and changes[-1] > 0.8 * changes[-2]):
            break
    converted = _less(rows, premium)
    rows.bid = converted.bid
    rows.ask = converted.ask
    rows.price = converted.price
    rows.uninformative = exercised
    return curves, premium


def _deep(rows: Rows, curves: Curves, smile: Targets, premium: Floats) -> Bools:
    """Deep options on the side that is exercised most. They echo the assumed rate, and do not measure it."""
    side = 1.0 if premium @ rows.side > 0 else -1.0
    deep = np.zeros(len(rows.index), bool)
    for span in by_expiry(smile.maturity):
        t = smile.maturity[span][0]
        std = np.interp(0.0, smile.log_moneyness[span], smile.std[span])
        i = np.flatnonzero(rows.alive & rows.american & (rows.maturity == t) & (rows.side == side))
        depth = side * np.log(curves.forward(t) / rows.strike[i])
        deep[i] = depth > np.max(np.unique(depth)[:3], initial=std / 2)
    return deep


def _less(rows: Rows, premium: Floats) -> Rows:
    other = rows.copy()
    other.bid = np.maximum(rows.bid - premium, 0.0)
    other.ask = rows.ask - premium
    other.price = np.where(np.isnan(rows.ask), rows.price - premium, (other.bid + other.ask) / 2)
    return other


def _premiums(rows: Rows, convert: Bools, curves: Curves, smile: Targets) -> Floats:
    """Each row's premium at its strike's vol: priced at some strikes, and interpolated between them."""
    premium = np.zeros(len(convert))
    for span in by_expiry(smile.maturity):
        t = smile.maturity[span][0]
        quoted = smile.take(span)
        quoted = quoted.take(quoted.lower > 0) if (quoted.lower > 0).any() else quoted
        pricer = PremiumPricer(curves, t)
        forward = curves.forward(t)
        for side in (1, -1):
            i = np.flatnonzero(convert & (rows.maturity == t) & (rows.side == side))
            if not len(i):
                continue
            at_the_money = float(np.interp(0.0, quoted.log_moneyness, quoted.std))
            k = _nodes(
                np.log(rows.strike[i] / forward), at_the_money, _GRID_NODES if pricer.uses_grid else _NODES
            )
            strikes = forward * np.exp(k)
            values = pricer(side, strikes, np.interp(k, quoted.log_moneyness, quoted.std))
            if len(k) > 1 and values.any():
                # The logarithm follows the premium's fall through many decades out of the money.
                floor = 1e-9 * forward
                values = np.exp(PchipInterpolator(strikes, np.log(values + floor))(rows.strike[i])) - floor
                premium[i] = np.maximum(values, 0.0)
            else:
                premium[i] = values[0]
    return np.where(convert, np.minimum(premium, 0.9 * np.fmax(rows.ask, rows.price)), 0.0)


def _nodes(log_moneyness: Floats, std: float, count: int) -> Floats:
    """Every strike if there are few, and otherwise a selection that is densest at the money."""
    k = np.unique(log_moneyness)
    if len(k) <= count:
        return k
    stretched = np.arcsinh(k / std)
    wanted = np.linspace(stretched[0], stretched[-1], count)
    return k[np.unique(np.abs(stretched - wanted[:, None]).argmin(axis=1))]
