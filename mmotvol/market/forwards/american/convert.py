"""Turn American quotes into European ones.

The early-exercise premium depends on the carry and the smile. What the user leaves open of the carry is
implied first. A tree then gives a first guess of the premiums, which a fit replaces by its own model's.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats
from mmotvol.market.cleaning.outliers import find_outliers
from mmotvol.market.curves import Curves
from mmotvol.market.forwards.american.ex_dates import dated_dividends, paid_at_closes
from mmotvol.market.forwards.american.inference import ImpliedCarry, imply_carry
from mmotvol.market.forwards.american.ladders import Ladders, choose_ladders, is_american_price
from mmotvol.market.forwards.american.premium import Options, Underlying, exercise_premiums
from mmotvol.market.forwards.american.sample import sample_pairs
from mmotvol.market.forwards.american.skew import smile_skews
from mmotvol.market.forwards.build import (
    AMERICAN_PAIRS,
    COLUMN,
    PARAMETERS,
    CurveFit,
    build_curves,
    fill_gaps,
    from_source,
    is_lag,
    stated_discounts,
    stated_forwards,
)
from mmotvol.market.forwards.carry import Carry, ZeroCurve
from mmotvol.market.forwards.dividends import with_recurring_dividend
from mmotvol.market.forwards.parity import find_pairs
from mmotvol.market.quotes.rows import Rows
from mmotvol.market.quotes.targets import Targets, select_targets

# The counts and shares here are judgements; each note says what it trades off.
_TREE_ROUNDS = 2
"""The first round reads its vols off the American prices and errs by some percent. The second corrects
that."""
_TREE_STEPS = 100
"""With these steps a premium is right to a cent on 100, less than the tree's model differs from the fit's."""

_AT_EXERCISE_VALUE = 1e-6
"""A bid within this share of the spot is at its exercise value: above rounding, and below a tick."""
_PREMIUM_SLACK = 0.03
"""In parity, a half-spread is widened by this share of the premium, which the smile's shape can move."""
_PREMIUM_BIAS = 0.05
"""The share by which an expiry's premiums may all be off together, which no scatter of its pairs shows."""


@dataclass(frozen=True)
class AmericanQuotes:
    """The ``rows`` as quoted, the ``carry`` that was given, and the carry ``implied`` by their pairs.

    ``tree_premium`` is the first guess of each row's premium.
    """

    rows: Rows
    carry: Carry
    implied: ImpliedCarry | None
    ladders: Ladders
    tree_premium: Floats

    def european(self, premium: Floats) -> tuple[Rows, CurveFit]:
        """The rows with these premiums taken off, and their curves."""
        rows = self.rows
        european = without_premium(rows, premium)
        pairs = find_pairs(european, slack=_PREMIUM_SLACK * premium)
        found = build_curves(european, _completed(self.carry, self.implied, rows.times), pairs)
        european.uninformative = is_at_exercise_value(rows, found.curves)
        if self.implied is None:
            return european, found
        errors = _PREMIUM_BIAS * premium
        if not self.carry.knows_payout:
            # The payout was fitted to the tree's calls, and has taken up their error.
            errors = np.maximum(errors, np.abs(premium - self.tree_premium) * (rows.side > 0))
        from_premiums = _premiums_at_the_money(rows, errors, found.forward.values)
        implied = replace(self.implied, forward_errors=np.maximum(self.implied.forward_errors, from_premiums))
        found = _with_errors_of(implied, found, rows, self.carry)
        if len(found.inferred_times):
            found = replace(found, curves=with_recurring_dividend(found.curves, rows.times[-1]))
        return european, found


def first_guess(rows: Rows, carry: Carry) -> AmericanQuotes:
    """The quotes with their carry, and the tree's premiums."""
    implied = _implied_carry(rows, carry)
    if implied is None or carry.on_future:
        curves = build_curves(rows, _completed(carry, implied, rows.times), find_pairs(rows)).curves
        underlying: Underlying = curves
    else:
        underlying = implied.model
        curves = Curves(
            underlying.spot, rows.times, underlying.forward(rows.times), underlying.discount(rows.times)
        )
    premium: Floats = np.zeros(len(rows.index))
    for _ in range(_TREE_ROUNDS):
        smile = _european_smile(rows, premium, curves)
        ladders = choose_ladders(rows, curves.forward(rows.times), _money_stds(smile, rows.times))
        premium = ladders.premiums(functools.partial(_tree_premiums, underlying, carry.on_future, smile))
    return AmericanQuotes(rows, carry, implied, ladders, premium)


def _implied_carry(rows: Rows, carry: Carry) -> ImpliedCarry | None:
    """The carry that the pairs imply; None if nothing is left open or there are no pairs.

    A column of forwards leaves open when the dividends are paid, which early exercise depends on.
    """
    discount = stated_discounts(rows, carry)
    has_discount = np.isfinite(discount.values)
    has_forward = np.isfinite(stated_forwards(rows, carry, discount).values)
    if has_discount.all() and has_forward.all() and carry.knows_payout:
        return None
    if (sample := sample_pairs(rows, carry.on_future)) is None:
        return None
    if (discount.sources == COLUMN).any():
        carry = replace(carry, rate=_zero_curve(rows.times[has_discount], discount.values[has_discount]))
    return imply_carry(sample, paid_at_closes(carry, rows.times), rows.times)


def _zero_curve(times: Floats, discounts: Floats) -> ZeroCurve:
    return ZeroCurve(times, -np.log(discounts) / times)


def _completed(carry: Carry, implied: ImpliedCarry | None, times: Floats) -> Carry:
    """``carry`` with the implied spot, rate and dividends. Each forward is still left to its own pairs."""
    if implied is None:
        return carry
    model = implied.model
    lags = carry.spot is None or (
        not carry.spot_is_firm and is_lag(carry.spot, model.spot, implied.spot_error)
    )
    ex_times, amounts = dated_dividends(carry, model, times)
    adds_dividends = len(ex_times) > len(carry.dividend_times)
    return replace(
        carry,
        spot=model.spot if lags else carry.spot,
        spot_is_firm=not carry.knows_growth and not carry.on_future,
        rate=carry.rate or _zero_curve(times, model.discount(times)),
        dividend_times=ex_times,
        dividend_amounts=amounts,
        knows_payout=carry.on_future or (carry.knows_growth and not adds_dividends),
    )


def _with_errors_of(implied: ImpliedCarry, found: CurveFit, rows: Rows, carry: Carry) -> CurveFit:
    """``found`` with the errors of the implied carry, which parity on European prices took as exact."""
    from_pairs = from_source(AMERICAN_PAIRS, found.discount.values, implied.discount_errors)
    is_given = np.isin(found.forward.sources, [COLUMN, PARAMETERS])
    errors = np.maximum(found.forward.errors, np.where(is_given, 0.0, implied.forward_errors))
    return replace(
        found,
        forward=found.forward._replace(errors=errors),
        discount=fill_gaps(stated_discounts(rows, carry), from_pairs),
        implied_spot=implied.model.spot,
        inferred_times=np.setdiff1d(found.curves.dividend_times, carry.dividend_times),
        ex_time_error=implied.ex_time_error,
    )


def _premiums_at_the_money(rows: Rows, premium: Floats, forwards: Floats) -> Floats:
    """For each expiry, the larger ``premium`` at the strike nearest the forward, over the forward."""
    shares = np.zeros(len(forwards))
    for expiry in rows.expiries_in_use:
        i = np.flatnonzero(rows.alive & (rows.expiry == expiry))
        distance = np.abs(rows.strike[i] - forwards[expiry])
        shares[expiry] = premium[i[distance == distance.min()]].max() / forwards[expiry]
    return shares


def is_at_exercise_value(rows: Rows, curves: Curves) -> Bools:
    """Which American quotes are bid at their exercise value, and so say nothing of vol or forward."""
    underlying = curves.forward(rows.times)[rows.expiry] if curves.is_future else curves.spot
    exercise_value = rows.side * (underlying - rows.strike)
    bid_or_price = np.fmin(rows.bid, rows.price)
    is_at_it = (exercise_value > 0) & (bid_or_price <= exercise_value + _AT_EXERCISE_VALUE * underlying)
    return is_american_price(rows) & is_at_it


def without_premium(rows: Rows, premium: Floats) -> Rows:
    european = rows.copy()
    european.bid = np.maximum(rows.bid - premium, 0.0)
    european.ask = rows.ask - premium
    european.price = np.where(np.isnan(rows.ask), rows.price - premium, (european.bid + european.ask) / 2)
    return european


def _european_smile(rows: Rows, premium: Floats, curves: Curves) -> Targets:
    """The targets under these premiums, without outliers. Quotes without a mid stay only if none has one."""
    european = without_premium(rows, premium)
    european.drop(is_at_exercise_value(rows, curves), "no time value")
    smile, _ = select_targets(european, curves)
    smile = smile.take(~find_outliers(smile))
    return smile.take(smile.has_mid | ~np.isin(smile.maturity, smile.maturity[smile.has_mid]))


def _money_stds(smile: Targets, times: Floats) -> Floats:
    """The at-the-money stds at ``times``, with the vol interpolated between the smile's expiries."""
    expiries = [smile.take(span) for span in by_expiry(smile.maturity)]
    vols = [np.interp(0.0, each.log_moneyness, each.std / np.sqrt(each.maturity)) for each in expiries]
    return np.interp(times, np.unique(smile.maturity), vols) * np.sqrt(times)


def _tree_premiums(
    underlying: Underlying, on_future: bool, smile: Targets, maturity: Floats, strike: Floats, is_call: Bools
) -> Floats:
    """Premiums at each strike's own vol. An expiry without a smile takes the next one's, or the last."""
    forward = underlying.forward(maturity)
    k = np.log(strike / forward)
    smile_skew = smile_skews(smile.maturity, smile.log_moneyness, smile.std)
    smile_vols = smile.std / np.sqrt(smile.maturity)
    smile_spans = by_expiry(smile.maturity)
    earlier_expiries = np.unique(smile.maturity)[:-1]
    vols, skews = np.empty((2, len(k)))
    for span in by_expiry(maturity):
        quoted = smile_spans[earlier_expiries.searchsorted(maturity[span.start])]
        vols[span] = np.interp(k[span], smile.log_moneyness[quoted], smile_vols[quoted])
        skews[span] = smile_skew[quoted.start]
    options = Options(maturity, strike, np.where(is_call, 1.0, -1.0), vols * np.sqrt(maturity), skews)
    if not on_future:
        return exercise_premiums(underlying, options, _TREE_STEPS)
    times = np.unique(maturity)
    unit_future = Curves(1.0, times, np.ones(len(times)), underlying.discount(times))
    return forward * exercise_premiums(unit_future, options._replace(strike=strike / forward), _TREE_STEPS)
