"""The weights of nights and weekends, and the events' lumps, that leave the forward variance smoothest.

An *interval* runs from one expiry to the next. Its *rate* is its variance per unit of variance time.
"""

from dataclasses import dataclass

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats, Ints
from mmotvol.market.timing.events import Events
from mmotvol.market.timing.schedule import Schedule
from mmotvol.market.timing.term_structure import TermStructure

USUAL_NIGHT_WEIGHT = 0.15
USUAL_WEEKEND_WEIGHT = 0.04
"""The priors' centres: weights that priced the hidden expiries of SPX chains from 2019 to 2026 well."""
NIGHT_RANGE = 0.5
WEEKEND_RANGE = 0.7
"""The priors' scales, in the logs of the weights: about how much those chains differ."""
TAIL_DEGREES = 4
"""Priors and misses follow Student's law with these degrees of freedom. Its tails let one day of news pass,
and let quotes that were made in calendar time overrule the prior."""
SMOOTHNESS_SCALES = (1.0, 0.2)
"""A term structure may be this much smoother than usual, and then tells the weights more exactly. With a
still smaller factor, a basis point of vol would move the weights of made-up quotes by some percent."""
CANDIDATES = 15
ZOOMS = 3
ZOOM_STDS = 3.0
"""The posterior is summed over a grid of so many candidates for each weight, which closes in so many times,
to so many of its standard deviations. That finds sharply defined weights to a few percent."""
MOST_INTERVALS = 64
"""Only so many are read for the weights. Later ones seldom differ in their mix of days, and cost time."""

LEAST_ORDINARY_SHARE = 0.05
"""Of an interval's variance, which given moves must leave to the days between them."""
LEAST_RATE_SHARE = 0.1
"""Of the rate so far. It stands in where the quotes' variance does not grow."""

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


def estimate(structure: TermStructure, schedule: Schedule, events: Events) -> Estimate:
    """The weights come from the intervals without an event of unknown size, and so does the usual rate."""
    n_intervals = len(structure.expiries)
    intervals = event_intervals(events, structure.expiries)
    is_quoted = (events.times > SAME_TIME) & (intervals < n_intervals)
    is_given = ~np.isnan(events.moves)
    given_lumps = np.where(is_quoted & is_given, events.moves, 0.0) ** 2
    given = np.bincount(intervals, given_lumps, n_intervals + 1)[:-1]
    n_unknown = np.bincount(intervals, is_quoted & ~is_given, n_intervals + 1)[:-1]
    variances = structure.forward_variances - given
    clear = np.flatnonzero((n_unknown == 0) & (variances > 0))

    lengths = np.diff(schedule.elapsed_at(np.append(0.0, structure.expiries)))
    weights: Floats = np.ones(3)
    if schedule.shares[1:].any():
        weights = _weights(structure, lengths, variances, clear[:MOST_INTERVALS])
    durations = weights @ lengths / (weights @ schedule.shares)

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
    """The index of the first expiry that holds each event; their number, for an event after the last."""
    return np.searchsorted(expiries, events.times - SAME_TIME)


def _weights(structure: TermStructure, lengths: Floats, variances: Floats, clear: Ints) -> Floats:
    """The posterior mean of their logs, which unlike the best candidate moves smoothly with the quotes."""
    if len(clear) < 2:
        return np.exp(np.append(0.0, _LOG_USUAL))
    noise = np.diag((structure.forward_errors[clear] / variances[clear]) ** 2)
    smoothness = structure.smoothness(clear)
    # The level of the rates says nothing, so only their changes count.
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

    That rate is their best linear prediction, with the level left free (ordinary kriging).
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
    """The events' variances in variance time. After the last expiry the model keeps the last rate."""
    in_events = np.bincount(intervals, squares, len(durations) + 1)[:-1]
    rates = (structure.forward_variances - in_events) / durations
    rates = np.where(rates > 0, rates, LEAST_RATE_SHARE * structure.stds**2 / np.cumsum(durations))
    return squares / np.append(rates, rates[-1])[intervals]
