"""Which expiries, and which range of spots, a plot shows."""

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.calibration.result import FitResult
from mmotvol.market.clock import Clock, are_dates
from mmotvol.market.schedules import Times
from mmotvol.market.units import forward_moneyness

SQUARE_ROOT_SCALE = (lambda t: np.sqrt(np.abs(t)) * np.sign(t), lambda r: r * np.abs(r))
"""For an axis of time, with its inverse: it gives the short expiries room."""
SHOWN_EXPIRIES = 6
"""About as many lines as the eye can tell apart in one colour map."""
_NEAR = 0.01
"""A maturity within this share of a quoted expiry names it, so that 0.25 finds 91 days."""
_TAIL = 0.002
"""The probability left out on each side, near three standard deviations; less fills a plot with tails."""
_MAX_LOWER_OVER_UPPER = 2
"""A steep skew can put that much near a spot of 0, so in logs a range reaches at most twice as far down."""


def sample_expiries(expiries: Floats, count: int) -> Floats:
    """At most ``count`` of the rising ``expiries``, about even in log time, the first and last among them."""
    if len(expiries) <= count:
        return expiries
    wanted = np.linspace(np.log(expiries[0]), np.log(expiries[-1]), count)
    nearest = np.abs(np.log(expiries) - wanted[:, None]).argmin(axis=1)
    return np.unique(expiries[nearest])


def shown_maturities(fit: FitResult, asked: Times | None) -> Floats:
    return shown_among(np.unique(fit.market.targets.maturity), asked, fit.model.clock)


def shown_among(expiries: Floats, asked: Times | None, clock: Clock) -> Floats:
    """The maturities asked for, moved onto the quoted expiries that they name; by default a sample."""
    if asked is None:
        return sample_expiries(expiries, SHOWN_EXPIRIES)
    times = np.atleast_1d(clock.years(asked))
    is_list = times.ndim == 1 and len(times) > 0
    if not is_list or not np.all((times > 0) & (times < np.inf)):
        raise ValueError(
            f"maturities must be one or more later dates or positive numbers of years, not {asked!r}."
        )
    nearest = expiries[np.abs(expiries - times[:, None]).argmin(axis=1)]
    is_named = np.abs(nearest - times) <= _NEAR * nearest
    if are_dates(asked):  # An expiry's day names it, though it settles in the morning.
        is_named |= clock.dates(nearest).date == clock.dates(times).date
    return np.unique(np.where(is_named, nearest, times))


def likely_range(fit: FitResult, t: float) -> Floats:
    """The values of spot / forward that leave about ``_TAIL`` of the probability on each side."""
    atoms, weights, smoothing_variance = fit.model.law(t)
    order = np.argsort(atoms)
    probability_below = np.cumsum(weights[order]) - weights[order] / 2
    low, high = np.interp([_TAIL, 1 - _TAIL], probability_below, atoms[order])
    low -= np.sqrt(smoothing_variance)
    high += np.sqrt(smoothing_variance)
    ends = np.array([max(low, -_MAX_LOWER_OVER_UPPER * abs(high)), high])
    return np.exp(forward_moneyness(fit.model.curves, t, ends))
