"""The value of early exercise, on a trinomial tree whose local vol has the smile's skew.

The share is the present value of its cash dividends up to the expiry, plus a martingale, so the tree takes
any curves. Without the skew, an equity's premiums would be off by a tenth, and its implied rate by half a
point. QuantLib's engines take a millisecond for an option with cash dividends, and read its global date,
while implying the carry prices tens of thousands.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.threads import split_rows
from mmotvol.market.curves import Curves
from mmotvol.market.forwards.american.carry_model import CarryModel
from mmotvol.market.forwards.american.tree import roll_back, tree_scratch

_REFINEMENT = 4
"""The fine tree of an extrapolation has this many times the steps, and so half the spacing of nodes."""
_CURVE_SAMPLES = 65
"""Times at which the curves are read, besides the maturities. Lines between them are off by 3e-5 at 10% over
ten years, and usually by 1e-7."""
_NEVER = 1e9
"""An ex-time after any maturity, which pads the curves that have fewer dividends than others."""
_WORK_TO_SHARE = 100_000
"""The least options * steps ** 1.5 that pays for waking another thread: about 0.3 ms of work."""

Underlying = Curves | CarryModel
"""What the tree reads the forwards, the discounts and the cash dividends from."""


class Options(NamedTuple):
    """Calls (side 1) and puts (side -1), each with its total standard deviation and its smile's skew."""

    maturity: Floats
    strike: Floats
    side: Floats
    std: Floats
    skew: Floats


class SampledCurves(NamedTuple):
    """Several underlyings' curves at the same ``times``, with a row for each, as the tree reads them.

    ``with_dividends`` is today's value of the share at each time, with the cash that it pays until then.
    ``paid`` is that of the cash up to each of the ``ex_times``, after a first entry of 0.
    """

    times: Floats
    discounts: Floats
    forwards: Floats
    with_dividends: Floats
    ex_times: Floats
    paid: Floats


def exercise_premiums(curves: Underlying, options: Options, n_steps: int) -> Floats:
    """American minus European prices."""
    return extrapolated_premiums(sample_curves([curves], sample_times(options.maturity)), options, n_steps)


def extrapolated_premiums(curves: SampledCurves, options: Options, n_steps: int) -> Floats:
    """Premiums by Richardson extrapolation from two trees, since a tree's error goes as 1 / steps."""
    fine = tree_premiums(curves, options, n_steps)
    coarse = tree_premiums(curves, options, n_steps // _REFINEMENT)
    return np.maximum(fine + (fine - coarse) / (_REFINEMENT - 1), 0.0)


def sample_times(maturity: Floats) -> Floats:
    """Times from 0, with every maturity among them, between which the curves are as good as straight."""
    return np.union1d(maturity, np.linspace(0, maturity.max(), _CURVE_SAMPLES))


def sample_curves(underlyings: Sequence[Underlying], times: Floats) -> SampledCurves:
    """Their curves at the ``sample_times`` of the options that are to be priced."""
    most_dividends = max(len(curves.dividend_times) for curves in underlyings)
    discounts, forwards, paid_by_then = np.empty((3, len(underlyings), len(times)))
    ex_times = np.full((len(underlyings), most_dividends), _NEVER)
    paid = np.zeros((len(underlyings), most_dividends + 1))
    for row, curves in enumerate(underlyings):
        count = len(curves.dividend_times)
        all_discounts = curves.discount(np.concatenate([times, curves.dividend_times]))
        discounts[row] = all_discounts[: len(times)]
        forwards[row] = curves.forward(times)
        ex_times[row, :count] = curves.dividend_times
        paid[row, 1 : count + 1] = (curves.dividend_amounts * all_discounts[len(times) :]).cumsum()
        paid_by_then[row] = paid[row][curves.dividend_times.searchsorted(times, "right")]
    return SampledCurves(times, discounts, forwards, discounts * forwards + paid_by_then, ex_times, paid)


def tree_premiums(curves: SampledCurves, options: Options, n_steps: int, which: Ints | None = None) -> Floats:
    """Each option's premium on one tree, under the row ``which`` of the curves, by default the first.

    It is quickest if options of one maturity follow each other.
    """
    curve_rows = np.zeros(len(options.strike), int) if which is None else which
    terms = [np.ascontiguousarray(values, float) for values in options]
    premiums = np.empty(len(curve_rows))

    def price(rows: slice) -> None:
        roll_back(
            curves.times,
            curves.discounts,
            curves.with_dividends,
            curves.ex_times,
            curves.paid,
            n_steps,
            curve_rows[rows],
            *(values[rows] for values in terms),
            *tree_scratch(n_steps, n_dividends=curves.ex_times.shape[1]),
            premiums[rows],
        )

    split_rows(price, len(premiums), fewest=math.ceil(_WORK_TO_SHARE / n_steps**1.5))
    return premiums
