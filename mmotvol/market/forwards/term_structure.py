"""Combine noisy estimates at each expiry into one consistent curve."""

import numpy as np

from mmotvol._base.typing import Floats

_RATE = 0.1  # the size of a plausible rate
_RATE_DRIFT = 0.02  # how far a rate plausibly wanders in a year
_GROSS = 4.0  # standard errors beyond which an estimate loses its weight
_PRECISE = 1e-8


def smooth_term_structure(
    times: Floats, values: Floats, errors: Floats, *, start_error: float, jitter: float
) -> Floats:
    """The likeliest log curve, given estimates with standard ``errors`` (infinite where there is none).

    The curve starts within ``start_error`` of 0 and is the integral of a slowly wandering rate, plus
    a random walk of size ``jitter`` a year for lumpy payouts. Precise estimates are kept as they are,
    vague ones lean on their neighbours, and one that its neighbours contradict is discounted.
    """
    known = np.isfinite(errors)
    early = np.minimum.outer(times, times[known])
    late = np.maximum.outer(times, times[known])
    prior = start_error**2 + _RATE**2 * early * late + jitter**2 * early
    prior += _RATE_DRIFT**2 * early**2 * (late / 2 - early / 6)
    among = prior[known]
    observed = values[known]
    variance = np.maximum(errors[known] ** 2, 1e-14 * np.diag(among))
    doubtful = errors[known] > _PRECISE
    for _ in range(len(observed) // 4):
        precision = np.linalg.inv(among + np.diag(variance))
        miss = precision @ observed / np.diag(precision)
        surprise = np.abs(miss) * np.sqrt(np.abs(np.diag(precision))) * doubtful
        worst = np.argmax(surprise)
        if surprise[worst] < _GROSS:
            break
        variance[worst] *= (surprise[worst] / 2) ** 2
    smooth = prior @ np.linalg.solve(among + np.diag(variance), observed)
    return np.where(errors <= _PRECISE, values, smooth)
