"""Build the curves from the quotes' own columns, else the parameters, else put-call parity."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.curves import Curves
from mmotvol.market.errors import QuoteError, refuse_rows
from mmotvol.market.forwards.carry import Carry
from mmotvol.market.forwards.parity import (
    Pairs,
    ParityForward,
    fit_discounts,
    fit_forward,
    pairs_met,
)
from mmotvol.market.forwards.term_structure import USUAL_RATE, USUAL_RATE_ERROR, Bias, smooth_term_structure
from mmotvol.market.quotes.rows import Rows

# Where an expiry's forward or discount comes from.
COLUMN = "column"
PARAMETERS = "parameters"
PARITY = "parity"
AMERICAN_PAIRS = "American pairs"
OTHER_EXPIRIES = "other expiries"
ASSUMED = "assumed"

# The sizes here are judgements about markets, not estimates from data.
_DISAGREEMENT = 0.01
"""The share by which rows of one expiry may differ in their forward or discount. More is mixed data."""
SPOT_ERROR = 0.005
"""The share by which a spot may differ from what the options imply, as they are seldom taken together."""
_UNKNOWN_SPOT_ERROR = 1.0
"""Without a spot, the log forward's starting point is left all but free."""
_PAYOUT_JITTER = 0.004
"""The yearly vol of the log forward's random walk: about a quarterly dividend. Less would smear such
steps."""
_FIRM_PAIRS = 2
"""A forward on which this many pairs agree is never overruled by other expiries. One pair can be stale."""
_CONTRADICTION = 3.0
"""A forward from parity overrules the stated carry if they differ by this many standard errors."""
_LEAST_ERROR = 1e-9
"""The relative error of an exact forward, so that it has a finite weight and rounding contradicts nothing."""
_SAME_PILLAR = 1 / 365
"""A curve's pillar within a day of an expiry is left out: the rate between the two would be all rounding."""

_FAR_MULTIPLE = 2
"""The spot is extrapolated from the first expiry t and one past this times t, so errors are not magnified."""
_FAR_YEARS = 0.05
"""Added to ``_FAR_MULTIPLE`` * t: about 18 days, since a multiple of a very short t would be too near."""
_NEAR_MULTIPLE = 1.2
"""If even the last expiry is before this times t plus ``_NEAR_YEARS``, the slope is mostly error and
unused."""
_NEAR_YEARS = 0.01
"""Added to ``_NEAR_MULTIPLE`` * t: about 4 days, so that expiries a day or two apart show no slope."""
_LEAST_LAG = 3e-4
"""A spot within this share of the implied one does not lag: shares settle late, by a weekend's interest."""
_UNSEEN_PAYOUT = 0.12
"""The yearly carry may be this much lower before the first expiry than after it, as in a dividend season."""
_UNSEEN_GROWTH = 0.04
"""The carry may be this much higher before the first expiry: the absence of a usual dividend yield."""


class Estimates(NamedTuple):
    """A value for each expiry, with its relative standard error and its source."""

    values: Floats
    errors: Floats
    sources: NDArray[np.object_]


@dataclass(frozen=True)
class CurveFit:
    """The curves, how each expiry's forward and discount were found, and the pairs that check them.

    ``implied_spot`` is the spot that the forwards imply, whatever was given. ``inferred_times`` are the
    ex-times of the dividends that only the pairs show, and ``ex_time_error`` is their largest error in years.
    """

    curves: Curves
    forward: Estimates
    discount: Estimates
    pairs: dict[int, Pairs]
    implied_spot: float
    inferred_times: Floats = field(default_factory=lambda: np.empty(0))
    ex_time_error: float = 0.0

    def pairs_met(self, expiry: int) -> Bools:
        """Which of an expiry's pairs keep parity at its forward and discount."""
        if expiry not in self.pairs:
            return np.zeros(0, bool)
        return pairs_met(self.pairs[expiry], self.forward.values[expiry], self.discount.values[expiry])


def build_curves(rows: Rows, carry: Carry, pairs: dict[int, Pairs]) -> CurveFit:
    """Curves with a pillar at every expiry. The ``pairs`` are of European prices."""
    times = rows.times
    discount = _fill_discounts(times, stated_discounts(rows, carry), pairs)
    growth, paid = carry.growth(times, discount.values)
    if carry.spot is not None:
        _check_something_is_left(carry.spot - paid)
    forward = _fill_forwards(times, stated_forwards(rows, carry, discount), discount, pairs, carry)
    spot, implied_spot = _spots(times, forward, forward.values / growth + paid, carry)
    curves = Curves(
        spot=spot,
        times=times,
        forwards=forward.values,
        discounts=discount.values,
        dividend_times=carry.dividend_times,
        dividend_amounts=carry.dividend_amounts,
        is_future=carry.on_future,
    )
    curves = _with_pillars_of_parameters(curves, carry, discount)
    return CurveFit(curves, forward, discount, pairs, implied_spot)


def _check_something_is_left(after_dividends: Floats) -> None:
    if (after_dividends <= 0).any():
        raise QuoteError(
            "dividends add up to more than the spot. Give cash amounts in the units of the spot."
        )


def stated_discounts(rows: Rows, carry: Carry) -> Estimates:
    """The discounts that the quotes' column or the rate gives; NaN where neither does."""
    column = _column_by_expiry(rows, rows.discount, "discount")
    return _stated(column, None if carry.rate is None else np.exp(-carry.rate.accrued(rows.times)))


def stated_forwards(rows: Rows, carry: Carry, discount: Estimates) -> Estimates:
    """The forwards that the quotes' column or a complete carry gives; NaN where neither does."""
    column = _column_by_expiry(rows, rows.forward, "forward")
    if carry.spot is None or not carry.is_complete:
        return _stated(column, None)
    growth, paid = carry.growth(rows.times, discount.values)
    return _stated(column, growth * (carry.spot - paid))


def _stated(column: Floats, from_parameters: Floats | None) -> Estimates:
    missing = np.isnan(column)
    values = column if from_parameters is None else np.where(missing, from_parameters, column)
    sources = np.where(missing, PARAMETERS, COLUMN).astype(object)
    return Estimates(values, np.where(np.isnan(values), np.inf, 0.0), sources)


def _spots(times: Floats, forward: Estimates, spots: Floats, carry: Carry) -> tuple[float, float]:
    """The spot to use, and the spot that the forwards imply.

    ``spots`` holds forward / growth + paid for each expiry. A spot that came with the quotes gives way if it
    lags them, since the difference would become a drift up to the first expiry.
    """
    if carry.on_future:
        return float(spots[0]), float(spots[0])
    implied, error = _extended_to_today(times, spots, forward.errors)
    if carry.spot is None or carry.spot_is_firm or forward.sources[0] not in (PARITY, PARAMETERS):
        return carry.spot or implied, implied
    if forward.sources[0] == PARAMETERS:  # They grow from one spot, which may be the quotes' own.
        return carry.spot if math.isclose(carry.spot, implied) else implied, implied
    unseen_carry = times[0] * (_UNSEEN_PAYOUT if carry.spot > implied else _UNSEEN_GROWTH)
    return implied if is_lag(carry.spot, implied, error, unseen_carry) else carry.spot, implied


def is_lag(spot: float, implied: float, error: float, unseen_carry: float = 0.0) -> bool:
    """Whether a spot is clearly off the ``implied`` one, whose relative standard error is ``error``."""
    return abs(math.log(spot / implied)) > _LEAST_LAG + _CONTRADICTION * error + unseen_carry


def _extended_to_today(times: Floats, spots: Floats, errors: Floats) -> tuple[float, float]:
    """``spots`` extrapolated log-linearly to time 0, and the relative error; infinite without a slope."""
    far = int(np.searchsorted(times, _FAR_MULTIPLE * times[0] + _FAR_YEARS))
    far = min(far, len(times) - 1)
    if times[far] < _NEAR_MULTIPLE * times[0] + _NEAR_YEARS:
        return float(spots[0]), math.inf
    lever = times[0] / (times[far] - times[0])
    error = math.hypot((1 + lever) * errors[0], lever * errors[far])
    return float(spots[0] * (spots[0] / spots[far]) ** lever), error


def _column_by_expiry(rows: Rows, values: Floats, name: str) -> Floats:
    """Each expiry's value in a column (the median, if its rows differ a little); NaN if it has none."""
    result = np.full(len(rows.times), np.nan)
    i = np.flatnonzero(rows.alive & ~np.isnan(values))
    result[rows.expiry[i]] = values[i]
    if (result[rows.expiry[i]] != values[i]).any():
        i = i[np.lexsort((values[i], rows.expiry[i]))]
        expiries, starts, counts = np.unique(rows.expiry[i], return_index=True, return_counts=True)
        result[expiries] = values[i[starts + counts // 2]]
        bad = rows.alive & (np.abs(values / result[rows.expiry] - 1) > _DISAGREEMENT)
        remedy = f"Keep one underlying at one moment, with one {name} per expiry."
        refuse_rows(name, rows.index, bad, "differs from the rest of its expiry", remedy)
    return result


def _fill_discounts(times: Floats, stated: Estimates, pairs: dict[int, Pairs]) -> Estimates:
    """The stated discounts, filled in from parity smoothed across expiries, or with 1 if nothing is known."""
    missing = np.isnan(stated.values)
    if not missing.any():
        return stated
    values = stated.values.copy()
    errors = stated.errors.copy()
    paired = [expiry for expiry in pairs if missing[expiry]]
    shading, room = np.zeros((2, len(times)))
    for expiry, found in zip(paired, fit_discounts([pairs[i] for i in paired]), strict=True):
        values[expiry], errors[expiry], shading[expiry], room[expiry] = found
    if np.isinf(errors).all():
        return _assumed(np.ones(len(times)), times)
    usual = -USUAL_RATE * times
    smooth = smooth_term_structure(
        times,
        np.log(values) - usual,
        errors,
        start_error=0.0,
        jitter=0.0,
        rate_error=USUAL_RATE_ERROR,
        bias=Bias(shading, room),
    )
    sources = np.where(np.isfinite(errors) & ~smooth.overruled, PARITY, OTHER_EXPIRIES)
    return fill_gaps(stated, Estimates(np.exp(smooth.values + usual), smooth.errors, sources))


def _fill_forwards(
    times: Floats, stated: Estimates, discount: Estimates, pairs: dict[int, Pairs], carry: Carry
) -> Estimates:
    """The stated forwards, filled in from parity smoothed across expiries, or else by growing the spot."""
    missing = np.isnan(stated.values)
    if not missing.any():
        return stated
    found = [ParityForward(value, error) for value, error in zip(stated.values, stated.errors, strict=True)]
    for expiry, its_pairs in pairs.items():
        if missing[expiry]:
            found[expiry] = fit_forward(its_pairs, discount.values[expiry], discount.errors[expiry])
    values, errors, lowest, highest, n_pairs = np.array(found).T
    growth, paid = carry.growth(times, discount.values)
    known = np.isfinite(errors)
    if not known.any():
        if carry.spot is None:
            raise QuoteError(
                "The forward is unknown: there is no 'forward' column, and no strike has both a call and a "
                "put price. Pass spot (with rate and dividend_yield if they are not 0), or add that column."
            )
        grown = growth * (carry.spot - paid)
        return _stated(stated.values, grown) if carry.knows_growth else _assumed(grown, times)

    # What is smoothed is the unexplained carry, which has no steps at the known dividends.
    spots = values / growth + paid
    if carry.knows_growth and (common := _common_spot(spots[known], errors[known], carry.spot)):
        spot, spot_error = common
        forwards = growth * (spot - paid)
        if np.all((lowest <= forwards) & (forwards <= highest)):
            return fill_gaps(stated, from_source(PARAMETERS, forwards, np.full(len(times), spot_error)))
    spot = carry.spot or spots[known][0]
    smooth = smooth_term_structure(
        times,
        np.log(spots / spot),
        errors,
        start_error=SPOT_ERROR if carry.spot else _UNKNOWN_SPOT_ERROR,
        jitter=_PAYOUT_JITTER,
        firm=n_pairs >= _FIRM_PAIRS,
    )
    forwards = growth * (spot * np.exp(smooth.values) - paid)
    from_parity = known & ~smooth.overruled
    forwards = np.where(from_parity, np.clip(forwards, lowest, highest), forwards)
    sources = np.where(from_parity, PARITY, OTHER_EXPIRIES)
    return fill_gaps(stated, Estimates(forwards, smooth.errors, sources))


def _common_spot(spots: Floats, errors: Floats, quoted_spot: float | None) -> tuple[float, float] | None:
    """The spot that the stated carry grows into every forward, and its relative error; None if none does."""
    errors = np.maximum(errors, _LEAST_ERROR)
    spot = float(np.average(spots, weights=errors**-2))
    if np.any(np.abs(spots / spot - 1) > _CONTRADICTION * errors):
        return None
    spot_error = float(errors.min())
    if quoted_spot and abs(quoted_spot / spot - 1) < spot_error:
        return quoted_spot, spot_error
    return spot, spot_error


def _assumed(values: Floats, times: Floats) -> Estimates:
    return from_source(ASSUMED, values, USUAL_RATE_ERROR * times)


def from_source(source: str, values: Floats, errors: Floats) -> Estimates:
    return Estimates(values, errors, np.full(len(values), source, object))


def fill_gaps(stated: Estimates, found: Estimates) -> Estimates:
    """The ``stated`` estimates, and the ``found`` ones where none is stated."""
    missing = np.isnan(stated.values)
    return Estimates(*(np.where(missing, new, old) for new, old in zip(found, stated, strict=True)))


def _with_pillars_of_parameters(curves: Curves, carry: Carry, discount: Estimates) -> Curves:
    """Make the curves follow a curve of rates or yields also between the expiries, and beyond them."""
    rate = carry.rate if (discount.sources == PARAMETERS).all() else None
    pillars = np.union1d(carry.dividend_yield.pillars, [] if rate is None else rate.pillars)
    pillars = pillars[np.abs(pillars[:, None] - curves.times).min(axis=1) > _SAME_PILLAR]
    if not len(pillars):
        return curves
    times = np.union1d(curves.times, pillars)
    at_expiry = np.isin(times, curves.times)
    discounts = curves.discount(times) if rate is None else np.exp(-rate.accrued(times))
    growth, paid = carry.growth(times, discounts)
    spots = curves.forwards / growth[at_expiry] + paid[at_expiry]
    unexplained = Curves(curves.spot, curves.times, spots, curves.discounts)
    # A stated payout is the best guide beyond the last expiry: what is left may be only a lag of the spot.
    reach = curves.times[-1] if carry.knows_payout else np.inf
    forwards = growth * (unexplained.forward(np.minimum(times, reach)) - paid)
    _check_something_is_left(forwards)
    forwards[at_expiry] = curves.forwards
    return replace(curves, times=times, forwards=forwards, discounts=discounts)
