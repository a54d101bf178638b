"""The curves after a shift."""

import dataclasses
import math

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market.curves import Curves
from mmotvol.shifts.shift import Shift

YIELD_SPAN = 0.25
"""The years after the first pillar over which the yield is read. Less, and the forwards' noise would show."""


def shifted_curves(curves: Curves, shift: Shift) -> Curves:
    """The date rolls first. Cash dividends then move in proportion to the spot, as they do on each path."""
    if shift.curves is not None:
        curves = shift.curves
    elif shift.elapsed:
        curves = _rolled(curves, shift.elapsed)
    if shift.rate:
        curves = _with_rate_added(curves, shift.rate)
    return scaled(curves, 1 + shift.spot)


def scaled(curves: Curves, factor: float) -> Curves:
    """With the spot, the forwards and the dividends all multiplied."""
    return dataclasses.replace(
        curves,
        spot=factor * curves.spot,
        forwards=factor * curves.forwards,
        dividend_amounts=factor * curves.dividend_amounts,
    )


def implied_spot(curves: Curves) -> float:
    """The spot at which the options were quoted: the first forward, less the carry up to it."""
    first = curves.times[0]
    return float(_prepaid(curves, first) * math.exp(_early_yield(curves) * first))


def _rolled(curves: Curves, elapsed: float) -> Curves:
    """The spot stays, but for the dividends that it pays, and the forwards lose the carry of the wait."""
    is_paid = curves.dividend_times <= elapsed + SAME_TIME
    spot = curves.spot - curves.dividend_amounts[is_paid].sum()
    if spot <= 0:
        raise ValueError("The dividends that fall due exceed the spot. Roll by fewer days.")
    times = curves.times[curves.times > elapsed + SAME_TIME]
    if not len(times):
        times = curves.times[-1:] + elapsed
    discount = curves.discount(elapsed)
    growth = math.exp(-_early_yield(curves) * elapsed) / discount
    return Curves(
        spot=float(spot),
        times=times - elapsed,
        forwards=curves.forward(times) / growth,
        discounts=curves.discount(times) / discount,
        dividend_times=curves.dividend_times[~is_paid] - elapsed,
        dividend_amounts=curves.dividend_amounts[~is_paid],
    )


def _early_yield(curves: Curves) -> float:
    """The continuous yield at the start of the curves, besides the cash dividends.

    A file's spot can lag its options. That gap lies between the spot and the first forward, where it would
    pass for a yield, so the yield is read from the pillars alone if there are two.
    """
    begin = curves.times[0] if len(curves.times) > 1 else 0.0
    later = curves.times[curves.times > begin]
    end = later[min(later.searchsorted(begin + YIELD_SPAN), len(later) - 1)]
    return math.log(_prepaid(curves, begin) / _prepaid(curves, end)) / (end - begin)


def _growth_to(curves: Curves, t: Floats) -> Floats:
    """The forward over the spot, had no cash dividend been paid."""
    drops = 1 + curves.dividend_amounts / curves.forward(curves.dividend_times)
    undone = np.append(1.0, np.cumprod(drops))[curves.dividend_times.searchsorted(t, side="right")]
    return curves.forward(t) * undone / curves.spot


def _prepaid(curves: Curves, t: float) -> float:
    """Today's value of the share at ``t``, with its cash dividends reinvested."""
    return float(curves.spot * _growth_to(curves, np.asarray(t)) * curves.discount(t))


def _with_rate_added(curves: Curves, rate: float) -> Curves:
    """The yield and the dividends stay. Each dividend is then worth less today, which lifts the forwards."""
    ex_times = curves.dividend_times
    worth_less = curves.dividend_amounts / _growth_to(curves, ex_times) * -np.expm1(-rate * ex_times)
    lift = np.append(0.0, np.cumsum(worth_less))[ex_times.searchsorted(curves.times, side="right")]
    growth = np.exp(rate * curves.times)
    forwards = growth * (curves.forwards + lift * _growth_to(curves, curves.times))
    return dataclasses.replace(curves, forwards=forwards, discounts=curves.discounts / growth)
