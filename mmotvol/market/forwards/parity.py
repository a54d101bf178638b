"""Forwards and discounts from put-call parity: call - put = discount * (forward - strike)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmotvol._base.arrays import median, sorted_rows, weighted_median
from mmotvol._base.times import by_expiry
from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.market.limits import MAX_DISCOUNT
from mmotvol.market.quotes.rows import Rows

# The counts and multiples here are judgements. A *pair* is a call and a put at one strike and expiry.
_EXACT = 1e-11
"""The error, relative to the strike, of a price without a spread: near rounding, yet a finite weight."""
_ENOUGH_WITH_BIDS = 3
"""Pairs without bids have poor mids, and are left out if this many others remain: a line and a check."""
_STUB_BID = 0.05
"""A bid below this share of the ask counts as none."""
_TIGHTEST_VOTE = 3.0
"""A pair's vote is at most this multiple of the vote at the usual spread, so a locked quote cannot decide."""
_FULL_VOTE_STDS = 0.4
"""Pairs within this many stds of the money trade alike, and have a full vote on the forward."""
_VOTE_DECAY_STDS = 0.3
"""Further out, a vote falls by a factor of e in this many stds: one pair at the money outweighs five at 1."""
_MAX_VOTERS = 40
"""The most pairs in the repeated median, whose cost is their square and which is only a start."""
_MIN_NEAR_PAIRS = 7
"""At least this many pairs count as near the money: enough to outvote three stale ones."""
_PAIRS_PER_NEAR_PAIR = 4
"""One pair in this many counts as near the money, where the estimate of the forward starts."""
_REFITS = 3
"""Rounds of choosing the inliers and refitting. The start is robust already, so a few are enough."""
_MIN_DISCOUNT = 0.01
"""A flatter parity line comes from bad quotes: even 10% for 30 years leaves a discount of 0.05."""
_FAR_MONEYNESS = 0.1
"""At this |K / F - 1| the tightest pair has half its weight, since it passes on the discount's error."""

_STD_PER_MEDIAN = 1.5
"""The standard deviation of normal errors over their median size, 1.48, rounded."""
_INLIER_HALF_SPREADS = 1.5
"""An inlier misses by at most this many half-spreads. Its call's and its put's add up to at most √2."""
_INLIER_SCATTERS = 3
"""The usual three standard deviations, for pairs whose spreads understate their errors."""
_PRIOR_SQUARED_MISS = 0.5
"""Added to the squared misses, so that a few pairs that happen to fit exactly do not seem exact."""
_MAX_INDEPENDENT_PAIRS = 10
"""Neighbouring strikes share their errors, so more pairs than this make an estimate no more certain."""
_USUAL_SHADING = 0.3
"""A deep option's mid leans to one side, with a standard error of this share of its extra half-spread."""
_SLACK_WITHOUT_SPREAD = 2e-4
"""Prices without a spread may miss parity by this share of the forward, as they are rounded to a tick."""


@dataclass(frozen=True)
class Pairs:
    """One expiry's strikes that have both a call and a put, with call - put and the half-spread of each.

    ``money_price`` is about the price of an option at the money: the highest time value among them.
    """

    strike: Floats
    call_less_put: Floats
    call_half_spread: Floats
    put_half_spread: Floats
    money_price: float = math.inf

    @cached_property
    def half_spread(self) -> Floats:
        """The error of call - put, if the errors of the call and the put are independent."""
        return np.maximum(np.hypot(self.call_half_spread, self.put_half_spread), _EXACT * self.strike)

    @cached_property
    def room(self) -> Floats:
        """How far call - put can move before the call or the put must leave its spread."""
        return self.call_half_spread + self.put_half_spread

    def misses(self, forward: float, discount: float) -> Floats:
        """call - put - discount * (forward - strike)."""
        return self.call_less_put - discount * (forward - self.strike)


class ParityForward(NamedTuple):
    """A forward with its relative standard error, the range that its pairs allow, and how many agree."""

    value: float
    error: float
    lowest: float = 0.0
    highest: float = np.inf
    n_pairs: int = 0


class _Scatter(NamedTuple):
    """A fit's Σ (miss / scale)², its number of pairs, and its degrees of freedom."""

    squared_misses: float
    n_pairs: int
    n_degrees: int

    def error_factor(self, usual_squared_miss: float) -> float:
        """The true standard error, over its size if each pair had an independent error of one scale."""
        variance = (self.squared_misses + usual_squared_miss) / (self.n_degrees + 1)
        return math.sqrt(variance * max(1.0, self.n_pairs / _MAX_INDEPENDENT_PAIRS))


class ParityDiscount(NamedTuple):
    """The discount from parity's slope, and its relative standard error, infinite if the pairs do not tell.

    Dealers shade the options in the money alike, which tilts every expiry's line. ``shading`` is the usual
    size of that error. ``room`` is the most that the spreads can hide, with each mid a full half-spread off.
    """

    value: float
    error: float
    shading: float = 0.0
    room: float = 0.0


_NO_LINE = ParityDiscount(1.0, np.inf), _Scatter(0.0, 0, 0)


def find_pairs(rows: Rows, slack: Floats | float = 0.0) -> dict[int, Pairs]:
    """The pairs of each expiry that has some. ``slack`` widens each row's half-spread."""
    half_spread = rows.spread / 2 + slack
    return {
        expiry: Pairs(
            strike=rows.strike[puts],
            call_less_put=rows.price[calls] - rows.price[puts],
            call_half_spread=half_spread[calls],
            put_half_spread=half_spread[puts],
            money_price=float(np.minimum(rows.price[calls], rows.price[puts]).max()),
        )
        for expiry, (calls, puts) in rows_of_pairs(rows).items()
    }


def rows_of_pairs(rows: Rows) -> dict[int, Ints]:
    """By expiry, the rows (2, pairs) of the calls and their puts. Of duplicates, the tightest counts."""
    priced = np.flatnonzero(rows.alive & (rows.price > 0))
    puts, calls = paired_rows(priced, rows.expiry, rows.strike, rows.side, (rows.spread, rows.price))
    is_stub = rows.bid <= _STUB_BID * rows.ask
    paired = {}
    for span in by_expiry(rows.expiry[puts]):
        legs = np.array([calls[span], puts[span]])
        has_bids = ~is_stub[legs].any(axis=0)
        if has_bids.sum() >= _ENOUGH_WITH_BIDS:
            legs = legs[:, has_bids]
        paired[int(rows.expiry[puts[span.start]])] = legs
    return paired


def paired_rows(
    rows: Ints, expiry: Floats | Ints, strike: Floats, side: Floats, tie_breakers: Sequence[Floats]
) -> tuple[Ints, Ints]:
    """Among ``rows``, the puts and the calls that share a strike, in order of expiry and strike.

    Of an option that is listed twice, the row that is least by ``tie_breakers`` counts.
    """
    i = sorted_rows(rows, (expiry, strike, side), tie_breakers)
    is_new_option = np.diff([expiry[i], strike[i], side[i]], prepend=np.nan).any(axis=0)
    i = i[is_new_option]
    same_strike = (np.diff(expiry[i]) == 0) & (np.diff(strike[i]) == 0)
    return i[:-1][same_strike], i[1:][same_strike]


def fit_discounts(expiries: list[Pairs]) -> list[ParityDiscount]:
    """Each expiry's discount. Its error takes the scatter pooled over all expiries as one more pair."""
    lines = [_fit_line(pairs) for pairs in expiries]
    squared_misses = sum(scatter.squared_misses for _, scatter in lines) + _PRIOR_SQUARED_MISS
    usual_squared_miss = squared_misses / (sum(scatter.n_degrees for _, scatter in lines) + 1)
    return [
        discount._replace(error=discount.error * scatter.error_factor(usual_squared_miss))
        for discount, scatter in lines
    ]


def _fit_line(pairs: Pairs) -> tuple[ParityDiscount, _Scatter]:
    """The discount, with the error that it has if each pair is a scale off, and the pairs' true scatter."""
    if len(pairs.strike) < 2:
        return _NO_LINE
    strike = pairs.strike
    call_less_put = pairs.call_less_put
    half_spread = pairs.half_spread
    intercept, discount = _repeated_median_line(pairs)
    for _ in range(_REFITS):
        inlier, scale = _inliers(call_less_put - intercept + discount * strike, half_spread)
        if inlier.sum() < 2:
            return _NO_LINE
        weight = inlier / scale**2
        mean_strike = weight @ strike / weight.sum()
        mean_difference = weight @ call_less_put / weight.sum()
        sum_of_squares = weight @ (strike - mean_strike) ** 2
        discount = -(weight * (strike - mean_strike)) @ (call_less_put - mean_difference) / sum_of_squares
        intercept = weight @ (call_less_put + discount * strike) / weight.sum()
    if not _MIN_DISCOUNT < discount < MAX_DISCOUNT:
        return _NO_LINE
    scatter = _scatter(call_less_put - intercept + discount * strike, scale, inlier, n_fitted=2)
    levers = weight * np.abs(strike - mean_strike) / sum_of_squares / discount
    room = float(levers @ half_spread)
    shading = _USUAL_SHADING * float(levers @ (half_spread - half_spread.min()))
    return ParityDiscount(float(discount), 1 / sum_of_squares**0.5 / discount, shading, room), scatter


def fit_forward(pairs: Pairs, discount: float, discount_error: float = 0.0) -> ParityForward:
    """The forward at a discount that is known to within a relative standard error."""
    implied_forwards = pairs.strike + pairs.call_less_put / discount
    half_spread = pairs.half_spread / discount
    votes = _votes(pairs)
    forward = weighted_median(implied_forwards, votes)
    for _ in range(_REFITS):
        inlier, scale = _inliers(implied_forwards - forward, half_spread, votes)
        error_from_discount = np.min(scale) * (pairs.strike / forward - 1) / _FAR_MONEYNESS
        weight = inlier / (scale**2 + error_from_discount**2)
        forward = float(weight @ implied_forwards / weight.sum())
    if not forward > 0:
        return ParityForward(np.nan, np.inf)
    scatter = _scatter(implied_forwards - forward, scale, inlier, n_fitted=1)
    own_error = scatter.error_factor(_PRIOR_SQUARED_MISS) / weight.sum() ** 0.5
    lever = weight @ pairs.strike / weight.sum() - forward
    room = np.where(pairs.room > 0, pairs.room / discount, _INLIER_SCATTERS * scale)
    lowest, highest = _common_range(implied_forwards[inlier], room[inlier], forward)
    error = math.hypot(own_error, lever * discount_error) / forward
    return ParityForward(forward, error, lowest, highest, int(inlier.sum()))


def pairs_met(pairs: Pairs, forward: float, discount: float) -> Bools:
    """Which pairs can keep parity inside their spreads or, where they have none, their usual scatter."""
    miss = pairs.misses(forward, discount)
    if pairs.room.all():
        return np.abs(miss) <= pairs.room + _EXACT * forward
    scatter = _STD_PER_MEDIAN * median(np.abs(miss - median(miss)))
    without_spread = max(_INLIER_SCATTERS * scatter, _SLACK_WITHOUT_SPREAD * forward)
    return np.abs(miss) <= np.where(pairs.room > 0, pairs.room + _EXACT * forward, without_spread)


def money_half_spread(pairs: Pairs) -> float:
    """The median half-spread of the pairs near the money."""
    return median(pairs.half_spread[_near_the_money(pairs)])


def near_forward(pairs: Pairs) -> float:
    """A rough forward, from the pairs near the money and no discount."""
    return weighted_median(pairs.strike + pairs.call_less_put, _votes(pairs))


def _common_range(forwards: Floats, room: Floats, estimate: float) -> tuple[float, float]:
    """The forwards that every pair allows or, if there are none, every pair that allows the estimate."""
    lows = forwards - room
    highs = forwards + room
    if lows.max() <= highs.min():
        return lows.max(), highs.min()
    allows = (lows <= estimate) & (estimate <= highs)
    if not allows.any():
        return estimate, estimate
    return lows[allows].max(), highs[allows].min()


def _distance_from_the_money(pairs: Pairs) -> Floats:
    rough_forward = median(pairs.strike + pairs.call_less_put)
    return np.abs(pairs.strike - rough_forward)


def _near_the_money(pairs: Pairs) -> Bools:
    """The pairs that trade most, and so are least often stale."""
    count = max(_MIN_NEAR_PAIRS, len(pairs.call_less_put) // _PAIRS_PER_NEAR_PAIR)
    distance = _distance_from_the_money(pairs)
    return distance <= np.sort(distance)[:count][-1]


def _votes(pairs: Pairs) -> Floats:
    """Each pair's weight in the forward. Deep quotes go stale together, so their number must not decide."""
    distance = _distance_from_the_money(pairs)
    money_std = math.sqrt(2 * math.pi) * pairs.money_price
    closeness = np.exp(
        -np.maximum((distance - distance.min()) / money_std - _FULL_VOTE_STDS, 0.0) / _VOTE_DECAY_STDS
    )
    least_spread = money_half_spread(pairs) / _TIGHTEST_VOTE
    return _near_the_money(pairs) * closeness / np.maximum(pairs.half_spread, least_spread)


def _repeated_median_line(pairs: Pairs) -> tuple[float, float]:
    """The intercept and discount of Siegel's repeated-median line through the pairs nearer the money."""
    nearest_first = np.argsort(_distance_from_the_money(pairs), kind="stable")
    central = np.sort(nearest_first[: max(_MAX_VOTERS, len(nearest_first) // 2)])
    voters = central[:: math.ceil(len(central) / _MAX_VOTERS)]
    strike = pairs.strike[voters]
    call_less_put = pairs.call_less_put[voters]
    n = len(voters)
    others = ~np.eye(n, dtype=bool)
    slopes = (call_less_put - call_less_put[:, None])[others] / (strike - strike[:, None])[others]
    ordered = np.sort(slopes.reshape(n, n - 1))
    slope_by_voter = (ordered[:, (n - 2) // 2] + ordered[:, (n - 1) // 2]) / 2
    discount = -median(slope_by_voter)
    return median(call_less_put + discount * strike), discount


def _inliers(residual: Floats, half_spread: Floats, votes: Floats | None = None) -> tuple[Bools, Floats]:
    """The pairs that agree with a line, and each one's scale: its half-spread or the scatter, if larger.

    The scatter is measured with these ``votes``, by default on all pairs alike.
    """
    sizes = np.abs(residual)
    scatter = _STD_PER_MEDIAN * (median(sizes) if votes is None else weighted_median(sizes, votes))
    allowed = np.maximum(_INLIER_HALF_SPREADS * half_spread, _INLIER_SCATTERS * scatter)
    return np.abs(residual) <= allowed, np.maximum(half_spread, scatter)


def _scatter(residual: Floats, scale: Floats, inlier: Bools, n_fitted: int) -> _Scatter:
    count = int(inlier.sum())
    return _Scatter(float(np.sum((residual / scale)[inlier] ** 2)), count, n_degrees=max(count - n_fitted, 0))
