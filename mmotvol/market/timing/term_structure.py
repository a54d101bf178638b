"""The quotes' total variance at the money, expiry by expiry, and how smooth its growth is expected to be."""

from dataclasses import dataclass

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats, Ints
from mmotvol.market.black import unit_vega
from mmotvol.market.quotes.targets import Targets

MID_ERROR = 0.3
"""A mid's error, in half-spreads. It is below the uniform law's 0.58, as dealers quote around their price."""

# A smile's std, over the std nearest the money, is fitted as a + b z + c z², at z stds from the money.
MONEY_PRIOR = 1e3
"""The prior's scale for a, so wide that it leaves a to the quotes."""
SKEW_PRIOR = 0.15
"""The prior's scale for b: a usual skew. It matters only with too few quotes for a parabola."""
CURVATURE_PRIOR = 0.05
"""The prior's scale for c: a usual curvature. It too matters only with few quotes."""
CUBIC_ERROR = 0.05
"""A smile leaves its parabola by about this times z³."""
LEAST_ERROR = 1e-4
"""The least relative error of a std. Even exact quotes are rounded, and their forward has an error."""
NO_BID_ERROR = 1.0
"""The relative error of a std from a quote without a mid. Half an ask says next to nothing."""
MOST_CHANGE = 2.0
"""The fitted std at the money is held within this factor of the nearest quote's."""

DRIFT = 0.2
"""The log forward variance is a random walk in log(t + ``DRIFT_OFFSET``), with this vol."""
DRIFT_OFFSET = 5 / 365
"""In years. Without it, the forward variance could wander as far in the first hours as in months."""
DAILY_SCATTER = 0.3
"""The std of each day's own log variance, from news that is not listed as an event. It averages out over
longer intervals. It and ``DRIFT`` are about those of indices with daily expiries."""


@dataclass(frozen=True)
class TermStructure:
    """The at-the-money ``stds`` at the ``expiries``, with their standard ``errors``.

    Each is Σ ``weights`` * std over its expiry's targets. ``expiry_of`` has the index of each target's
    expiry.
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
        """The standard errors of ``forward_variances``."""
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
    prior_precision = np.diag(np.array([MONEY_PRIOR, SKEW_PRIOR, CURVATURE_PRIOR]) ** -2.0)
    intercept_rows = np.linalg.inv(moments + prior_precision)[:, 0]
    weights = precisions * (intercept_rows[expiry_of].T * powers).sum(0)
    weights /= np.add.reduceat(weights, firsts)[expiry_of]

    # Quotes far to one side can lead the parabola astray.
    stds = np.clip(np.add.reduceat(weights * targets.std, firsts), scales / MOST_CHANGE, scales * MOST_CHANGE)
    errors = scales * np.sqrt(intercept_rows[:, 0] + LEAST_ERROR**2)
    return TermStructure(targets.maturity[firsts], stds, errors, expiry_of, weights)
