"""One expiry's vols by strike, from its vol at the money, its risk reversals and its strangles.

The *pillars* are the strike at the money, and the put and the call of each delta, each at its own vol. A
market strangle does not give those vols. It gives one vol, which sets two other strikes and their total
price. So the pillars are moved until the smile through them has that price at those strikes.
"""

import contextlib
import math
import operator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import least_squares

from mmotvol._base.typing import Floats
from mmotvol.market.black import intrinsic, unit_price, unit_vega
from mmotvol.market.errors import QuoteError
from mmotvol.readers.fx.deltas import DeltaRule

_MET = 1e-7
"""A strangle is met within this much vol: a thousandth of a basis point, and well above rounding."""
_STOP = 1e-13
"""The search's own tolerances, so small that it never stops before ``_MET`` where that can be reached."""
_MAX_TRIALS = 100
"""The search is nearly linear and takes about five, so this only ends one that has no solution."""
_SAME_STRIKE = 0.001
"""A strangle's strike within this many stds of a pillar would only be a near-duplicate of it."""
_BY_STRIKE = operator.attrgetter("log_moneyness")


class DeltaQuotes(NamedTuple):
    """One expiry's quotes. ``deltas`` fall, as in (0.25, 0.1), and the next two have an entry for each."""

    maturity: float
    atm_log_moneyness: float
    atm_vol: float
    deltas: Floats
    reversals: Floats
    strangles: Floats
    rule: DeltaRule

    def log_moneyness(self, vols: Floats) -> Floats:
        """The k of the puts and the calls at these vols. Both arrays have the shape (2, n_deltas)."""
        signed = np.array([-self.deltas, self.deltas])
        stds = vols * math.sqrt(self.maturity)
        return np.reshape(
            list(map(self.rule.log_moneyness, signed.ravel().tolist(), stds.ravel().tolist())), signed.shape
        )


class Point(NamedTuple):
    """A quote by strike, with a ``label`` such as "25P"."""

    label: str
    log_moneyness: float
    vol: float


def smile_points(quotes: DeltaQuotes, *, market_strangles: bool) -> list[Point]:
    """The pillars, and the two strikes of each market strangle, in order of strike."""
    if not (_pillar_vols(quotes, quotes.strangles) > 0).all():
        raise QuoteError(
            "A risk reversal or a strangle leaves a wing no positive vol. Give them as decimals, like 'atm'."
        )
    if not (market_strangles and len(quotes.deltas)):
        _check_strikes(quotes, _pillar_vols(quotes, quotes.strangles))
        return _pillars(quotes, quotes.strangles)
    _check_strikes(quotes, _single_vols(quotes))
    return _with_legs(quotes, _smile_strangles(quotes))


def has_arbitrage(points: list[Point], maturity: float) -> bool:
    """Whether the calls at these points, and the forward as that of strike 0, fail to be convex and fall."""
    k = np.array([point.log_moneyness for point in points])
    stds = np.array([point.vol for point in points]) * math.sqrt(maturity)
    calls = np.append(1.0, unit_price(k, stds) + intrinsic(k, is_call=True))
    slopes = np.diff(calls) / np.diff(np.append(0.0, np.exp(k)))
    return bool((np.diff(np.append(slopes, 0.0)) < 0).any())


def _pillars(quotes: DeltaQuotes, smile_strangles: Floats) -> list[Point]:
    vols = _pillar_vols(quotes, smile_strangles)
    wings = _points(quotes, quotes.log_moneyness(vols), vols, suffix="")
    return sorted([Point("ATM", quotes.atm_log_moneyness, quotes.atm_vol), *wings], key=_BY_STRIKE)


def _with_legs(quotes: DeltaQuotes, smile_strangles: Floats) -> list[Point]:
    points = _pillars(quotes, smile_strangles)
    k = quotes.log_moneyness(_single_vols(quotes))
    nearest = _SAME_STRIKE * quotes.atm_vol * math.sqrt(quotes.maturity)
    for leg in _points(quotes, k, _smile(quotes, smile_strangles, k), suffix=" strangle"):
        if all(abs(leg.log_moneyness - point.log_moneyness) > nearest for point in points):
            points.append(leg)
    return sorted(points, key=_BY_STRIKE)


def _points(quotes: DeltaQuotes, log_moneyness: Floats, vols: Floats, suffix: str) -> list[Point]:
    labels = [f"{100 * delta:g}{side}{suffix}" for side in "PC" for delta in quotes.deltas]
    return list(map(Point, labels, log_moneyness.ravel().tolist(), vols.ravel().tolist()))


def _pillar_vols(quotes: DeltaQuotes, smile_strangles: Floats) -> Floats:
    return quotes.atm_vol + smile_strangles + np.array([-quotes.reversals, quotes.reversals]) / 2


def _single_vols(quotes: DeltaQuotes) -> Floats:
    """The one vol of both legs of each market strangle."""
    return np.tile(quotes.atm_vol + quotes.strangles, (2, 1))


def _check_strikes(quotes: DeltaQuotes, vols: Floats) -> None:
    if not _are_in_order(quotes.log_moneyness(vols)):
        raise QuoteError(
            "The deltas have no strikes, or strikes out of order. Check that the vols are decimals, and "
            "check delta and premium_adjusted: long expiries are usually quoted by forward delta."
        )


def _are_in_order(log_moneyness: Floats) -> bool:
    puts, calls = log_moneyness
    return bool((np.diff(np.append(puts[::-1], calls)) > 0).all())


def _smile(quotes: DeltaQuotes, smile_strangles: Floats, at: Floats) -> Floats:
    """Vols at the log-moneyness ``at``; NaN where these strangles give no smile.

    The variance is a natural cubic spline through the pillars. Beyond them it keeps its slope: on a line
    where it rises, and on a hyperbola where it falls, so that it stays positive. A smile in delta flattens
    there, which on a steep skew leaves it a negative density or no solution.
    """
    vols = _pillar_vols(quotes, smile_strangles)
    wings = quotes.log_moneyness(vols)
    if not _are_in_order(wings):
        return np.full(at.shape, np.nan)
    k, order = np.unique(np.append(wings, quotes.atm_log_moneyness), return_index=True)
    spline = CubicSpline(k, np.append(vols, quotes.atm_vol)[order] ** 2, bc_type="natural")
    within = np.clip(at, k[0], k[-1])
    variance_at_end = spline(within)
    rise = spline(within, nu=1) * (at - within) / variance_at_end
    variance = variance_at_end * np.where(rise > 0, 1 + rise, 1 / (1 + np.abs(rise)))
    return np.sqrt(np.where(variance > 0, variance, np.nan))


def _smile_strangles(quotes: DeltaQuotes) -> Floats:
    """The strangles of the smile that prices the market strangles."""
    root_time = math.sqrt(quotes.maturity)
    single = _single_vols(quotes)
    k = quotes.log_moneyness(single)
    price = unit_price(k, single * root_time).sum(axis=0)
    vega = unit_vega(k, single * root_time).sum(axis=0) * root_time

    def errors(strangles: Floats) -> Floats:
        return (unit_price(k, _smile(quotes, strangles, k) * root_time).sum(axis=0) - price) / vega

    with contextlib.suppress(ValueError):  # The search began or ended where there is no smile.
        found = least_squares(
            errors, quotes.strangles, xtol=_STOP, ftol=_STOP, gtol=_STOP, max_nfev=_MAX_TRIALS
        )
        if np.abs(found.fun).max() < _MET:
            return np.asarray(found.x)
    raise QuoteError(
        "No smile meets the risk reversals and the market strangles together. Check that they are "
        "decimals, and pass strangle='smile' if the strangles are the smile's own."
    )
