"""The curves after a shift. A dividend's cash stays, and its other part keeps its share of the spot."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market.curves import Curves, growth
from mmotvol.pricing.risk.shifts.shift import Shift

YIELD_SPAN = 0.25
"""The years after the first pillar over which the yield is read. Less, and the forwards' noise would show."""


def shifted_curves(curves: Curves, shift: Shift) -> Curves:
    """The date rolls first, then the rates move, and the spot last."""
    if shift.curves is not None:
        curves = shift.curves
    elif shift.elapsed:
        curves = _rolled(curves, shift.elapsed)
    if shift.rate:
        curves = _with_rate_added(curves, shift.rate)
    if shift.spot:
        curves = _regrown(curves, (1 + shift.spot) * curves.spot, functools.partial(growth, curves))
    return curves


def implied_spot(curves: Curves) -> float:
    """The spot at which the options were quoted: the first forward, less the carry up to it."""
    if curves.is_future:
        return curves.spot
    first = curves.times[0]
    return float(_prepaid(curves, first) * math.exp(_early_yield(curves) * first))


def _regrown(
    curves: Curves, spot: float, growth_to: Callable[[Floats], Floats], elapsed: float = 0.0
) -> Curves:
    """The curves ``elapsed`` years on, with the forwards that grow from a spot and pay the same dividends."""
    times = curves.times[curves.times > elapsed + SAME_TIME]
    if not len(times):
        times = curves.times[-1:] + elapsed
    is_due = curves.dividend_times > elapsed + SAME_TIME
    ex_times = curves.dividend_times[is_due]
    cash = curves.dividend_cash[is_due]
    left = spot - np.append(0.0, np.cumsum(cash / growth_to(ex_times)))
    if left[-1] <= 0:
        raise ValueError(
            f"The shift leaves a spot of {spot:.6g}, but the cash dividends to come are worth "
            f"{spot - left[-1]:.6g}. Use a smaller one."
        )
    rises = (growth_to(ex_times) * left[1:] + cash) / (curves.forward(ex_times) + cash)
    return Curves(
        spot=spot,
        times=times - elapsed,
        forwards=growth_to(times) * left[ex_times.searchsorted(times, side="right")],
        discounts=curves.discount(times) / curves.discount(elapsed),
        dividend_times=ex_times - elapsed,
        dividend_amounts=cash + rises * (curves.dividend_amounts[is_due] - cash),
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
    spot = float(curves.spot - curves.dividend_amounts[is_paid].sum())
    if spot <= 0:
        raise ValueError("The dividends that fall due exceed the spot. Roll by fewer days.")
    carry_of_wait = math.exp(-_early_yield(curves) * elapsed) / curves.discount(elapsed)
    # The growth holds the dividends that are not cash, which the spot has now paid.
    divisor = carry_of_wait * spot / (curves.spot - curves.dividend_cash[is_paid].sum())
    return _regrown(curves, spot, lambda t: growth(curves, t) / divisor, elapsed)


def _with_rate_added(curves: Curves, rate: float) -> Curves:
    """The yield stays, and so does a future."""
    if not curves.is_future:
        curves = _regrown(curves, curves.spot, functools.partial(_growth_at_higher_rate, curves, rate))
    return dataclasses.replace(curves, discounts=curves.discounts * np.exp(-rate * curves.times))


def _growth_at_higher_rate(curves: Curves, rate: float, t: Floats) -> Floats:
    return growth(curves, t) * np.exp(rate * t)


def _early_yield(curves: Curves) -> float:
    """The continuous yield at the start of the curves, besides the dividends.

    A spot that was given can lag the options. That gap lies between the spot and the first forward, where it
    would pass for a yield, so the yield is read from the pillars alone if there are two.
    """
    begin = curves.times[0] if len(curves.times) > 1 else 0.0
    later = curves.times[curves.times > begin]
    end = later[min(later.searchsorted(begin + YIELD_SPAN), len(later) - 1)]
    return math.log(_prepaid(curves, begin) / _prepaid(curves, end)) / (end - begin)


def _prepaid(curves: Curves, t: float) -> float:
    """Today's value of the share at ``t``, with its dividends reinvested."""
    is_paid = curves.dividend_times <= t
    drops = 1 + curves.dividend_amounts[is_paid] / curves.forward(curves.dividend_times[is_paid])
    return float(curves.forward(t) * drops.prod() * curves.discount(t))
