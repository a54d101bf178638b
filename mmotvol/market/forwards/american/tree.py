"""The compiled trinomial tree, which rolls back as many options of one maturity as a SIMD vector holds.

In today's money, exercise on a date pays side * (risky * M + unpaid - strike * discount), for a martingale M
that starts at 1. The nodes are evenly spaced in log M, in units of the option's total standard deviation.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, helper, inlined
from mmotvol._native.simd import LANES, clipped, exponential, larger, load, splat, store
from mmotvol.market.dates.years import SECOND

_WIDTH = 4.5
"""The tree's half-width in standard deviations. Under 1e-5 of the paths end beyond it."""
_MIN_STD = 1e-4
"""A floor below almost any real quote's std, so that a bad quote cannot collapse the nodes."""
_MAX_STD = 5.0
"""A cap above almost any real quote's std, so that a bad quote cannot overflow the nodes."""
_NODE_VARIANCE = 3
"""The squared spacing of the nodes over a step's variance. A step then has a normal law's fourth moment."""
_MAX_VOL_RATIO = 1.7
"""The cap on local vol / the option's implied vol. Beyond √3, a probability would be negative."""
_MIN_VOL_RATIO = 0.3
"""The floor on that ratio. A smile flattens in its cheap wing, and a lower vol would need closer nodes."""


class _Dates(NamedTuple):
    """For each date of exercise: the share of the life that has ``elapsed``, and the terms of the payoff."""

    elapsed: Floats
    risky: Floats
    unpaid: Floats
    discounts: Floats


class _Nodes(NamedTuple):
    """Arrays (nodes * LANES), with a lane for each option, and then arrays (LANES) of the options' own terms.

    ``up_rate`` is a node's chance of a move up over the whole life. One down is ``ratio`` times as likely.
    """

    level: Floats
    up_rate: Floats
    american: Floats
    european: Floats
    ratio: Floats
    inverse_ratio: Floats
    side: Floats
    strike: Floats
    log_strike: Floats
    log_spacing: Floats
    skew: Floats


def tree_scratch(n_steps: int, n_dividends: int) -> tuple[Floats, Floats]:
    """Work arrays for ``_Dates`` and ``_Nodes``. A loop that made its own would pay for reference counts."""
    centre = int(_WIDTH / math.sqrt(_NODE_VARIANCE / n_steps)) + 1
    by_date = np.empty((len(_Dates._fields), n_steps + 2 * n_dividends + 1))
    return by_date, np.empty((len(_Nodes._fields), (2 * centre + 1) * LANES))


@compiled(
    "vector matrix matrix matrix matrix int ints vector vector vector vector vector matrix! matrix! vector!"
)
def roll_back(
    sample_times: Floats,
    sample_discounts: Floats,
    with_dividends: Floats,
    ex_times: Floats,
    paid: Floats,
    n_steps: int,
    curve_rows: Ints,
    maturities: Floats,
    strikes: Floats,
    sides: Floats,
    stds: Floats,
    skews: Floats,
    by_date: Floats,
    by_node: Floats,
    premiums: Floats,
) -> None:
    """Price each option with and without early exercise on one tree, so that most of its error cancels.

    The four matrices have a row for each set of curves, and ``curve_rows`` says which an option is under.
    """
    spacing = math.sqrt(_NODE_VARIANCE / n_steps)
    centre = by_node.shape[1] // LANES // 2
    dates = _Dates(by_date[0], by_date[1], by_date[2], by_date[3])
    nodes = _Nodes(
        by_node[0], by_node[1], by_node[2], by_node[3], by_node[4], by_node[5], by_node[6], by_node[7],
        by_node[8], by_node[9], by_node[10],
    )  # fmt: skip
    last = 0
    begin = 0
    while begin < len(strikes):
        maturity = maturities[begin]
        row = curve_rows[begin]
        if begin == 0 or maturity != maturities[begin - 1] or row != curve_rows[begin - 1]:
            last = _fill_dates(
                maturity,
                n_steps,
                sample_times,
                sample_discounts[row],
                with_dividends[row],
                ex_times[row],
                paid[row],
                dates,
            )
        end = begin + 1
        while (
            end < min(begin + LANES, len(strikes)) and maturities[end] == maturity and curve_rows[end] == row
        ):
            end += 1
        for lane in range(LANES):
            i = min(begin + lane, end - 1)  # Spare lanes repeat the last option.
            nodes.side[lane] = sides[i]
            nodes.strike[lane] = strikes[i]
            nodes.log_spacing[lane] = min(max(stds[i], _MIN_STD), _MAX_STD) * spacing
            nodes.skew[lane] = skews[i]
            nodes.log_strike[lane] = math.log(strikes[i] * dates.discounts[last] / dates.risky[last])
        _fill_nodes(nodes, dates.risky[last], dates.discounts[last], spacing)
        for k in range(last - 1, -1, -1):
            if dates.elapsed[k] < 1:
                _step_back(nodes, dates, k, centre)
        for i in range(begin, end):
            today = centre * LANES + i - begin
            premiums[i] = max(nodes.american[today] - nodes.european[today], 0.0)
        begin = end


@helper
def _fill_dates(
    maturity: float,
    n_steps: int,
    sample_times: Floats,
    sample_discounts: Floats,
    with_dividends: Floats,
    ex_times: Floats,
    paid: Floats,
    dates: _Dates,
) -> int:
    """Write the dates, and return the index of the last.

    They are even steps, and the moments on both sides of each dividend up to the maturity.
    """
    n_dividends = 0
    while n_dividends < len(ex_times) and ex_times[n_dividends] <= maturity:
        n_dividends += 1
    step = 0
    side = 0  # Twice the dividends paid, and one more just before the next.
    sample = 0
    t = 0.0
    last = n_steps + 2 * n_dividends
    for k in range(last + 1):
        even = maturity * step / n_steps if step < n_steps else maturity
        at_dividend = 2 * maturity
        if side < 2 * n_dividends:
            at_dividend = ex_times[side // 2] - (0.0 if side % 2 else SECOND)
        if at_dividend <= even:
            t = max(t, at_dividend)
            side += 1
        else:
            t = even
            step += 1
        while sample < len(sample_times) - 2 and sample_times[sample + 1] < t:
            sample += 1
        share = (t - sample_times[sample]) / (sample_times[sample + 1] - sample_times[sample])
        whole = (1 - share) * with_dividends[sample] + share * with_dividends[sample + 1]
        dates.elapsed[k] = t / maturity if t < maturity else 1.0
        dates.risky[k] = whole - paid[n_dividends]
        dates.unpaid[k] = paid[n_dividends] - paid[side // 2]
        dates.discounts[k] = (1 - share) * sample_discounts[sample] + share * sample_discounts[sample + 1]
    return last


@inlined
def _fill_nodes(nodes: _Nodes, risky: float, discount: float, spacing: float) -> None:
    """The options' nodes, and their payoffs at maturity.

    An implied vol is about the local vol halfway to the strike, so the local vol is the option's own there,
    at twice its skew.
    """
    zero = splat(0.0)
    one = splat(1.0)
    half = splat(0.5)
    log_spacing = load(nodes.log_spacing, 0)
    ratio = exponential(log_spacing)
    store(nodes.ratio, 0, ratio)
    store(nodes.inverse_ratio, 0, one / ratio)
    lowest = splat(float(-(len(nodes.level) // LANES // 2))) * log_spacing
    local_skew = splat(2.0) * load(nodes.skew, 0)
    level = exponential(lowest)
    log_vol_ratio = local_skew * (lowest - half * load(nodes.log_strike, 0))
    rate_at_own_vol = one / (splat(spacing * spacing) * (one + ratio))
    strike_today = load(nodes.strike, 0) * splat(discount)
    for j in range(0, len(nodes.level), LANES):
        bounded = clipped(log_vol_ratio, splat(math.log(_MIN_VOL_RATIO)), splat(math.log(_MAX_VOL_RATIO)))
        exercise_value = load(nodes.side, 0) * (splat(risky) * level - strike_today)
        # The mean over the cell, so that the strike may lie anywhere in it.
        cell = splat(risky) * level * log_spacing
        in_the_money = clipped(exercise_value + half * cell, zero, cell)
        payoff = half * in_the_money * in_the_money / cell + larger(exercise_value - half * cell, zero)
        store(nodes.level, j, level)
        store(nodes.up_rate, j, exponential(bounded + bounded) * rate_at_own_vol)
        store(nodes.european, j, payoff)
        store(nodes.american, j, payoff)
        level = level * ratio
        log_vol_ratio = log_vol_ratio + local_skew * log_spacing


@inlined
def _step_back(nodes: _Nodes, dates: _Dates, k: int, centre: int) -> None:
    """From date k + 1 to date k, in place, on the nodes that k steps can reach."""
    ratio = load(nodes.ratio, 0)
    side = load(nodes.side, 0)
    length = splat(dates.elapsed[k + 1] - dates.elapsed[k])
    slope = side * splat(dates.risky[k])
    cash = side * (splat(dates.unpaid[k]) - load(nodes.strike, 0) * splat(dates.discounts[k]))
    reach = min(k, centre - 1)
    first = (centre - reach) * LANES
    last = (centre + reach) * LANES
    american_below = load(nodes.american, first - LANES)
    european_below = load(nodes.european, first - LANES)
    for j in range(first, last + 1, LANES):
        chance = length * load(nodes.up_rate, j)
        american = load(nodes.american, j)
        european = load(nodes.european, j)
        american_gain = load(nodes.american, j + LANES) - american + ratio * (american_below - american)
        european_gain = load(nodes.european, j + LANES) - european + ratio * (european_below - european)
        exercise_value = slope * load(nodes.level, j) + cash
        store(nodes.american, j, larger(american + chance * american_gain, exercise_value))
        store(nodes.european, j, european + chance * european_gain)
        american_below = american
        european_below = european
    if k >= centre:  # At the edges, the values are linear in the share.
        inverse_ratio = load(nodes.inverse_ratio, 0)
        _extend(nodes.american, first, -LANES, inverse_ratio)
        _extend(nodes.european, first, -LANES, inverse_ratio)
        _extend(nodes.american, last, LANES, ratio)
        _extend(nodes.european, last, LANES, ratio)


@inlined
def _extend(values: Floats, end: int, outwards: int, gap_ratio: Any) -> None:
    at_end = load(values, end)
    store(values, end + outwards, at_end + (at_end - load(values, end - outwards)) * gap_ratio)
