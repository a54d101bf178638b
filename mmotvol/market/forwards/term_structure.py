"""Combine noisy estimates at each expiry into one consistent curve, by Gaussian-process regression."""

import numpy as np

from mmotvol._base.typing import Bools, Floats

# The sizes in the prior are judgements about markets, not estimates from data.
_RATE = 0.1
"""The standard deviation of today's rate: wide enough that the estimates decide it, and not the prior."""
_RATE_DRIFT = 0.02
"""How far a rate wanders in a year. Less would flatten a real term structure, and more would follow noise."""

_PRECISE = 1e-8
"""An estimate with a smaller error comes from a column or from exact prices, and is kept as it is."""
_NUGGET = 1e-14
"""The least variance, as a share of the prior's, so that exact estimates leave the matrix invertible."""
_GROSS_SURPRISE = 4.0
"""Standard errors by which the others must contradict an estimate; chance alone hardly ever gives four."""
_FAIR_SURPRISE = 2
"""A contradicted estimate's error is multiplied by its surprise over this, towards an ordinary miss."""
_ESTIMATES_PER_ROUND = 4
"""At most a quarter of the estimates lose weight, so that a clear majority is left to judge them."""


def smooth_term_structure(
    times: Floats, values: Floats, errors: Floats, *, start_error: float, jitter: float
) -> Floats:
    """The likeliest log curve, given estimates with standard ``errors`` (infinite where there is none).

    The curve starts within ``start_error`` of 0 and is the integral of a slowly wandering rate, plus
    a random walk of size ``jitter`` a year for lumpy payouts. Precise estimates are kept as they are,
    vague ones lean on their neighbours, and one that its neighbours contradict loses weight.
    """
    known = np.isfinite(errors)
    observed = values[known]
    covariance = _prior_covariance(times, times[known], start_error=start_error, jitter=jitter)
    among_known = covariance[known]
    variance = np.maximum(errors[known] ** 2, _NUGGET * np.diag(among_known))
    _widen_contradicted(variance, among_known, observed, doubtful=errors[known] > _PRECISE)
    smooth = covariance @ np.linalg.solve(among_known + np.diag(variance), observed)
    return np.where(errors <= _PRECISE, values, smooth)


def _prior_covariance(times: Floats, known_times: Floats, *, start_error: float, jitter: float) -> Floats:
    """Of shape (times, known times): a level, a constant rate, a random walk and an integrated one."""
    early = np.minimum.outer(times, known_times)
    late = np.maximum.outer(times, known_times)
    covariance = start_error**2 + _RATE**2 * early * late + jitter**2 * early
    covariance += _RATE_DRIFT**2 * early**2 * (late / 2 - early / 6)
    return covariance


def _widen_contradicted(variance: Floats, covariance: Floats, observed: Floats, doubtful: Bools) -> None:
    """Raise in place, worst first, the ``variance`` of the estimates that the others predict badly."""
    for _ in range(len(observed) // _ESTIMATES_PER_ROUND):
        precision = np.linalg.inv(covariance + np.diag(variance))
        leave_one_out_miss = precision @ observed / np.diag(precision)
        surprise = np.abs(leave_one_out_miss) * np.sqrt(np.abs(np.diag(precision))) * doubtful
        worst = np.argmax(surprise)
        if surprise[worst] < _GROSS_SURPRISE:
            break
        variance[worst] *= (surprise[worst] / _FAIR_SURPRISE) ** 2
