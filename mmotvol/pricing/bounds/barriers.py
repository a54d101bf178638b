"""A single barrier: in each period the portfolio has one concave value before the touch and another after.

The periods end at the expiries and the maturity. Within one, a model may touch whenever that suits it best.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Bools, Floats
from mmotvol.pricing.bounds.claim import Claim, Cover, preceded, scale_levels, scale_of
from mmotvol.pricing.bounds.polygons import HIGHEST, LOWEST, SAME_LEVEL, Polygon, concave_envelope, distinct
from mmotvol.pricing.bounds.programme import Programme, Term, Unknown
from mmotvol.pricing.bounds.quotes import Offers
from mmotvol.products.watched import WatchedInduction

LATER_CORNERS = 60
"""A period's functions bend at its own strikes, and at up to this many of the later periods'."""
MOST_CORNERS = 1200
"""The most corners in the periods before the last, which limits how many expiries end a period. The time goes
as its square, while twice as many narrow a touch's bounds by about 0.1% of its cash."""
DISCRETE_CORNERS = 3
"""A discrete barrier has this many times the corners, as its dates add periods with two expiries' strikes."""
DAY = 1 / 365
"""A continuous barrier's level is taken at its nearest in each day, and a rebate at its largest."""


class Touches(NamedTuple):
    """The barrier's ``levels`` in a period, nearest first, and the most ``paid`` for a touch at each."""

    levels: Floats
    paid: Floats


class SingleBarrier(Claim):
    """A barrier option or a one-touch. ``std`` is the log level's at maturity; ``maturities`` the quotes'.

    In a pair of functions, the first holds before a touch and the second after it.
    """

    def __init__(self, watched: WatchedInduction, sign: float, std: float, maturities: Floats) -> None:
        self.watched = watched

        def paid_at_maturity(levels: Floats) -> Floats:
            is_touched = np.repeat([[False], [True]], len(levels), axis=1)
            spots = watched.curves.spot_at(watched.maturity, levels)
            return watched.discount * watched.product._paid_at_maturity(is_touched, spots)

        levels, weights = scale_levels(std)
        amounts = paid_at_maturity(levels)
        amounts[1] += watched.paid_at_touch
        self.factor = sign / scale_of(amounts, weights)
        corridor = watched.corridor
        self.direction = -1.0 if corridor.direction == "down" else 1.0
        self.barrier = watched.product.barrier
        self.dates = _period_ends(watched, maturities)
        starts = np.r_[0.0, self.dates[:-1]]
        self.touches = [self._touches(start, end) for start, end in zip(starts, self.dates, strict=True)]
        self.is_monitored = corridor.is_monitored(self.dates)
        self.end_levels = self._levels_of(self.barrier, self.dates)
        self.paid_at_ends = self.factor * watched.paid_at_touch * watched.curves.discount(self.dates)
        strike = getattr(watched.product, "strike", watched.curves.forward(watched.maturity))
        levels = np.array([0.0, self._levels_of(strike, watched.maturity), HIGHEST])
        self.final = [Polygon(levels, self.factor * amounts) for amounts in paid_at_maturity(levels)]
        self._held_strikes: Floats = np.empty(0)

    @property
    def kinks(self) -> Floats:
        nearest = (touches.levels[:1] for touches in self.touches)
        return np.concatenate([self.end_levels, *nearest, self.final[0].levels[1:2]])

    def pose(self, programme: Programme) -> None:
        later: list[Unknown] | list[Polygon] = self.final
        for j in reversed(range(len(self.dates))):
            corners = self._corners(j, programme.offers)
            before = programme.add_unknown(corners, is_bought=j == 0)
            after = programme.add_unknown(corners)
            programme.require_concave(before)
            programme.require_concave(after)
            levels = before.levels
            inside, beyond = self._sides(j, levels)
            options = programme.options[j]
            _require_above(programme, [after, options], later[1], levels)
            _require_above(programme, [before, options], later[0], levels[inside])
            _require_above(programme, [before, options], later[1], levels[beyond], self.paid_at_ends[j])
            paid = self._paid_at_touch(j, levels)
            _require_above(programme, [before], after, levels[np.isfinite(paid)], paid[np.isfinite(paid)])
            later = [before, after]

    def tighten(self, programme: Programme, options: list[Polygon], cash: float) -> bool:
        """A programme cannot gain corners, but the next one can bend wherever these options do."""
        self._held_strikes = distinct(self._held_strikes, *(each.levels[1:-1] for each in options))
        return False

    def cover(self, options: list[Polygon]) -> Cover:
        before, after = self.final
        envelopes = []
        for j in reversed(range(len(self.dates))):
            levels = np.r_[before.levels, after.levels, options[j].levels, self.touches[j].levels]
            levels = np.unique(np.r_[levels, self.end_levels[j]])
            inside, beyond = self._sides(j, levels)
            if_untouched = before(levels) - options[j](levels)
            if_touched = after(levels) - options[j](levels)
            after = concave_envelope(levels, if_touched)
            cases = [
                np.where(inside, if_untouched, -np.inf),
                np.where(beyond, if_touched + self.paid_at_ends[j], -np.inf),
                after(levels) + self._paid_at_touch(j, levels),
            ]
            before = concave_envelope(levels, np.max(cases, axis=0))
            envelopes.append((before, after))
        return Cover(float(before(1.0)), partial(self._positions, envelopes[::-1]))

    def _positions(self, envelopes: list[tuple[Polygon, Polygon]], times: Floats, levels: Floats) -> Floats:
        is_beyond = self.direction * (levels - self._levels_of(self.barrier, times)) >= 0
        touches = is_beyond & self.watched.corridor.is_monitored(times)
        is_touched = np.zeros(len(levels), bool)
        starts = preceded(1.0, levels)
        positions = np.zeros(levels.shape)
        periods = np.searchsorted(self.dates, times - SAME_TIME)
        for i in np.flatnonzero(periods < len(self.dates)):
            before, after = envelopes[periods[i]]
            positions[:, i] = np.where(is_touched, after.slope(starts[:, i]), before.slope(starts[:, i]))
            is_touched |= touches[:, i]
        return positions

    def _levels_of(self, spot: float, times: Floats | float) -> Floats:
        """A spot's level at some times, kept above 0 if it is under the escrow, which only widens bounds."""
        return np.maximum(self.watched.curves.level_at(times, spot), LOWEST)

    def _corners(self, j: int, offers: list[Offers]) -> Floats:
        """The levels at which the functions of a period may bend."""
        later = distinct(np.empty(0), *(each.strikes for each in offers[j + 1 :]))
        later = later[:: 1 + len(later) // LATER_CORNERS]
        return distinct(self.kinks, self._held_strikes, offers[j].strikes, later)

    def _sides(self, j: int, levels: Floats) -> tuple[Bools, Bools]:
        """Which levels survive a period's end, and which touch then. The barrier itself does both."""
        past = self.direction * (levels - self.end_levels[j])
        margin = 2 * SAME_LEVEL * max(self.end_levels[j], 1.0)
        return ~self.is_monitored[j] | (past <= margin), self.is_monitored[j] & (past >= -margin)

    def _paid_at_touch(self, j: int, levels: Floats) -> Floats:
        """The most paid for a touch at each level within period j; minus infinity where none can happen."""
        touches = self.touches[j]
        reach = self.direction * levels + 2 * SAME_LEVEL * np.maximum(levels, 1.0)
        return np.r_[-np.inf, touches.paid][np.searchsorted(self.direction * touches.levels, reach)]

    def _touches(self, start: float, end: float) -> Touches:
        curves = self.watched.curves
        dates = self.watched.corridor.dates
        if dates is None:
            turns = np.r_[curves.times, curves.dividend_times, curves.dividend_times - SAME_TIME]
            times = np.unique(np.r_[np.arange(start, end, DAY), turns, end].clip(start, end))
            spans = np.stack([times[:-1], times[1:]])
        else:
            spans = dates[None, (dates > start + SAME_TIME) & (dates < end - SAME_TIME)]
        distances = (self.direction * self._levels_of(self.barrier, spans)).min(0)
        paid = (self.factor * self.watched.paid_at_touch * curves.discount(spans)).max(0)
        order = np.argsort(distances)
        return Touches(self.direction * distances[order], np.maximum.accumulate(paid[order]))


def _period_ends(watched: WatchedInduction, maturities: Floats) -> Floats:
    """The times that end a period: the expiries, or as many as ``MOST_CORNERS`` allows, and the maturity.

    A path may pass a discrete barrier unseen, so its next date after each expiry ends a period too.
    """
    expiries, sizes = np.unique(maturities[maturities < watched.maturity - SAME_TIME], return_counts=True)
    corners = np.sum(sizes + LATER_CORNERS) * (1 if watched.corridor.dates is None else DISCRETE_CORNERS)
    if corners > MOST_CORNERS:
        count = len(expiries) * MOST_CORNERS // corners
        wanted = watched.maturity * np.arange(1, count + 1) / (count + 1)
        expiries = np.unique(expiries[np.abs(expiries - wanted[:, None]).argmin(1)])
    if watched.corridor.dates is None:
        return np.r_[expiries, watched.maturity]
    next_dates = watched.dates[np.searchsorted(watched.dates, np.r_[0.0, expiries] - SAME_TIME)]
    is_apart = next_dates[1:] - expiries > SAME_TIME
    return np.unique(np.r_[expiries[is_apart], next_dates, watched.maturity])


def _require_above(
    programme: Programme,
    held: list[Unknown],
    owed: Unknown | Polygon,
    levels: Floats,
    paid: Floats | float = 0.0,
) -> None:
    terms: list[Term] = [(unknown, levels, 1.0) for unknown in held]
    if isinstance(owed, Unknown):
        programme.require([*terms, (owed, levels, -1.0)], paid + np.zeros(len(levels)))
    else:
        programme.require(terms, paid + owed(levels))
