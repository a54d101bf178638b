"""The curves after a shift. A dividend's cash stays, and its other part keeps its share of the spot."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market.curves import Curves, growth, with_pillars
from mmotvol.market.yields import dividends_until, early_yield, implied_spot, prepaid, product_until
from mmotvol.pricing.risk.shifts.shift import Shift


def shifted_curves(curves: Curves, shift: Shift) -> Curves:
    """The date rolls first, then the rates and the payouts move, and the spot last."""
    if shift.curves is not None:
        curves = shift.curves
    elif shift.elapsed:
        curves = _rolled(curves, shift.elapsed)
    if shift.rate:
        curves = _with_rate_added(curves, shift.rate)
    if shift.dividend and not curves.is_future:
        curves = _with_payouts_raised(curves, shift.dividend)
    if shift.spot:
        curves = _regrown(curves, (1 + shift.spot) * curves.spot, functools.partial(growth, curves))
    return curves


def with_discounts_of(curves: Curves, other: Curves) -> Curves:
    """The payouts stay, so the forwards follow."""
    return _with_discounts(with_pillars(curves, other.times), other.discount)


def _regrown(
    curves: Curves,
    spot: float,
    growth_to: Callable[[Floats], Floats],
    elapsed: float = 0.0,
    payout_factor: float = 1.0,
) -> Curves:
    """The curves ``elapsed`` years on, with forwards that grow from a spot and pay the dividends."""
    times = curves.times[curves.times > elapsed + SAME_TIME]
    if not len(times):
        times = curves.times[-1:] + elapsed
    is_due = curves.dividend_times > elapsed + SAME_TIME
    ex_times = curves.dividend_times[is_due]
    cash = payout_factor * curves.dividend_cash[is_due]
    shares = payout_factor * _shares_of_spot(curves)[is_due]
    left = spot - np.append(0.0, np.cumsum(cash / growth_to(ex_times)))
    if left[-1] <= 0:
        raise ValueError(
            f"The shift leaves a spot of {spot:.6g}, but the cash dividends to come are worth "
            f"{spot - left[-1]:.6g}. Use a smaller one."
        )
    before_cash = growth_to(ex_times) * left[1:] + cash
    return Curves(
        spot=spot,
        times=times - elapsed,
        forwards=growth_to(times) * left[ex_times.searchsorted(times, side="right")],
        discounts=curves.discount(times) / curves.discount(elapsed),
        dividend_times=ex_times - elapsed,
        dividend_amounts=cash + before_cash * shares / (1 - shares),
        dividend_cash=cash,
        is_future=curves.is_future,
    )


def _rolled(curves: Curves, elapsed: float) -> Curves:
    """The spot stays, but for the dividends that it pays, and the forwards lose the carry of the wait.

    Futures have none to lose.
    """
    if curves.is_future:
        return _regrown(curves, curves.spot, functools.partial(growth, curves), elapsed)
    is_paid = curves.dividend_times <= elapsed + SAME_TIME
    spot = curves.spot - dividends_until(curves, elapsed)
    if spot <= 0:
        raise ValueError("The dividends that fall due exceed the spot. Roll by fewer days.")
    carry_of_wait = math.exp(-early_yield(curves) * elapsed) / curves.discount(elapsed)
    # The growth holds the dividends that are not cash, which the spot has now paid.
    divisor = carry_of_wait * spot / (curves.spot - curves.dividend_cash[is_paid].sum())
    return _regrown(curves, spot, lambda t: growth(curves, t) / divisor, elapsed)


def _with_rate_added(curves: Curves, rate: float) -> Curves:
    return _with_discounts(curves, lambda t: curves.discount(t) * np.exp(-rate * t))


def _with_discounts(curves: Curves, discount: Callable[[Floats], Floats]) -> Curves:
    """The yield stays, and so does a future."""

    def growth_to(t: Floats) -> Floats:
        return growth(curves, t) * curves.discount(t) / discount(t)

    regrown = curves if curves.is_future else _regrown(curves, curves.spot, growth_to)
    return dataclasses.replace(regrown, discounts=discount(regrown.times))


def _with_payouts_raised(curves: Curves, rise: float) -> Curves:
    """The yield and both parts of each dividend rise by this share of themselves."""
    shares = _shares_of_spot(curves)
    if ((1 + rise) * shares >= 1).any():
        raise ValueError("The shift makes a dividend larger than the spot. Use a smaller one.")
    kept = (1 - (1 + rise) * shares) / (1 - shares)

    def growth_to(t: Floats) -> Floats:
        left_by_yield = prepaid(curves, t) / implied_spot(curves)
        return growth(curves, t) * left_by_yield**rise * product_until(curves, kept, t)

    return _regrown(curves, curves.spot, growth_to, payout_factor=1 + rise)


def _shares_of_spot(curves: Curves) -> Floats:
    """The part of each dividend that is not cash, over the spot just before it."""
    before = curves.forward(curves.dividend_times) + curves.dividend_amounts
    return (curves.dividend_amounts - curves.dividend_cash) / before
