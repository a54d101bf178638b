"""What the quotes do not say of the dividends: how they go on, and how much of each is fixed in cash."""

from dataclasses import replace

import numpy as np

from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Floats
from mmotvol.market.cleaning.outliers import find_outliers
from mmotvol.market.curves import Curves
from mmotvol.market.quotes.rows import Rows
from mmotvol.market.quotes.targets import select_targets

QUARTER = 91 / 365
"""In years: the period of most dividends on shares with listed options."""
ANNUAL = 364 / 365
"""In years: the period of many European dividends, which keep their weekday."""
_PERIODS = np.array([1 / 12, QUARTER, 2 * QUARTER, ANNUAL])
_LARGEST_QUARTERLY = 0.025
"""A lone dividend above this share of the forward is taken as annual, as few shares yield over 10%."""
_LARGEST_REGULAR = 0.1
"""A dividend above this share of the forward is a special one, and does not recur."""
_LISTED_YEARS = 10.0
"""A recurring dividend has ex-dates for this long, the life of the longest notes, and then is a yield."""

_ALL_CASH_YEARS = 2.0
"""A dividend within this time is fixed in cash, since a board keeps it through most moves of the share."""
_NO_CASH_YEARS = 5.0
"""The cash part falls linearly to 0 by this time. Later dividends are proportional to the spot."""
_ESCROW_PER_STRIKE = 0.5
"""The escrow is at most this share of an expiry's lowest strike with a bid. A put struck at the escrow is
worthless, so a bid near there would need an unbounded vol."""


def with_recurring_dividend(curves: Curves, last_expiry: float) -> Curves:
    """Repeat the regular dividend after the last expiry, at a constant share of the forward."""
    is_quoted = curves.dividend_times <= last_expiry
    ex_times = curves.dividend_times[is_quoted]
    shares = curves.dividend_amounts[is_quoted] / (
        curves.forward(ex_times) + curves.dividend_amounts[is_quoted]
    )
    is_regular = shares < _LARGEST_REGULAR
    if not (is_quoted.all() and is_regular.any()):
        return curves
    ex_times = ex_times[is_regular]
    period = _period(ex_times, shares[is_regular], last_expiry)
    horizon = max(_LISTED_YEARS, curves.times[-1] + period)
    schedule = np.arange(ex_times[-1] % period, horizon, period)
    share = _regular_share(ex_times, shares[is_regular], schedule, period, last_expiry)
    if not share:
        return curves

    later = schedule[schedule > last_expiry]
    amounts = share * curves.forward(later) * (1 - share) ** np.arange(len(later))
    # Past its last pillar a curve keeps the carry of its second half, which here is the dividends' yield.
    times = np.r_[curves.times, horizon, 2 * horizon]
    n_paid = later.searchsorted(times, side="right") + np.maximum(times - horizon, 0.0) / period
    return replace(
        curves,
        times=times,
        forwards=curves.forward(times) * (1 - share) ** n_paid,
        discounts=curves.discount(times),
        dividend_times=np.append(curves.dividend_times, later),
        dividend_amounts=np.append(curves.dividend_amounts, amounts),
        dividend_cash=np.empty(0),
    )


def _period(ex_times: Floats, shares: Floats, last_expiry: float) -> float:
    """The usual period nearest to the spacing of ``ex_times``. A lone dividend is quarterly if it can be."""
    if len(ex_times) > 1:
        return float(_PERIODS[np.abs(np.log(_PERIODS / np.median(np.diff(ex_times)))).argmin()])
    fits_a_quarter = max(ex_times[0], last_expiry - ex_times[0]) < QUARTER
    return QUARTER if fits_a_quarter and shares[0] < _LARGEST_QUARTERLY else ANNUAL


def _regular_share(ex_times: Floats, shares: Floats, schedule: Floats, period: float, last: float) -> float:
    """The mean dividend over forward, among those due in the second half of the quoted range.

    The curves repeat that half's carry. A dividend that was due then but was not found is already in that
    carry, so it counts as 0 here.
    """
    due = schedule[(schedule > last / 2) & (schedule <= last)]
    if not len(due):
        return float(shares[-1])
    return float(shares[ex_times > due[0] - period / 2].sum() / len(due))


def with_cash(curves: Curves, rows: Rows) -> Curves:
    """Fix the near dividends in cash, the earliest first, as far as ``_ESCROW_PER_STRIKE`` allows."""
    if not len(curves.dividend_times):
        return curves
    blend = np.interp(curves.dividend_times, [_ALL_CASH_YEARS, _NO_CASH_YEARS], [1.0, 0.0])
    cash = blend * curves.dividend_amounts
    after = curves.forward(curves.dividend_times)
    expiries, lowest_moneyness = _lowest_bids(curves, rows)
    # At an expiry, 1 - escrow / forward is the product of after / (after + cash) over the later dividends.
    room = 1 / (1 - _ESCROW_PER_STRIKE * lowest_moneyness)
    for i in np.flatnonzero(cash):
        is_earlier = expiries < curves.dividend_times[i]
        most = after[i] * max(room[is_earlier].min(initial=np.inf) - 1, 0.0)
        cash[i] = min(cash[i], most)
        room[is_earlier] /= 1 + cash[i] / after[i]
    return replace(curves, dividend_cash=cash)


def _lowest_bids(curves: Curves, rows: Rows) -> tuple[Floats, Floats]:
    """The expiries, and min(K / F, 1) at each for the lowest strike K whose time value has a sound bid."""
    targets, _ = select_targets(rows.copy(), curves)
    bids = targets.take((targets.lower > 0) & ~find_outliers(targets))
    firsts = [expiry.start for expiry in by_expiry(bids.maturity)]
    return bids.maturity[firsts], np.exp(np.minimum(bids.log_moneyness[firsts], 0.0))
