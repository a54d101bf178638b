"""The weights of nights and weekends, and the events' lumps, that leave the forward variance smoothest.

An *interval* runs from one expiry to the next. Its *rate* is its variance per unit of variance time.
"""

from dataclasses import dataclass

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats, Ints
from mmotvol.market.timing.events import Events
from mmotvol.market.timing.hours import TradingHours
from mmotvol.market.timing.term_structure import TermStructure

USUAL_NIGHT_WEIGHT = 0.15
"""The prior's centre for nights, which priced held-out SPX expiries from 2019 to 2026 well."""
USUAL_WEEKEND_WEIGHT = 0.04
"""The prior's centre for weekends and holidays, from the same SPX quotes."""
NIGHT_RANGE = 0.5
"""The prior's scale for the log of the night weight: about how much that differed between those dates."""
WEEKEND_RANGE = 0.7
"""The prior's scale for the log of the weekend weight, found in the same way."""
TAIL_DEGREES = 4
"""Of Student's t law, for priors and residuals. Its tails tolerate a day of news, and let quotes that were
made in calendar time overrule the prior."""
SMOOTHNESS_SCALES = (1.0, 0.2)
"""Equally likely multiples of the prior roughness, since a smoother term structure gives sharper weights.
Below 0.2, a basis point of vol would move the weights of synthetic quotes by some percent."""
CANDIDATES = 15
"""The posterior is summed on a grid with this many values of each weight."""
ZOOMS = 3
"""The number of ever narrower grids. Three find sharply defined weights to a few percent."""
ZOOM_STDS = 3.0
"""Each grid reaches this many posterior standard deviations from the last grid's mean."""
MOST_INTERVALS = 64
"""The weights use only the first intervals. Later ones seldom differ in their mix of days, and cost time."""

LEAST_ORDINARY_SHARE = 0.05
"""Events of a given size must leave this share of their interval's variance to its ordinary days."""
LEAST_RATE_SHARE = 0.1
"""Where total variance does not grow, an interval's rate is this share of the mean rate up to its end."""

_LOG_USUAL = np.log([USUAL_NIGHT_WEIGHT, USUAL_WEEKEND_WEIGHT])
_RANGES = np.array([NIGHT_RANGE, WEEKEND_RANGE])
_UNIT_GRID = np.indices((CANDIDATES, CANDIDATES)).reshape(2, -1).T / (CANDIDATES - 1)


@dataclass(frozen=True)
class Estimate:
    """The ``weights`` of trading, nights and weekends, and for each event its ``lumps`` of variance time.

    ``moves`` are the events' standard deviations, and ``errors`` the standard errors of their squares. Both
    are NaN where the quotes say nothing.
    """

    weights: Floats
    lumps: Floats
    moves: Floats
    errors: Floats


def estimate(structure: TermStructure, hours: TradingHours, events: Events) -> Estimate:
    """Estimate the weights, and then the size of each event that has none.

    Both rest on the *clear* intervals: those with a positive variance and no event of unknown size.
    """
    n_intervals = len(structure.expiries)
    intervals = event_intervals(events, structure.expiries)
    is_quoted = (events.times > SAME_TIME) & (intervals < n_intervals)
    is_given = ~np.isnan(events.moves)
    given_lumps = np.where(is_quoted & is_given, events.moves, 0.0) ** 2
    given = np.bincount(intervals, given_lumps, n_intervals + 1)[:-1]
    n_unknown = np.bincount(intervals, is_quoted & ~is_given, n_intervals + 1)[:-1]
    variances = structure.forward_variances - given
    clear = np.flatnonzero((n_unknown == 0) & (variances > 0))

    lengths = np.diff(hours.elapsed_at(np.append(0.0, structure.expiries)))
    weights: Floats = np.ones(3)
    if hours.shares[1:].any():
        weights = _weights(structure, lengths, variances, clear[:MOST_INTERVALS])
    durations = weights @ lengths / (weights @ hours.shares)

    # Only the given moves can ask for more variance than the quotes have.
    room = (1 - LEAST_ORDINARY_SHARE) * np.maximum(structure.forward_variances, 0.0)
    kept = np.divide(room, given, out=np.ones(n_intervals), where=given > room)
    squares = np.where(events.times > SAME_TIME, events.moves**2 * np.append(kept, 1.0)[intervals], np.nan)
    errors = np.where(np.isnan(squares), np.nan, 0.0)
    for interval in np.flatnonzero(n_unknown).tolist() if len(clear) else ():
        excess, error = _excess_variance(structure, variances, durations, clear, interval)
        own = is_quoted & ~is_given & (intervals == interval)
        squares[own] = max(excess, 0.0) / n_unknown[interval]
        errors[own] = error / n_unknown[interval]
    lumps = _lumps(structure, durations, intervals, np.nan_to_num(squares))
    return Estimate(weights, lumps, np.sqrt(squares), errors)


def event_intervals(events: Events, expiries: Floats) -> Ints:
    """For each event, the index of the first expiry that includes it; ``len(expiries)`` if none does."""
    return np.searchsorted(expiries, events.times - SAME_TIME)


def _weights(structure: TermStructure, lengths: Floats, variances: Floats, clear: Ints) -> Floats:
    """The three weights, by the posterior mean of their logs, which moves smoothly with the quotes."""
    if len(clear) < 2:
        return np.exp(np.append(0.0, _LOG_USUAL))
    noise = np.diag((structure.forward_errors[clear] / variances[clear]) ** 2)
    smoothness = structure.smoothness(clear)
    # The rates' common size says nothing, so only their changes count.
    covariances = [np.diff(np.diff(scale**2 * smoothness + noise).T) for scale in SMOOTHNESS_SCALES]
    whitening = np.linalg.inv(np.linalg.cholesky(covariances))
    log_determinants = np.log(whitening.diagonal(axis1=1, axis2=2)).sum(1, keepdims=True)

    # No weight is above 1, and the grid begins as far below the usual ones.
    low = 2 * _LOG_USUAL
    high = np.zeros(2)
    for _ in range(ZOOMS):
        log_weights = low + (high - low) * _UNIT_GRID
        durations = lengths[0, clear, None] + lengths[1:, clear].T @ np.exp(log_weights).T
        changes = np.diff(np.log(variances[clear, None] / durations), axis=0)
        log_posterior = _log_student(whitening @ changes).sum(1) + log_determinants
        log_posterior += _log_student((log_weights - _LOG_USUAL) / _RANGES).sum(1)
        posterior = np.exp(log_posterior - log_posterior.max()).sum(0)
        mean = np.average(log_weights, axis=0, weights=posterior)
        std = np.sqrt(np.average((log_weights - mean) ** 2, axis=0, weights=posterior))
        reach = ZOOM_STDS * std + 2 * (high - low) / CANDIDATES
        low = np.maximum(mean - reach, 2 * _LOG_USUAL)
        high = np.minimum(mean + reach, 0.0)
    return np.exp(np.append(0.0, mean))


def _log_student(z: Floats) -> Floats:
    return -(TAIL_DEGREES + 1) / 2 * np.log1p(z * z / TAIL_DEGREES)


def _excess_variance(
    structure: TermStructure, variances: Floats, durations: Floats, clear: Ints, interval: int
) -> tuple[float, float]:
    """An interval's variance above the rate that the clear ones suggest for it, and the standard error.

    That rate is their best linear prediction, with an unknown mean (ordinary kriging).
    """
    log_rates = np.log(variances[clear] / durations[clear])
    covariance = structure.smoothness(np.append(clear, interval))
    system = np.ones(covariance.shape)
    system[:-1, :-1] = covariance[:-1, :-1] + np.diag((structure.forward_errors / variances)[clear] ** 2)
    system[-1, -1] = 0.0
    right = np.append(covariance[-1, :-1], 1.0)
    solution = np.linalg.solve(system, right)
    ordinary = durations[interval] * np.exp(solution[:-1] @ log_rates)
    log_error = np.sqrt(max(covariance[-1, -1] - solution @ right, 0.0))
    error = np.hypot(ordinary * log_error, structure.forward_errors[interval])
    return float(variances[interval] - ordinary), float(error)


def _lumps(structure: TermStructure, durations: Floats, intervals: Ints, squares: Floats) -> Floats:
    """Each event's variance time: its variance, in ``squares``, over its interval's rate or else the last."""
    in_events = np.bincount(intervals, squares, len(durations) + 1)[:-1]
    rates = (structure.forward_variances - in_events) / durations
    rates = np.where(rates > 0, rates, LEAST_RATE_SHARE * structure.stds**2 / np.cumsum(durations))
    return squares / np.append(rates, rates[-1])[intervals]
