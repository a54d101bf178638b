"""Build the curves from the quotes' own columns, else the parameters, else put-call parity."""

import warnings
from dataclasses import replace

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.curves import Curves
from mmotvol.market.errors import QuoteError, QuoteWarning, bad_rows
from mmotvol.market.forwards.carry import Carry
from mmotvol.market.forwards.parity import Pairs, find_pairs, fit_discount, fit_forward
from mmotvol.market.forwards.term_structure import smooth_term_structure
from mmotvol.market.quotes.rows import Rows

# The sizes here are judgements about markets, not estimates from data.
_DISAGREEMENT = 0.01
"""Rows stamped at different moments differ a little in their forward or discount; more is mixed data."""
_SPOT_ERROR = 0.005
"""The share by which a spot may differ from what the options imply, as they are seldom taken together."""
_UNKNOWN_SPOT_ERROR = 1.0
"""Without a spot, the log forward's starting point is left all but free."""
_PLAUSIBLE_CARRY = 0.25
"""A year's carry that a spot is allowed before it is called stale: room for high rates and borrow fees."""
_PAYOUT_JITTER = 0.004
"""Lets the log forward step by about a quarterly dividend between expiries; less would smear such steps."""

_UNSTATED_DIVIDEND = 0.003
_MAX_ERROR_GROWTH = 10
"""Calls exercised before a dividend that nobody stated tilt the parity line. So a discount from American
pairs gets an extra error of that size, but of at most ten times its own, so that exact prices stay exact."""

_FAR_MULTIPLE = 2
_FAR_YEARS = 0.05
"""Today's spot is extrapolated from the first expiry and one beyond twice its time plus 18 days, so that
the gap between them is longer than the way back and their errors are not much magnified."""
_NEAR_MULTIPLE = 1.2
_NEAR_YEARS = 0.01
"""If even the last expiry is within this multiple plus 4 days, the slope is mostly error and is not used."""


def build_curves(rows: Rows, carry: Carry) -> Curves:
    """Curves with a pillar at every expiry."""
    times = rows.times
    forwards = _column_by_expiry(rows, rows.forward, "forward")
    discounts = _column_by_expiry(rows, rows.discount, "discount")
    if carry.rate is not None:
        discounts = np.where(np.isnan(discounts), np.exp(-carry.rate * times), discounts)
    needs_parity = np.isnan(discounts).any() or (np.isnan(forwards).any() and not carry.is_complete)
    pairs = find_pairs(rows) if needs_parity else {}
    if np.isnan(discounts).any():
        discounts = _fill_discounts(times, discounts, pairs, american=bool(rows.american.any()))
    growth, paid = carry.growth(times, discounts)
    if carry.spot is not None and paid[-1] >= carry.spot:
        raise QuoteError(
            "dividends add up to more than the spot. Give cash amounts in the units of the spot."
        )
    if np.isnan(forwards).any():
        forward_pairs = {} if carry.is_complete else pairs
        forwards = _fill_forwards(times, forwards, discounts, forward_pairs, carry)
    spot = carry.spot or implied_spot(times, forwards / growth + paid)
    curves = Curves(
        spot=spot,
        times=times,
        forwards=forwards,
        discounts=discounts,
        dividend_times=carry.dividend_times,
        dividend_amounts=carry.dividend_amounts,
    )
    curves.forward(0.0)  # Raises now if a dividend exceeds the forward.
    return curves


def without_stale_spot(rows: Rows, carry: Carry) -> Carry:
    """Replace a spot that came with the quotes if no plausible carry leads from it to their forwards."""
    if carry.spot is None or carry.is_complete or not np.isnan(rows.forward).all():
        return carry
    pairs = find_pairs(rows)
    if not pairs:
        return carry
    curves = build_curves(rows, replace(carry, spot=None))
    first_maturity = rows.times[min(pairs)]
    if abs(np.log(carry.spot / curves.spot)) <= _SPOT_ERROR + _PLAUSIBLE_CARRY * first_maturity:
        return carry
    warnings.warn(
        f"Column 'spot' says {carry.spot:g}, but put-call parity implies {curves.spot:g}, which is used "
        "instead. Pass spot to the calibrator to set it.",
        QuoteWarning,
        stacklevel=3,
    )
    return replace(carry, spot=None)


def implied_spot(times: Floats, spots: Floats) -> float:
    """Extend back to today the spots that each expiry's forward implies when nothing more is paid."""
    far = int(np.searchsorted(times, _FAR_MULTIPLE * times[0] + _FAR_YEARS))
    far = min(far, len(times) - 1)
    if times[far] < _NEAR_MULTIPLE * times[0] + _NEAR_YEARS:
        return float(spots[0])
    gaps_back_to_today = times[0] / (times[far] - times[0])
    return float(spots[0] * (spots[0] / spots[far]) ** gaps_back_to_today)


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
        if bad.any():
            remedy = f"Keep one underlying at one moment, with one {name} per expiry."
            raise bad_rows(name, rows.index, bad, "differs from the rest of its expiry", remedy)
    return result


def _fill_discounts(times: Floats, given: Floats, pairs: dict[int, Pairs], *, american: bool) -> Floats:
    """Where ``given`` is NaN, the discounts of parity, smoothed across expiries; 1 if nothing is known."""
    values = given.copy()
    errors = np.where(np.isnan(given), np.inf, 0.0)
    for expiry, its_pairs in pairs.items():
        if np.isnan(given[expiry]):
            values[expiry], errors[expiry] = fit_discount(its_pairs)
    if np.isinf(errors).all():
        return np.ones(len(times))
    if american:
        errors = np.hypot(errors, np.minimum(_MAX_ERROR_GROWTH * errors, _UNSTATED_DIVIDEND))
    smooth = smooth_term_structure(times, np.log(values), errors, start_error=0.0, jitter=0.0)
    return np.where(np.isnan(given), np.exp(smooth), given)


def _fill_forwards(
    times: Floats, given: Floats, discounts: Floats, pairs: dict[int, Pairs], carry: Carry
) -> Floats:
    """Where ``given`` is NaN, the forwards of parity, smoothed across expiries, or else the spot grown."""
    values = given.copy()
    errors = np.where(np.isnan(given), np.inf, 0.0)
    for expiry, its_pairs in pairs.items():
        if np.isnan(given[expiry]):
            values[expiry], errors[expiry] = fit_forward(its_pairs, discounts[expiry])
    growth, paid = carry.growth(times, discounts)
    known = np.isfinite(errors)
    if carry.spot is None and not known.any():
        raise QuoteError(
            "The forward is unknown: there is no 'forward' column, and no strike has both a call and a "
            "put price. Pass spot (with rate and dividend_yield if they are not 0), or add that column."
        )
    if carry.spot is not None and (carry.is_complete or not known.any()):
        return np.where(np.isnan(given), growth * (carry.spot - paid), given)
    # What is smoothed is the unexplained carry, which has no steps at the known dividends.
    spots = values / growth + paid
    spot = carry.spot or spots[known][0]
    start_error = _SPOT_ERROR if carry.spot else _UNKNOWN_SPOT_ERROR
    smooth = smooth_term_structure(
        times, np.log(spots / spot), errors, start_error=start_error, jitter=_PAYOUT_JITTER
    )
    return np.where(np.isnan(given), growth * (spot * np.exp(smooth) - paid), given)
