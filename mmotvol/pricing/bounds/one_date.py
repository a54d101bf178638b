"""A payoff of the level on one date."""

from functools import partial

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.pricing.bounds import claim
from mmotvol.pricing.bounds.polygons import FAR_LEVELS, Polygon, body_levels, concave_envelope
from mmotvol.pricing.bounds.programme import Programme
from mmotvol.pricing.bounds.tracing import kinks_of, trace_payoffs

FIRST_LEVELS = 2000
"""Tracing starts from this many levels. A spike much narrower than their spacing can be missed."""
MOST_KINKS = 200
"""The most kinks that are reported: room for a payoff made of dozens of options."""


class OneDate(claim.Claim):
    """``std`` is the log level's at the ``date``, and ``kinks`` are where the payoff is known to bend."""

    def __init__(self, payoff: claim.Payoff, sign: float, date: float, std: float, kinks: Floats) -> None:
        self.dates = np.array([date])
        self.known_kinks = kinks
        levels, weights = claim.scale_levels(std)
        self.factor = sign / claim.scale_of(payoff(levels[:, None]), weights)

        def amounts(_: Ints, levels: Floats) -> Floats:
            return self.factor * payoff(levels[:, None])

        first_levels = np.r_[FAR_LEVELS, body_levels(std, FIRST_LEVELS), kinks]
        traced = trace_payoffs(amounts, first_levels[None], starts=np.ones(1))
        self.payoff = Polygon(traced.levels, traced.values)

    @property
    def is_unbounded(self) -> bool:
        return claim.has_no_limit([claim.cost_within(self.payoff, limit) for limit in claim.RANGES])

    @property
    def kinks(self) -> Floats:
        return np.r_[self.known_kinks, kinks_of(self.payoff, MOST_KINKS)]

    def pose(self, programme: Programme) -> None:
        (options,) = programme.options
        levels = np.union1d(self.payoff.levels, options.levels[1:])
        programme.require([(options, levels, 1.0)], self.payoff(levels))

    def cover(self, options: list[Polygon]) -> claim.Cover:
        levels = np.r_[self.payoff.levels, options[0].levels[1:]]
        envelope = concave_envelope(levels, self.payoff(levels) - options[0](levels))
        return claim.Cover(float(envelope(1.0)), partial(_hold, float(envelope.slope(1.0)), self.dates[0]))


def _hold(position: float, end: float, times: Floats, levels: Floats) -> Floats:
    return np.broadcast_to(position * claim.between(times, 0.0, end), levels.shape)
