"""Combine noisy estimates at each expiry into one consistent curve, by Gaussian-process regression."""

from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Bools, Floats

# The sizes in the prior are judgements about markets, not estimates from data.
USUAL_RATE = 0.03
"""The prior mean of the interest rate, which counts where the quotes say little."""
USUAL_RATE_ERROR = 0.03
"""The prior's standard deviation, so that it covers the range of the major currencies: -1% to 7%."""
RATE_DRIFT = 0.02
"""The yearly vol of a rate's random walk. Less would flatten a real curve, and more would follow noise."""
_CARRY_ERROR = 0.1
"""The standard deviation of today's carry: wide enough that the estimates decide it, and not the prior."""

_PRECISE = 1e-8
"""An estimate with a smaller error comes from a column or from exact prices, and is kept as it is."""
_NUGGET = 1e-14
"""The least variance, as a share of the prior's, so that exact estimates leave the matrix invertible."""
_SURPRISE_OF_PRIOR = 3.0
"""The prior is widened for a step or an unusual rate if the estimates show it at this many standard
errors."""
_SURPRISE_OF_ESTIMATE = 4.0
"""An estimate is overruled if the others contradict it at this many standard errors, which is hardly
chance."""
_TIE = 0.99
"""Breaks ties. At the last expiry a step explains exactly what a bad estimate would, and the step wins."""
_OWN_BIAS = 0.5
"""Besides the shared bias, each estimate has an independent one of this share of its size."""
_ESTIMATES_PER_OVERRULED = 4
"""At most a quarter of the estimates are overruled, so that a clear majority is left to judge them."""
_MAX_SURPRISES = 24
"""The most widenings, each of which inverts a matrix. This many is six years of quarterly dividends."""


class Smoothed(NamedTuple):
    """A log curve with its standard errors, and the estimates that their neighbours overruled."""

    values: Floats
    errors: Floats
    overruled: Bools


class Bias(NamedTuple):
    """An error that the estimates share: its ``usual`` size in each, and the ``most`` that it can be."""

    usual: Floats
    most: Floats


def smooth_term_structure(
    times: Floats,
    values: Floats,
    errors: Floats,
    *,
    start_error: float,
    jitter: float,
    rate_error: float = _CARRY_ERROR,
    firm: Bools | None = None,
    bias: Bias | None = None,
) -> Smoothed:
    """The likeliest log curve, given estimates with standard ``errors`` (infinite where there is none).

    The curve starts within ``start_error`` of 0 and is the integral of a slowly wandering rate, which
    starts within ``rate_error`` of 0. Lumpy payouts add a random walk of size ``jitter`` a year and, if
    that is above 0, a step of any size wherever the estimates show one. Precise estimates are kept as they
    are, and vague ones lean on their neighbours. One that its neighbours contradict loses its weight,
    unless it is ``firm``. An unusual rate is put down to their ``bias`` if that explains it as well.
    """
    known = np.isfinite(errors)
    precise = errors <= _PRECISE
    if precise.all():
        return Smoothed(values, errors, np.zeros(len(times), bool))
    prior = _prior_covariance(times, start_error=start_error, rate_error=rate_error, jitter=jitter)
    noise = np.where(known, np.maximum(errors**2, _NUGGET * np.diag(prior)), np.inf)
    doubtful = known & ~precise if firm is None else known & ~precise & ~firm
    regression = _Regression(times, values, prior, noise, bias or Bias(*np.zeros((2, len(times)))))
    overruled = regression.allow_for_surprises(doubtful, has_steps=jitter > 0)
    mean, std = regression.posterior()
    return Smoothed(np.where(precise, values, mean), np.where(precise, errors, std), overruled)


def _prior_covariance(times: Floats, *, start_error: float, rate_error: float, jitter: float) -> Floats:
    """The covariance of a constant + a constant rate * t + a random walk + an integrated random walk."""
    early = np.minimum.outer(times, times)
    late = np.maximum.outer(times, times)
    covariance = start_error**2 + rate_error**2 * early * late + jitter**2 * early
    covariance += RATE_DRIFT**2 * early**2 * (late / 2 - early / 6)
    return covariance


class _Regression:
    """A prior covariance over all the times, and the noise of the estimates at some. Both can be widened."""

    def __init__(self, times: Floats, values: Floats, prior: Floats, noise: Floats, bias: Bias) -> None:
        self.times = times
        self.known = np.flatnonzero(np.isfinite(noise))
        self.observed = values[self.known]
        self.noise = noise[self.known]
        self.prior = prior
        self.most_bias = bias.most[self.known]
        self.shared_noise = np.outer(bias.usual[self.known], bias.usual[self.known])
        self.noise += (_OWN_BIAS * bias.usual[self.known]) ** 2

    def posterior(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation at every time."""
        to_known = self.prior[:, self.known]
        weights = np.linalg.solve(self._covariance(), to_known.T).T
        variance = np.diag(self.prior) - np.sum(weights * to_known, axis=1)
        return weights @ self.observed, np.sqrt(np.maximum(variance, 0))

    def allow_for_surprises(self, doubtful: Bools, *, has_steps: bool) -> Bools:
        """Widen the prior or the noise for each surprise, largest first. Returns the overruled estimates."""
        count = len(self.known)
        overruled = np.zeros(len(self.times), bool)
        for _ in range(_MAX_SURPRISES if count else 0):
            precision = np.linalg.inv(self._covariance())
            rate_size, rate_surprise = self._effects(precision, self.times[self.known, None])
            bias_surprise = self._bias_surprise(precision)
            step_sizes, step_surprises = self._effects(precision, np.tri(count))
            error_sizes, error_surprises = self._effects(precision, np.eye(count))
            may_overrule = overruled.sum() < count // _ESTIMATES_PER_OVERRULED
            error_surprises *= _TIE * doubtful[self.known] * may_overrule
            step_surprises *= has_steps
            step = int(np.argmax(step_surprises))
            worst = int(np.argmax(error_surprises))
            if error_surprises[worst] > max(_SURPRISE_OF_ESTIMATE, step_surprises[step], rate_surprise[0]):
                self.noise[worst] += error_sizes[worst] ** 2
                overruled[self.known[worst]] = True
            elif step_surprises[step] > max(_SURPRISE_OF_PRIOR, rate_surprise[0]):
                self.prior += step_sizes[step] ** 2 * self._step_covariance(step)
            elif bias_surprise > max(_SURPRISE_OF_PRIOR, _TIE * rate_surprise[0]):
                self.shared_noise += np.outer(self.most_bias, self.most_bias)
            elif rate_surprise[0] > _SURPRISE_OF_PRIOR:
                self.prior += rate_size[0] ** 2 * np.outer(self.times, self.times)
            else:
                break
        return overruled

    def _bias_surprise(self, precision: Floats) -> float:
        """The standard errors at which the estimates show the bias; 0 if it exceeds the most possible."""
        if not self.most_bias.any():
            return 0.0
        (size,), (surprise,) = self._effects(precision, self.most_bias[:, None])
        return float(surprise) if abs(size) <= 1 else 0.0

    def _covariance(self) -> Floats:
        return self.prior[np.ix_(self.known, self.known)] + np.diag(self.noise) + self.shared_noise

    def _effects(self, precision: Floats, shapes: Floats) -> tuple[Floats, Floats]:
        """The estimates' regression coefficient on each column of ``shapes``, and its |t-statistic|."""
        weighted = precision @ shapes
        information = np.abs(np.sum(shapes * weighted, axis=0))
        sizes = self.observed @ weighted / information
        return sizes, np.abs(sizes) * np.sqrt(information)

    def _step_covariance(self, step: int) -> Floats:
        """The covariance of a unit step at an unknown time between estimate ``step`` and the one before."""
        edges = np.append(0.0, self.times[self.known])[step : step + 2]
        passed = np.interp(self.times, edges, [0.0, 1.0])
        return np.minimum.outer(passed, passed)
