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

_DISAGREEMENT = 0.01
_UNSTATED_DIVIDEND = 0.003
_STALE_SPOT = 0.005
_PLAUSIBLE_CARRY = 0.25


def build_curves(rows: Rows, carry: Carry) -> Curves:
    """Curves with a pillar at every expiry."""
    times = rows.times
    forwards = _own(rows, rows.forward, "forward")
    discounts = _own(rows, rows.discount, "discount")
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
        forwards = _fill_forwards(times, forwards, discounts, {} if carry.is_complete else pairs, carry)
    spot = carry.spot or implied_spot(times, forwards / growth + paid)
    curves = Curves(spot, times, forwards, discounts, carry.dividend_times, carry.dividend_amounts)
    curves.forward(0.0)  # refuses a dividend that the forward cannot pay
    return curves


def without_stale_spot(rows: Rows, carry: Carry) -> Carry:
    """Replace a spot that came with the quotes if no plausible carry leads from it to their forwards."""
    if carry.spot is None or carry.is_complete or not np.isnan(rows.forward).all() or not find_pairs(rows):
        return carry
    curves = build_curves(rows, replace(carry, spot=None))
    first = rows.times[min(find_pairs(rows))]
    if abs(np.log(carry.spot / curves.spot)) <= _STALE_SPOT + _PLAUSIBLE_CARRY * first:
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
    far = min(int(np.searchsorted(times, 2 * times[0] + 0.05)), len(times) - 1)
    if times[far] < 1.2 * times[0] + 0.01:
        return float(spots[0])
    return float(spots[0] * (spots[0] / spots[far]) ** (times[0] / (times[far] - times[0])))


def _own(rows: Rows, values: Floats, name: str) -> Floats:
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
    values = given.copy()
    errors = np.where(np.isnan(given), np.inf, 0.0)
    for expiry, its_pairs in pairs.items():
        if np.isnan(given[expiry]):
            values[expiry], errors[expiry] = fit_discount(its_pairs)
    if np.isinf(errors).all():
        return np.ones(len(times))
    if american:  # calls exercised before a dividend that nobody stated tilt the parity line
        errors = np.hypot(errors, np.minimum(10 * errors, _UNSTATED_DIVIDEND))
    smooth = smooth_term_structure(times, np.log(values), errors, start_error=0.0, jitter=0.0)
    return np.where(np.isnan(given), np.exp(smooth), given)


def _fill_forwards(
    times: Floats, given: Floats, discounts: Floats, pairs: dict[int, Pairs], carry: Carry
) -> Floats:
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
    start_error = 0.005 if carry.spot else 1.0
    smooth = smooth_term_structure(times, np.log(spots / spot), errors, start_error=start_error, jitter=0.004)
    return np.where(np.isnan(given), growth * (spot * np.exp(smooth) - paid), given)
