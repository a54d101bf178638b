"""The value of early exercise, on a trinomial tree whose local vol has the smile's skew.

The share is the present value of its cash dividends up to the expiry, plus a martingale rest, so any curves
will do. Leaving the skew out would put an equity's premiums off by a tenth, and its rate by half a point.
QuantLib's engines take a millisecond for an option with cash dividends, and read its global date; implying
the carry prices tens of thousands.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mmotvol._base.arrays import median
from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled
from mmotvol.market.dates import SECOND

_FINE_STEPS = 400
"""Extrapolated from these, a premium is right to about a tenth of a cent on 100, but at the very boundary."""
_REFINEMENT = 4
"""Between the two trees of an extrapolation. It halves the nodes' spacing, so they share their nodes."""
_WIDTH = 4.5
"""The tree's half-width in standard deviations. Under 1e-5 of the paths end beyond it."""
_MIN_STD = 1e-4
_MAX_STD = 5.0
"""Beyond almost any real quote, these keep a bad one from making the tree degenerate."""
_NODE_VARIANCE = 3
"""The squared spacing of the nodes over a step's variance. A step then has a normal law's fourth moment."""
_MAX_VOL_RATIO = 1.7
"""Of the local vol to the option's own. Beyond √3, a probability would be negative."""
_MIN_VOL_RATIO = 0.3
"""A smile levels off in its cheap wing, and nodes at a lower vol would be too far apart for their moves."""
_SKEW_REACH = 2.0
"""The skew is measured within these standard deviations of the money, where exercise is decided."""
_MAX_SKEW = 0.5
"""In the log vol per standard deviation: twice an equity index's, so only bad quotes reach it."""
_SKEW_POINTS = 9
"""Enough quotes for a median slope that a bad one cannot move. The cost is their square."""


class Underlying(Protocol):
    """What the tree needs of the curves."""

    @property
    def dividend_times(self) -> Floats: ...

    @property
    def dividend_amounts(self) -> Floats: ...

    def forward(self, t: ArrayLike) -> Any: ...

    def discount(self, t: ArrayLike) -> Any: ...


class Options(NamedTuple):
    """Calls (side 1) and puts (side -1), each with its total standard deviation and its ``smile_skew``."""

    maturity: Floats
    strike: Floats
    side: Floats
    std: Floats
    skew: Floats


def smile_skew(log_moneyness: Floats, stds: Floats) -> float:
    """The slope of the log vol in the rising ``log_moneyness`` of one expiry; 0 if too few quotes tell."""
    near = np.flatnonzero(np.abs(log_moneyness) <= _SKEW_REACH * stds)
    near = near[:: max(len(near) // _SKEW_POINTS, 1)]
    if len(near) < 3:
        return 0.0
    low, high = near[np.array(np.triu_indices(len(near), 1))]
    skew = median(np.log(stds[high] / stds[low]) / (log_moneyness[high] - log_moneyness[low]))
    steepest = _MAX_SKEW / median(stds[near])
    return float(np.clip(skew, -steepest, steepest))


def exercise_premiums(curves: Underlying, options: Options, n_steps: int = _FINE_STEPS) -> Floats:
    """American minus European prices. A tree's error goes as one over its steps, so two trees cancel it."""
    fine = tree_premiums(curves, options, n_steps)
    coarse = tree_premiums(curves, options, n_steps // _REFINEMENT)
    return np.maximum(fine + (fine - coarse) / (_REFINEMENT - 1), 0.0)


def tree_premiums(curves: Underlying, options: Options, n_steps: int) -> Floats:
    """The same from one tree."""
    maturity, strike, side, std, skew = options
    expiries, expiry = np.unique(maturity, return_inverse=True)
    times = _exercise_times(expiries, curves.dividend_times, n_steps)
    discounts = curves.discount(times)
    present_values = curves.dividend_amounts * curves.discount(curves.dividend_times)
    paid = np.append(0.0, np.cumsum(present_values))[np.searchsorted(curves.dividend_times, times, "right")]
    unpaid = paid[:, -1:] - paid
    premiums = np.empty(len(strike))
    _roll_back(
        times / expiries[:, None],
        discounts * curves.forward(times) - unpaid,
        unpaid,
        discounts,
        math.sqrt(_NODE_VARIANCE / n_steps),
        expiry,
        np.ascontiguousarray(strike, float),
        np.ascontiguousarray(side, float),
        np.clip(std, _MIN_STD, _MAX_STD),
        np.ascontiguousarray(skew, float),
        premiums,
    )
    return premiums


def _exercise_times(expiries: Floats, ex_times: Floats, n_steps: int) -> Floats:
    """A row for each expiry: even steps, and the moments on both sides of each dividend, in order.

    A dividend after the expiry repeats the expiry, so that the rows are of one length.
    """
    even = np.outer(expiries, np.linspace(0, 1, n_steps + 1))
    ex_times = ex_times[ex_times <= expiries[-1]]
    around_dividends = np.append(np.maximum(ex_times - SECOND, 0), ex_times)
    return np.sort(np.hstack([even, np.minimum.outer(expiries, around_dividends)]), axis=1)


@compiled("matrix matrix matrix matrix float ints vector vector vector vector vector!")
def _roll_back(
    elapsed: Floats,
    risky: Floats,
    unpaid: Floats,
    discounts: Floats,
    spacing: float,
    expiries: Ints,
    strikes: Floats,
    sides: Floats,
    stds: Floats,
    skews: Floats,
    premiums: Floats,
) -> None:
    """Price each option with and without early exercise on one tree, so that most of its error cancels.

    The matrices are of shape (expiries, times). In today's money, exercise at a time pays
    side * (risky * M + unpaid - strike * discount), for a martingale M that starts at 1. The nodes are
    ``spacing`` apart in log M, in units of the option's total standard deviation. An implied vol is
    about the local vol halfway to the strike, so the local vol is the option's own there, at twice its skew.
    """
    centre = int(_WIDTH / spacing) + 1
    n_nodes = 2 * centre + 1
    last = elapsed.shape[1] - 1
    level = np.empty(n_nodes)
    up_rate = np.empty(n_nodes)
    american = np.empty(n_nodes)
    european = np.empty(n_nodes)
    next_american = np.empty(n_nodes)
    next_european = np.empty(n_nodes)
    for i in range(len(strikes)):
        row = expiries[i]
        side = sides[i]
        log_spacing = stds[i] * spacing
        ratio = math.exp(log_spacing)
        level[0] = math.exp(-centre * log_spacing)
        for j in range(1, n_nodes):
            level[j] = level[j - 1] * ratio

        # A node's chance of a move up, over the whole life. One down is ``ratio`` times as likely.
        halfway = 0.5 * math.log(strikes[i] * discounts[row, last] / risky[row, last])
        vol_ratio = math.exp(2 * skews[i] * (-centre * log_spacing - halfway))
        steepening = math.exp(2 * skews[i] * log_spacing)
        for j in range(n_nodes):
            bounded = min(max(vol_ratio, _MIN_VOL_RATIO), _MAX_VOL_RATIO)
            up_rate[j] = (bounded / spacing) ** 2 / (1 + ratio)
            vol_ratio *= steepening

        for j in range(n_nodes):
            share = risky[row, last] * level[j]
            payoff = side * (share - strikes[i] * discounts[row, last])
            cell = share * log_spacing
            if abs(payoff) < cell / 2:  # The mean over the cell, so that the strike may lie anywhere in it.
                payoff = (payoff + cell / 2) ** 2 / (2 * cell)
            european[j] = max(payoff, 0.0)
            american[j] = european[j]

        for k in range(last - 1, -1, -1):
            if elapsed[row, k] == 1:
                continue
            length = elapsed[row, k + 1] - elapsed[row, k]
            slope = side * risky[row, k]
            cash = side * (unpaid[row, k] - strikes[i] * discounts[row, k])
            american, next_american = next_american, american
            european, next_european = next_european, european
            for j in range(n_nodes - 2):
                here = next_american[j + 1]
                gain = next_american[j + 2] - here + ratio * (next_american[j] - here)
                american[j + 1] = max(here + length * up_rate[j + 1] * gain, slope * level[j + 1] + cash)
            for j in range(n_nodes - 2):
                here = next_european[j + 1]
                gain = next_european[j + 2] - here + ratio * (next_european[j] - here)
                european[j + 1] = here + length * up_rate[j + 1] * gain
            # At the edges, the values are linear in the share.
            top = n_nodes - 1
            american[0] = american[1] + (american[1] - american[2]) / ratio
            european[0] = european[1] + (european[1] - european[2]) / ratio
            american[top] = american[top - 1] + (american[top - 1] - american[top - 2]) * ratio
            european[top] = european[top - 1] + (european[top - 1] - european[top - 2]) * ratio
        premiums[i] = max(american[centre] - european[centre], 0.0)
