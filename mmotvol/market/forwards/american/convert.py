"""Turn American quotes into European ones.

The early-exercise premium depends on the carry and the smile. What the user leaves open of the carry is
implied first. The smile can only be read from European prices, so it alternates with the premiums until
they settle.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market.cleaning.outliers import find_outliers
from mmotvol.market.curves import Curves
from mmotvol.market.forwards.american.inference import ImpliedCarry, imply_carry
from mmotvol.market.forwards.american.premium import FINE_STEPS, Options, Underlying, exercise_premiums
from mmotvol.market.forwards.american.sample import sample_pairs
from mmotvol.market.forwards.american.skew import smile_skews
from mmotvol.market.forwards.build import (
    AMERICAN_PAIRS,
    COLUMN,
    PARAMETERS,
    CurveFit,
    Estimates,
    build_curves,
    stated_discounts,
    stated_forwards,
)
from mmotvol.market.forwards.carry import Carry, ZeroCurve
from mmotvol.market.forwards.parity import find_pairs
from mmotvol.market.quotes.rows import Rows
from mmotvol.market.quotes.targets import Targets, select_targets

# The counts and shares here are judgements; each note says what it trades off.
_MAX_ROUNDS = 12
"""Each round prices every expiry again, so this bounds the time spent on premiums that settle slowly."""
_SETTLED = 1e-4
"""A change in the premiums, as a share of the spot, after which the next is under a tenth of that."""
_NEARLY_SETTLED = 10 * _SETTLED
_ROUGH_STEPS = 100
"""After a change below the first, one more round is enough. Until then trees have only so many steps, which
is an eighth of the work, and straight lines join their premiums."""
_STALLED = 0.8
_ROUNDS_BEFORE_STALLING = 3
"""Real quotes never quite settle, as those at the edge of the smile drop in and out. So after the first
rounds, a change of more than 0.8 of the last one ends the search."""

_AT_EXERCISE_VALUE = 1e-6
"""A bid within this share of the spot is at its exercise value: above rounding, and below a tick."""
_PREMIUM_SLACK = 0.1
"""The share of its premium that widens a quote in parity: the shape of the smile can move it this much."""
_PREMIUM_BIAS = 0.05
"""The share by which an expiry's premiums may all be off together, which no scatter of its pairs shows."""

_PRICED_STRIKES = 20
"""For each expiry and side. The premium is smooth in the strike, so pricing them all would add only time."""
_PREMIUM_FLOOR = 1e-9
"""A share of the forward, far below a tick, that is added so that a premium of 0 has a logarithm."""
_MAX_PREMIUM_SHARE = 0.9
"""Of the ask or price, so that a premium taken at a poor vol still leaves a positive European quote."""


def to_european(rows: Rows, carry: Carry) -> tuple[Rows, CurveFit, Floats]:
    """The rows with the premium taken off their American prices, their curves, and the premiums."""
    implied = _implied_carry(rows, carry)
    curves = build_curves(rows, carry, find_pairs(rows)).curves if implied is None else _curves(implied, rows)
    underlying = curves if implied is None else implied.model
    to_convert = rows.american & rows.alive & np.isnan(rows.vol)
    exercised = to_convert & _is_at_exercise_value(rows, curves.spot)
    premium: Floats = np.zeros(len(rows.index))
    changes: list[float] = []
    is_rough = True
    for _ in range(_MAX_ROUNDS):
        smile, in_smile = _european_smile(rows, premium, exercised, curves)
        previous = premium
        premium = _premiums(rows, to_convert, underlying, smile, is_rough)
        changes.append(np.abs(premium - previous)[in_smile].max(initial=0) / curves.spot)
        if not is_rough and (_has_settled(changes) or changes[-2] < _NEARLY_SETTLED):
            break
        is_rough = is_rough and changes[-1] > _NEARLY_SETTLED and len(changes) < _ROUNDS_BEFORE_STALLING

    european = _without_premium(rows, premium)
    european.uninformative = exercised
    pairs = find_pairs(european, slack=_PREMIUM_SLACK * premium)
    if implied is None:
        return european, build_curves(european, carry, pairs), premium
    found = build_curves(european, _completed(carry, implied, rows.times), pairs)
    from_premiums = _PREMIUM_BIAS * _premiums_at_the_money(rows, premium, found.forward.values)
    implied = replace(implied, forward_errors=np.maximum(implied.forward_errors, from_premiums))
    return european, _with_errors_of(implied, found, stated_discounts(rows, carry), carry), premium


def _implied_carry(rows: Rows, carry: Carry) -> ImpliedCarry | None:
    """None if nothing is left open, or there are no pairs to imply it from."""
    discount = stated_discounts(rows, carry)
    has_discount = np.isfinite(discount.values)
    if has_discount.all() and np.isfinite(stated_forwards(rows, carry, discount).values).all():
        return None
    if (sample := sample_pairs(rows)) is None:
        return None
    if (discount.sources == COLUMN).any():
        carry = replace(carry, rate=_zero_curve(rows.times[has_discount], discount.values[has_discount]))
    return imply_carry(sample, carry, rows.times)


def _zero_curve(times: Floats, discounts: Floats) -> ZeroCurve:
    return ZeroCurve(times, -np.log(discounts) / times)


def _curves(implied: ImpliedCarry, rows: Rows) -> Curves:
    model = implied.model
    return Curves(model.spot, rows.times, model.forward(rows.times), model.discount(rows.times))


def _completed(carry: Carry, implied: ImpliedCarry, times: Floats) -> Carry:
    """With the implied rate and dividends. The forwards are still left to each expiry's own pairs."""
    model = implied.model
    adds_dividends = len(model.dividend_times) > len(carry.dividend_times)
    return replace(
        carry,
        spot=carry.spot or model.spot,
        spot_is_firm=False,
        rate=carry.rate or _zero_curve(times, model.discount(times)),
        dividend_times=model.dividend_times,
        dividend_amounts=model.dividend_amounts,
        knows_payout=carry.knows_growth and not adds_dividends,
    )


def _with_errors_of(implied: ImpliedCarry, found: CurveFit, stated: Estimates, carry: Carry) -> CurveFit:
    """Parity on the converted prices takes the implied carry for exact, which it is not."""
    is_implied = np.isnan(stated.values)
    discount = Estimates(
        found.discount.values,
        np.where(is_implied, implied.discount_errors, 0.0),
        np.where(is_implied, AMERICAN_PAIRS, stated.sources),
    )
    is_given = np.isin(found.forward.sources, [COLUMN, PARAMETERS])
    errors = np.maximum(found.forward.errors, np.where(is_given, 0.0, implied.forward_errors))
    return replace(
        found,
        forward=found.forward._replace(errors=errors),
        discount=discount,
        implied_spot=implied.model.spot,
        inferred_dividends=~np.isin(found.curves.dividend_times, carry.dividend_times),
        ex_time_error=implied.ex_time_error,
    )


def _premiums_at_the_money(rows: Rows, premium: Floats, forwards: Floats) -> Floats:
    """The larger of each expiry's premiums at the strike nearest its forward, as a share of that."""
    shares = np.zeros(len(forwards))
    for expiry in np.unique(rows.expiry[rows.alive]):
        i = np.flatnonzero(rows.alive & (rows.expiry == expiry))
        distance = np.abs(rows.strike[i] - forwards[expiry])
        shares[expiry] = premium[i[distance == distance.min()]].max() / forwards[expiry]
    return shares


def _is_at_exercise_value(rows: Rows, spot: float) -> Bools:
    """Such a quote says nothing of the vol or the forward."""
    exercise_value = rows.side * (spot - rows.strike)
    bid_or_price = np.fmin(rows.bid, rows.price)
    return (exercise_value > 0) & (bid_or_price <= exercise_value + _AT_EXERCISE_VALUE * spot)


def _has_settled(changes: list[float]) -> bool:
    if changes[-1] < _SETTLED:
        return True
    return len(changes) > _ROUNDS_BEFORE_STALLING and changes[-1] > _STALLED * changes[-2]


def _european_smile(rows: Rows, premium: Floats, exercised: Bools, curves: Curves) -> tuple[Targets, Ints]:
    """The targets that these premiums would give, without their outliers, and the row behind each."""
    european = _without_premium(rows, premium)
    european.drop(exercised, "no time value")
    smile, sources = select_targets(european, curves)
    sound = ~find_outliers(smile)
    return smile.take(sound), sources[sound]


def _without_premium(rows: Rows, premium: Floats) -> Rows:
    european = rows.copy()
    european.bid = np.maximum(rows.bid - premium, 0.0)
    european.ask = rows.ask - premium
    european.price = np.where(np.isnan(rows.ask), rows.price - premium, (european.bid + european.ask) / 2)
    return european


def _premiums(
    rows: Rows, to_convert: Bools, underlying: Underlying, smile: Targets, is_rough: bool
) -> Floats:
    """Each row's premium at its strike's vol: priced at some strikes, and interpolated between them."""
    smile = _without_zero_bids(smile)
    skews = smile_skews(smile.maturity, smile.log_moneyness, smile.std)
    forwards = underlying.forward(smile.maturity)
    series = []
    priced = []
    for span in by_expiry(smile.maturity):
        first = span.start
        quoted = smile.take(span)
        in_expiry = np.flatnonzero(to_convert & (rows.maturity == smile.maturity[first]))
        for side in (1, -1):
            i = in_expiry[rows.side[in_expiry] == side]
            if len(i):
                series.append(i)
                priced.append(_options_to_price(side, rows.strike[i], quoted, forwards[first], skews[first]))

    premium = np.zeros(len(to_convert))
    if priced:
        every_option = Options(*map(np.concatenate, zip(*priced, strict=True)))
        ends = np.cumsum([len(options.strike) for options in priced])
        n_steps = _ROUGH_STEPS if is_rough else FINE_STEPS
        found = np.split(exercise_premiums(underlying, every_option, n_steps), ends[:-1])
        floors = _PREMIUM_FLOOR * underlying.forward([options.maturity[0] for options in priced])
        for i, options, premiums, floor in zip(series, priced, found, floors, strict=True):
            premium[i] = _interpolated(options.strike, premiums, rows.strike[i], floor, is_rough)
    most = _MAX_PREMIUM_SHARE * np.fmax(rows.ask, rows.price)
    return np.where(to_convert, np.minimum(premium, most), 0.0)


def _without_zero_bids(smile: Targets) -> Targets:
    """An expiry that has no other quotes keeps them."""
    has_bid = smile.lower > 0
    return smile.take(has_bid | ~np.isin(smile.maturity, smile.maturity[has_bid]))


def _options_to_price(side: int, strikes: Floats, smile: Targets, forward: float, skew: float) -> Options:
    """Some of the strikes of one expiry and side."""
    atm_std = float(np.interp(0.0, smile.log_moneyness, smile.std))
    k = _nodes(np.log(strikes / forward), atm_std, _PRICED_STRIKES)
    return Options(
        maturity=np.full(len(k), smile.maturity[0]),
        strike=forward * np.exp(k),
        side=np.full(len(k), side),
        std=np.interp(k, smile.log_moneyness, smile.std),
        skew=np.full(len(k), skew),
    )


def _interpolated(
    priced_strikes: Floats, premiums: Floats, strikes: Floats, floor: float, is_rough: bool
) -> Floats:
    if len(premiums) == 1 or not premiums.any():
        return np.full(len(strikes), premiums[0])
    # The logarithm follows the premium's fall through many decades out of the money.
    known = np.log(premiums + floor)
    if is_rough:
        log_premiums = np.interp(strikes, priced_strikes, known)
    else:
        log_premiums = PchipInterpolator(priced_strikes, known)(strikes)
    return np.maximum(np.exp(log_premiums) - floor, 0.0)


def _nodes(log_moneyness: Floats, std: float, count: int) -> Floats:
    """Every strike if there are few, and otherwise a selection that is densest at the money."""
    k = np.unique(log_moneyness)
    if len(k) <= count:
        return k
    stretched = np.arcsinh(k / std)
    wanted = np.linspace(stretched[0], stretched[-1], count)
    nearest = np.abs(stretched - wanted[:, None]).argmin(axis=1)
    return k[np.unique(nearest)]
