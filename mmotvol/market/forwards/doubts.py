"""What the quotes leave open about the curves, or contradict. Each doubt names what would settle it."""

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.forwards.build import (
    AMERICAN_PAIRS,
    ASSUMED,
    COLUMN,
    PARAMETERS,
    PARITY,
    SPOT_ERROR,
    CurveFit,
)
from mmotvol.market.forwards.carry import Carry
from mmotvol.market.forwards.parity import fit_discounts, fit_forward, money_half_spread
from mmotvol.market.quotes.rows import Rows

# The sizes here are judgements about what a desk would want to hear of.
_VAGUE_FORWARD = 4e-4
"""A forward is vague if its relative standard error exceeds both this and the half-spread at the money. At
this error it is 10 bp off about once in a hundred times."""
_MASKED_ERRORS = 3.0
"""Where American pairs must give the rate too, that half-spread is divided by this. The rate and a dividend
can pass for each other, so misses of several standard errors are common."""
_VERY_VAGUE_FORWARD = 0.01
"""A larger error is vague however wide the spreads, since it moves a note by more than its margin."""
_VAGUE_DISCOUNT = 25e-4
"""A discount is vague above this relative error. It only scales prices, so it may err more than a forward."""
_VAGUE_RATE = 0.003
"""A vague discount gets a warning only if its rate's error is above this: no published curve is nearer to the
funding rate. Rates from American pairs are exempt, being right to a point where they claim to be."""
_VAGUE_SHARE = 0.1
"""Vague expiries get a warning if they hold this share of the quotes. Far expiries are always quoted wide."""
_VERY_VAGUE_RATE = 0.01
"""A larger error of the rate to ``_RATE_HORIZON`` gets a warning however few the quotes there, since all
longer prices and the premiums of American puts depend on that rate."""
_RATE_HORIZON = 1.0
"""In years, or the last expiry if earlier. Later expiries are seldom quoted tightly enough to give a rate."""
_VAGUE_EX_TIME = 3 / 365
"""An ex-date that is known less well than this can fall on the wrong side of a barrier's or a note's date."""
_WRONG_RATE = 0.01
"""Options are funded up to half a point away from any published curve, so a smaller gap is no mistake."""
_CLEAR_ERRORS = 5.0
"""The quotes contradict something at this many standard errors: a wide margin, as errors have heavy tails."""
_PLAUSIBLE_CARRY = 0.25
"""The largest yearly carry between forwards that gets no warning: room for high rates and borrow fees."""
_LARGEST_PAYOUT = 0.15
"""The largest share of the forward paid between two expiries. For more, the exchange adjusts the strikes."""
_NAMED = 3
"""Expiries or dividends that a message lists: enough to find the rest by in ``expiries_``."""


def curve_doubts(rows: Rows, carry: Carry, found: CurveFit) -> list[str]:
    """The text of each warning about the curves; none for clean quotes."""
    doubts = [
        _assumed_carry(rows, carry, found),
        _vague_carry(rows, carry, found),
        _contradicted_rate(rows, found) or _broken_parity(rows, found),
        _contradicted_spot(rows, carry, found),
        _jump_in_forwards(rows, found),
    ]
    return [doubt for doubt in doubts if doubt]


def is_carry_open(rows: Rows, carry: Carry, found: CurveFit) -> bool:
    """Whether the quotes leave the rate or the forwards assumed or vague."""
    return ASSUMED in (*found.discount.sources, *found.forward.sources) or bool(
        _vague_carry(rows, carry, found)
    )


def spot_is_contradicted(spot: float, rows: Rows, found: CurveFit) -> bool:
    """Whether no plausible carry leads from the spot to the forwards of parity."""
    from_parity = np.flatnonzero(found.forward.sources == PARITY)
    if not len(from_parity):
        return False
    first = from_parity[0]
    allowed = SPOT_ERROR + _PLAUSIBLE_CARRY * rows.times[first] + found.forward.errors[first]
    return bool(abs(np.log(spot / found.implied_spot)) > allowed)


def _assumed_carry(rows: Rows, carry: Carry, found: CurveFit) -> str | None:
    """Doubt a rate or a yield that was assumed to be 0.

    Prices need the carry to give vols. Vols do not, so they are doubted only if the spot came with the
    quotes: a user who passed it has seen that the carry can be passed too.
    """
    has_prices = np.isnan(rows.vol[rows.alive]).any()
    if not has_prices and (carry.spot_is_firm or not (found.forward.sources == ASSUMED).any()):
        return None
    assumed = []
    if (found.discount.sources == ASSUMED).any():
        assumed.append("rate")
    if (found.forward.sources == ASSUMED).any() and not carry.knows_payout:
        assumed.append("dividend_yield")
    if not assumed:
        return None
    names = _listed(assumed)
    if not has_prices:
        return (
            f"Vols and a spot do not give the forward, so 0 is assumed for {names}, and prices are only as "
            f"right as that. Pass {names}, even if 0, or add the column 'forward'."
        )
    return (
        f"Too few strikes have both a call and a put to imply the carry, so 0 is assumed for {names}, and "
        f"the vols are only as right as that. Pass {names}, even if 0."
    )


def _vague_carry(rows: Rows, carry: Carry, found: CurveFit) -> str | None:
    forwards = _vague_forwards(rows, found)
    findings = [forwards, _vague_rates(rows, found), _vague_dividends(found)]
    if not any(findings):
        return None
    is_american = rows.american[rows.alive].any()
    is_missing = {
        "spot": carry.spot is None and forwards is not None,
        "rate": carry.rate is None,
        "dividends (or dividend_yield)": not carry.knows_payout and (is_american or forwards is not None),
    }
    names = [name for name in is_missing if is_missing[name]]
    remedy = f"Pass {_listed(names)}" if names else "Pass spot to the calibrator, or add the column 'forward'"
    return (
        f"The quotes do not pin the carry down: {'; '.join(filter(None, findings))}. "
        f"{remedy}. expiries_ has each estimate."
    )


def _vague_forwards(rows: Rows, found: CurveFit) -> str | None:
    errors = np.where(found.forward.sources == ASSUMED, 0, found.forward.errors)
    spreads = np.zeros(len(errors))
    for expiry, pairs in found.pairs.items():
        spreads[expiry] = money_half_spread(pairs) / found.forward.values[expiry]
    paired = list(found.pairs) or [0]
    spreads = np.interp(rows.times, rows.times[paired], spreads[paired])
    spreads[found.discount.sources == AMERICAN_PAIRS] /= _MASKED_ERRORS
    is_vague = errors > np.clip(spreads, _VAGUE_FORWARD, _VERY_VAGUE_FORWARD)
    if not _holds_many_quotes(rows, is_vague):
        return None
    worst = _vaguest_in_use(rows, errors * is_vague)
    forward = found.forward.values[worst]
    return f"the forward at {_days(rows.times[[worst]])} is {forward:.6g} ± {errors[worst]:.2%}"


def _vague_rates(rows: Rows, found: CurveFit) -> str | None:
    sources = found.discount.sources
    errors = np.where(sources == ASSUMED, 0, found.discount.errors)
    rate_errors = errors / rows.times
    vague = (errors > _VAGUE_DISCOUNT) & (rate_errors > _VAGUE_RATE) & (sources != AMERICAN_PAIRS)
    in_use = rows.expiries_in_use
    far = in_use[rows.times[in_use[:-1]].searchsorted(_RATE_HORIZON)]
    matters = sources[far] == AMERICAN_PAIRS or errors[far] > _VAGUE_DISCOUNT
    if not (_holds_many_quotes(rows, vague) or (matters and rate_errors[far] > _VERY_VAGUE_RATE)):
        return None
    worst = _vaguest_in_use(rows, errors)
    rate = -np.log(found.discount.values[worst]) / rows.times[worst]
    return f"the rate to {_days(rows.times[[worst]])} is {rate:.1%} ± {rate_errors[worst]:.1%}"


def _vague_dividends(found: CurveFit) -> str | None:
    if found.ex_time_error <= _VAGUE_EX_TIME:
        return None
    times = found.inferred_times
    amounts = found.curves.dividend_amounts[np.isin(found.curves.dividend_times, times)]
    cash = _listed([f"{amount:.3g}" for amount in amounts])
    return (
        f"steps in the forwards suggest payments of {cash} at {_days(times)}, "
        f"give or take up to {found.ex_time_error * 365:.0f} days"
    )


def _contradicted_rate(rows: Rows, found: CurveFit) -> str | None:
    """Compare a stated rate with the slope of parity, pooled over the expiries."""
    stated = [expiry for expiry in found.pairs if found.discount.sources[expiry] in (COLUMN, PARAMETERS)]
    if not stated:
        return None
    discounts, errors, _, room = np.array(fit_discounts([found.pairs[expiry] for expiry in stated])).T
    times = rows.times[stated]
    weights = (times / errors) ** 2
    if not weights.any():
        return None
    implied = np.average(-np.log(discounts) / times, weights=weights)
    given = np.average(-np.log(found.discount.values[stated]) / times, weights=weights)
    hidden_by_spreads = np.average(room / times, weights=weights)
    if abs(implied - given) < max(_WRONG_RATE, _CLEAR_ERRORS / np.sqrt(weights.sum()), hidden_by_spreads):
        return None
    name = "rate" if found.discount.sources[stated[0]] == PARAMETERS else "column 'discount'"
    return (
        f"Put-call parity implies a rate of {implied:.2%}, but {name} says {given:.2%}, which is used. "
        f"Check {name} (a rate of 5% is written 0.05), or leave it out. If the options are American, "
        "pass exercise."
    )


def _broken_parity(rows: Rows, found: CurveFit) -> str | None:
    """Doubt the forwards that most pairs contradict. In-the-money twins are not fitted, so they test it."""
    paired = [expiry for expiry in rows.expiries_in_use if expiry in found.pairs]
    broken = [expiry for expiry in paired if found.pairs_met(expiry).mean() < 0.5]
    if not _holds_many_quotes(rows, np.isin(np.arange(len(rows.times)), broken)):
        return None
    first = broken[0]
    finding = f"Most pairs at {_days(rows.times[broken])} break put-call parity by more than their spreads"
    source = found.forward.sources[first]
    if source not in (COLUMN, PARAMETERS):
        return (
            f"{finding}, so those forwards are in doubt. The quotes may be stale, or American: "
            "check them, or pass exercise, rate and dividends."
        )
    implied = fit_forward(found.pairs[first], found.discount.values[first]).value
    remedy = "column 'forward'" if source == COLUMN else "spot, rate, dividend_yield and dividends"
    return (
        f"{finding}: the first forward used is {found.forward.values[first]:.6g}, where they imply "
        f"{implied:.6g}. Check {remedy}, or leave the forward to parity."
    )


def _contradicted_spot(rows: Rows, carry: Carry, found: CurveFit) -> str | None:
    if not (carry.spot and carry.spot_is_firm and spot_is_contradicted(carry.spot, rows, found)):
        return None
    return (
        f"spot is {carry.spot:g}, but put-call parity implies {found.implied_spot:g}, so paths start with a "
        "steep drift. Check spot, or leave it out."
    )


def _jump_in_forwards(rows: Rows, found: CurveFit) -> str | None:
    """Doubt forwards that each agree with their own pairs, but that no one underlying could have together."""
    if found.curves.is_future:
        return None
    expiries = np.flatnonzero(found.forward.sources == PARITY)
    errors = found.forward.errors[expiries]
    times = rows.times[expiries]
    steps = np.diff(np.log(found.forward.values * found.discount.values)[expiries])
    allowed = (
        SPOT_ERROR + _PLAUSIBLE_CARRY * np.diff(times) + _CLEAR_ERRORS * np.hypot(errors[1:], errors[:-1])
    )
    jumps = np.flatnonzero((steps > allowed) | (steps < -allowed - _LARGEST_PAYOUT))
    if not len(jumps):
        return None
    first = jumps[0]
    return (
        f"The forward moves by {np.expm1(steps[first]):+.1%} between {_days(times[first : first + 2])}, "
        "which no carry explains. Those expiries may be quoted at different moments or on different "
        "underlyings, and then paths across them mean nothing. Keep one underlying at one moment, or "
        "mark options on futures with the column 'on_future'."
    )


def _holds_many_quotes(rows: Rows, expiries: Bools) -> bool:
    return bool(expiries[rows.expiry[rows.alive]].mean() > _VAGUE_SHARE)


def _vaguest_in_use(rows: Rows, errors: Floats) -> int:
    in_use = rows.expiries_in_use
    return int(in_use[np.argmax(errors[in_use])])


def _days(times: Floats) -> str:
    return _listed([f"{round(time * 365, 1):g}" for time in times]) + " days"


def _listed(items: list[str]) -> str:
    if len(items) > _NAMED:
        return f"{', '.join(items[:_NAMED])}, ..."
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
