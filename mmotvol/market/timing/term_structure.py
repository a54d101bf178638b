"""The quotes' total variance at the money, expiry by expiry, and how smooth its growth is expected to be."""

from dataclasses import dataclass

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats, Ints
from mmotvol.market.black import unit_vega
from mmotvol.market.quotes.targets import Targets

MID_ERROR = 0.3
"""A mid's error in half-spreads. It is below the 0.58 of an even spread, as market makers quote around it."""
USUAL_SHAPE = np.array([1e3, 0.15, 0.05])
"""The prior sizes of a smile's level, skew and bend, as shares of its std and in powers of stds from the
money. They matter only where there are too few quotes for a parabola."""
CUBIC_ERROR = 0.05
"""A smile leaves its parabola by about this share, times the cube of the stds from the money."""
LEAST_ERROR = 1e-4
"""Relative to the std. Even exact quotes are rounded, and their forward has an error."""
NO_BID_ERROR = 1.0
"""Relative to the std. Half an ask says next to nothing."""
MOST_CHANGE = 2.0
"""The std at the money is within this factor of the nearest quote's."""

DRIFT = 0.2
"""The log of the forward variance wanders by this much as time grows by a factor of e."""
DRIFT_OFFSET = 5 / 365
"""Added to the time in that, or the first hours would count as much as the first months."""
DAILY_SCATTER = 0.3
"""And each day has its own log variance, from news that is not listed as an event. This averages out over
longer intervals. Both figures are about those of index chains with daily expiries."""


@dataclass(frozen=True)
class TermStructure:
    """At each of the ``expiries``, the ``stds`` at the money with their standard ``errors``.

    Each std is a sum over the targets of its expiry, whose index is in ``expiry_of``, of their own stds times
    their ``weights``.
    """

    expiries: Floats
    stds: Floats
    errors: Floats
    expiry_of: Ints
    weights: Floats

    @property
    def forward_variances(self) -> Floats:
        """The variance of the interval that ends at each expiry."""
        return np.diff(self.stds**2, prepend=0.0)

    @property
    def forward_errors(self) -> Floats:
        """Their standard errors."""
        errors = 2 * self.stds * self.errors
        return np.hypot(errors, np.append(0.0, errors[:-1]))

    def smoothness(self, intervals: Ints) -> Floats:
        """The prior covariance, among some intervals, of the log variance per unit of variance time."""
        edges = np.append(0.0, self.expiries)
        begins = edges[intervals]
        ends = edges[intervals + 1]
        places = np.log1p((begins + ends) / 2 / DRIFT_OFFSET)
        days = np.maximum(365 * (ends - begins), 1.0)
        return DRIFT**2 * np.minimum.outer(places, places) + np.diag(DAILY_SCATTER**2 / days)


def term_structure(targets: Targets) -> TermStructure:
    """Read each expiry's std off a parabola, in which tight quotes near the money count most."""
    groups = by_expiry(targets.maturity)
    firsts = np.array([rows.start for rows in groups])
    expiry_of = np.repeat(np.arange(len(groups)), [rows.stop - rows.start for rows in groups])
    k = targets.log_moneyness
    scales = targets.std[[rows.start + np.abs(k[rows]).argmin() for rows in groups]]
    z = k / scales[expiry_of]

    half_spreads = (targets.upper - targets.lower) / 2 / np.maximum(unit_vega(k, targets.std), 1e-100)
    mid_errors = np.where(targets.has_mid, MID_ERROR * half_spreads / scales[expiry_of], NO_BID_ERROR)
    precisions = np.minimum(targets.weight, 1) / (mid_errors**2 + (CUBIC_ERROR * z**3) ** 2 + LEAST_ERROR**2)
    powers = np.array([np.ones(len(z)), z, z * z])
    moments = np.add.reduceat(precisions * powers[:, None] * powers, firsts, axis=2).transpose(2, 0, 1)
    level_rows = np.linalg.inv(moments + np.diag(USUAL_SHAPE**-2.0))[:, 0]
    weights = precisions * (level_rows[expiry_of].T * powers).sum(0)
    weights /= np.add.reduceat(weights, firsts)[expiry_of]

    # Quotes far to one side can lead the parabola astray.
    stds = np.clip(np.add.reduceat(weights * targets.std, firsts), scales / MOST_CHANGE, scales * MOST_CHANGE)
    errors = scales * np.sqrt(level_rows[:, 0] + LEAST_ERROR**2)
    return TermStructure(targets.maturity[firsts], stds, errors, expiry_of, weights)
