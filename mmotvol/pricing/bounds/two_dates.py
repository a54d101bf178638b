"""A payoff of the level on two dates.

Any martingale is a mixture of two-point *moves*, each from one first level, its *start*, to two second
levels. The portfolio must cover every move. They are too many to list, so the programme gains those that its
last portfolio covers worst (column generation), and a concave envelope finds them.
"""

from collections import deque
from functools import partial

import numpy as np

from mmotvol._base.times import grid_index
from mmotvol._base.typing import Bools, Floats, Ints
from mmotvol.pricing.bounds import claim
from mmotvol.pricing.bounds.polygons import (
    FAR_LEVELS,
    HIGHEST,
    LOWEST,
    Polygon,
    Polygons,
    Tangents,
    body_levels,
    concave_envelope,
    distinct,
    tangents,
)
from mmotvol.pricing.bounds.programme import Programme
from mmotvol.pricing.bounds.tracing import kinks_of, trace, trace_payoffs

FIRST_STARTS = 400
"""Moves are first tried from this many levels and from the strikes, until a portfolio shows where else."""
SECOND_LEVELS = 24
"""Tracing starts from this many levels around 1, and as many around the start. It can miss a spike
between."""
FIRST_MOVES = (0.3, 1.0, 3.0)
"""The sizes, in stds up and down, of the first moves required. They rule out the wildest portfolios."""
LIKELY_STDS = 2.0
"""Starts within so many standard deviations hold most of the mass."""
MOST_KINKS = 12
"""Room for the corners of a cap and a floor."""
REMEMBERED_PORTFOLIOS = 3
"""The next programme starts with the worst moves for this many, and then needs a third of the solves."""
SHORTFALL_BEND = 3e-6
"""The portfolio's shortfall is traced to this many scales from straight."""
SHORTFALL_SHARE = 0.25
"""Where the portfolio has a surplus, the tracing may also err by this share of it."""
CROWD = 1000
"""With more cells the bend widens, since they then follow only the error of tracing a curved payoff."""
LEAST_SHORTFALL = 3e-5
"""The errors of tracing leave about this shortfall, in scales, which no further move removes."""
BATCH = 500
"""The number of starts whose payoffs are traced at once, which bounds the memory."""


class TwoDates(claim.Claim):
    """``stds`` holds the std of the log of the first level, of the second, and of their ratio.

    A payoff that is straight but for a kink at a known ``moneyness``, the second level over the first, needs
    no search for its bends.
    """

    learns = True

    def __init__(
        self, payoff: claim.Payoff, sign: float, dates: Floats, stds: Floats, moneyness: float | None = None
    ) -> None:
        self.payoff = payoff
        self.dates = dates
        self.stds = stds
        self.moneyness = moneyness
        starts, start_weights = claim.scale_levels(stds[0])
        moves, move_weights = claim.scale_levels(stds[2])
        amounts = payoff(np.c_[np.repeat(starts, len(moves)), np.outer(starts, moves).ravel()])
        self.factor = sign / claim.scale_of(amounts, np.outer(start_weights, move_weights).ravel())
        (from_forward,) = self._traced(np.ones(1)).split()
        self._kinked_moves = np.r_[1.0, moneyness or 1.0, kinks_of(from_forward, MOST_KINKS)]
        self._draws = np.random.default_rng(0)
        self._tried: list[tuple[Floats, Polygons]] = []
        self._recent_options: deque[Polygon] = deque(maxlen=REMEMBERED_PORTFOLIOS)

    @property
    def is_unbounded(self) -> bool:
        starts = distinct(FAR_LEVELS, body_levels(self.stds[0], FIRST_STARTS))
        payoffs = self._traced(starts).split()
        costs = []
        for limit in claim.RANGES:
            values = [claim.cost_within(each, limit, at) for each, at in zip(payoffs, starts, strict=True)]
            costs.append(claim.cost_within(Polygon(starts, np.array(values)), limit))
        return claim.has_no_limit(costs)

    def pose(self, programme: Programme) -> None:
        programme.require_finite()
        strikes = programme.offers[0].strikes
        starts = distinct(FAR_LEVELS, body_levels(self.stds[0], FIRST_STARTS), strikes)
        self._tried = [(starts, self._traced(starts))]
        for options in self._recent_options:
            _, moves = self._worst_moves(options)
            _require_moves(programme, starts, moves.low, moves.high, moves.payoff)
        starts = distinct(strikes, FAR_LEVELS[1:-1])
        for move in np.exp(self.stds[2] * np.array(FIRST_MOVES)):
            low, high = np.clip([starts / move, starts * move], LOWEST, HIGHEST)
            self._require_plain(programme, starts, low, high)

    def tighten(self, programme: Programme, options: list[Polygon], cash: float) -> bool:
        self._recent_options.append(options[1])
        starts, moves = self._worst_moves(options[1])
        envelope = concave_envelope(starts, moves.value - options[0](starts))
        if envelope(1.0) <= cash:
            shortfall = self._shortfall(options, envelope)
            if shortfall.values.max() <= max((cash - envelope(1.0)) / 2, LEAST_SHORTFALL):
                return False
            worst = shortfall.levels[_peaks(shortfall.values)]
            self._tried.append((worst, self._traced(worst)))
            starts, moves = self._worst_moves(options[1])
        self._require_each_strike(programme, starts, moves)
        return _require_moves(programme, starts, moves.low, moves.high, moves.payoff) > 0

    def cover(self, options: list[Polygon]) -> claim.Cover:
        """The envelope's tangent at 1, plus m (1 + level) for the largest shortfall m, which costs 2 m."""
        starts, moves = self._worst_moves(options[1])
        envelope = concave_envelope(starts, moves.value - options[0](starts))
        margin = self._shortfall(options, envelope).values.max()
        strategy = partial(self._positions, options[1], envelope.slope(1.0) + margin)
        return claim.Cover(float(envelope(1.0) + 2 * margin), strategy)

    def _require_plain(self, programme: Programme, starts: Floats, low: Floats, high: Floats) -> None:
        """Require moves whose payoffs are evaluated directly, and not read from a traced polygon."""
        up = (starts - low) / (high - low)
        payoff = (1 - up) * self._amounts(starts, low) + up * self._amounts(starts, high)
        _require_moves(programme, starts, low, high, payoff)

    def _require_each_strike(self, programme: Programme, starts: Floats, moves: Tangents) -> None:
        """For each strike, the worst move of some likely start, with that strike in place of one end.

        Where the first law is narrow, all starts have the same worst move, which mends only two strikes.
        """
        strikes = programme.offers[1].strikes
        likely = np.flatnonzero(np.abs(np.log(starts)) < LIKELY_STDS * self.stds[0])
        chosen = self._draws.choice(likely, len(strikes))
        is_down = strikes < starts[chosen]
        low = np.where(is_down, strikes, moves.low[chosen])
        high = np.where(is_down, moves.high[chosen], strikes)
        is_move = low < high
        if is_move.any():
            self._require_plain(programme, starts[chosen][is_move], low[is_move], high[is_move])

    def _positions(self, options: Polygon, first_position: float, times: Floats, levels: Floats) -> Floats:
        """The forwards held. After the first date each path has its own tangent, exact at far levels too."""
        starts = levels[:, grid_index(times, self.dates[0])].clip(LOWEST, HIGHEST)
        starts, start_of_path = np.unique(starts, return_inverse=True)
        second_positions = self._moves_from(starts, options).slope[start_of_path]
        first = first_position * claim.between(times, 0.0, self.dates[0])
        return first + second_positions[:, None] * claim.between(times, *self.dates)

    def _shortfall(self, options: list[Polygon], envelope: Polygon) -> Polygon:
        """By start: what the options and the envelope's tangent at 1 fail to cover, over 1 + level."""

        def shortfall(_: Ints, starts: Floats) -> Floats:
            held = options[0](starts) + envelope(1.0) + envelope.slope(1.0) * (starts - 1)
            return (self._moves_from(starts, options[1]).value - held) / (1 + starts)

        def allowance(_: Ints, levels: Floats, values: Floats, is_kinked: Bools) -> Floats:
            crowding = max(len(is_kinked) / CROWD, 1.0) ** 2
            return crowding * SHORTFALL_BEND + SHORTFALL_SHARE * np.maximum(-values.max(0), 0.0)

        # The shortfall can have a narrow peak where the start, or a kink of the payoff, crosses a strike.
        crossings = np.outer(options[1].levels[1:-1], 1 / self._kinked_moves).ravel().clip(LOWEST, HIGHEST)
        first_levels = np.concatenate([crossings, options[0].levels[1:], *(each for each, _ in self._tried)])
        (traced,) = trace(shortfall, first_levels[None], allowance).split()
        return traced

    def _worst_moves(self, options: Polygon) -> tuple[Floats, Tangents]:
        """The starts that are being tried, and from each the move that these options cover least."""
        found = [tangents(payoffs, options, starts) for starts, payoffs in self._tried]
        return np.concatenate([starts for starts, _ in self._tried]), Tangents(*np.hstack(found))

    def _moves_from(self, starts: Floats, options: Polygon) -> Tangents:
        batches = np.split(starts, range(BATCH, len(starts), BATCH))
        return Tangents(*np.hstack([tangents(self._traced(batch), options, batch) for batch in batches]))

    def _traced(self, starts: Floats) -> Polygons:
        """For each start, the payoff as a polygon in the second level."""
        if self.moneyness is None:
            fixed = np.r_[FAR_LEVELS, body_levels(self.stds[1], SECOND_LEVELS)]
            moves = np.r_[1.0, body_levels(self.stds[2], SECOND_LEVELS)]
        else:
            fixed = np.array([LOWEST, HIGHEST])
            moves = np.array([self.moneyness])
        first_levels = np.c_[np.tile(fixed, (len(starts), 1)), np.outer(starts, moves).clip(LOWEST, HIGHEST)]
        return trace_payoffs(lambda which, levels: self._amounts(starts[which], levels), first_levels, starts)

    def _amounts(self, first_levels: Floats, second_levels: Floats) -> Floats:
        return self.factor * self.payoff(np.c_[first_levels, second_levels])


def _require_moves(programme: Programme, starts: Floats, low: Floats, high: Floats, payoff: Floats) -> int:
    first, second = programme.options
    up = (starts - low) / (high - low)
    down = (high - starts) / (high - low)
    return programme.require([(first, starts, 1.0), (second, low, down), (second, high, up)], payoff)


def _peaks(values: Floats) -> Ints:
    """The local maxima above 0, and the highest value in any case."""
    padded = np.r_[0.0, values, 0.0].clip(0.0)
    is_peak = (values > padded[:-2]) & (values >= padded[2:])
    return np.flatnonzero(is_peak | (values == values.max()))
