"""The American pairs that the carry is implied from, and how far a carry is from explaining them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.market import black
from mmotvol.market.forwards.american.premium import (
    Options,
    SampledCurves,
    Underlying,
    extrapolated_premiums,
    sample_curves,
    sample_times,
    tree_premiums,
)
from mmotvol.market.forwards.american.skew import smile_skews
from mmotvol.market.forwards.parity import find_pairs, near_forward, rows_of_pairs
from mmotvol.market.quotes.rows import IDLE_IF_IN_THE_MONEY, Rows

# The counts and shares here are judgements; each note says what it trades off.
_MAX_EXPIRIES = 40
"""The cost grows as the square of the expiries. The busiest shares list about 35."""
_PAIRS_PER_EXPIRY = 9
"""Enough for a parabola with some to spare. More would be neighbours, which share their errors."""
_REACH = 2.0
"""Pairs lie within this many stds. Further out, one option is too cheap to give a vol and the other too
wide."""
_STD_PER_STRADDLE = 1.25
"""At the money, the standard deviation is √(π/2) times the straddle over the forward."""

_COARSE_STEPS = 16
"""Tree steps for derivatives, which need only be right to a tenth and take a tree for each unknown."""
_STEPS = 128
"""Tree steps for the misses. The tree's error is then below that of giving the smile a single skew."""
_ROUGH_STEPS = 64
"""Tree steps for the first iteration's misses, which are many spreads in size."""
_VOL_BUMP = 0.05
"""A share of the vol, large enough that the coarse tree's oscillation does not show in a vega."""
_MAX_VEGA_RATIO = 1.5
"""The cap on one twin's vega over the other's. It is 1 for Europeans, and early exercise seldom adds more."""
_PREMIUM_ERROR = 0.02
"""The share of a premium that is noise from strike to strike, since the market is not the tree."""
_PRICE_ERROR = 1e-4
"""The error of a price without a spread, as a share of the strike, and about that of the tree too."""
_IS_CALL = np.array([[True], [False]])


class Misses(NamedTuple):
    """Each pair's pricing error over its standard error, once its vol is implied from one of its options.

    ``weights`` is of shape (2, pairs), and turns changes in the calls' and puts' prices into misses.
    """

    values: Floats
    weights: Floats


@dataclass
class Sample:
    """Calls and puts at the same strikes, by expiry. ``mid`` and ``half_spread`` are of shape (2, pairs).

    ``vol_leg`` is the option that gives the pair its ``std``, 0 for the call and 1 for the put: the one out
    of the money, which is never exercised at once. ``forward`` is a rough estimate, to start from.
    """

    maturity: Floats
    strike: Floats
    forward: Floats
    mid: Floats
    half_spread: Floats
    vol_leg: Ints
    std: Floats
    skew: Floats

    def rough_changes(self, carry: Underlying, others: Sequence[Underlying], firsts: Ints) -> Floats:
        """The change in American prices from ``carry`` to each of ``others``: shape (others, 2, pairs).

        ``firsts`` has the first pair that each of ``others`` affects.
        """
        curves = sample_curves([carry, *others], self._times)
        differs = np.arange(len(self.strike)) >= np.append(0, firsts)[:, None]
        which, pairs = np.nonzero(differs)
        legs = np.column_stack([2 * pairs, 2 * pairs + 1]).ravel()
        options = Options(*(values[legs] for values in self._legs(self.std)))
        premiums = tree_premiums(curves, options, _COARSE_STEPS, which=which.repeat(2))
        prices = self._european(curves, self.std)
        prices[which, :, pairs] += premiums.reshape(-1, 2)
        return np.where(differs[1:, None], prices[1:] - prices[0], 0.0)

    def refit_vols(self, carry: Underlying, is_rough: bool) -> Misses:
        """Move each pair's vol towards the one that prices its vol leg, and measure what is left."""
        n_steps = _ROUGH_STEPS if is_rough else _STEPS
        curves = sample_curves([carry], self._times)
        premiums = _by_side(extrapolated_premiums(curves, self._legs(self.std), n_steps))
        errors = self._european(curves, self.std)[0] + premiums - self.mid
        pair = np.arange(len(self.strike))
        vegas = self._rough_prices(curves, self.std * (1 + _VOL_BUMP)) - self._rough_prices(curves, self.std)
        other_leg = 1 - self.vol_leg
        ratio = vegas[other_leg, pair] / np.maximum(vegas[self.vol_leg, pair], 1e-300)
        weights = np.ones_like(errors)
        weights[self.vol_leg, pair] = -np.clip(ratio, 0, _MAX_VEGA_RATIO)
        variance = (weights * self.half_spread) ** 2 + (_PREMIUM_ERROR * premiums) ** 2
        weights /= np.sqrt(variance.sum(axis=0) + (_PRICE_ERROR * self.strike) ** 2)
        self.imply_vols(curves.forwards[0, self._at_expiry], curves.discounts[0, self._at_expiry], premiums)
        return Misses(np.sum(weights * errors, axis=0), weights)

    def imply_vols(self, forward: Floats, discount: Floats | float, premiums: Floats | float) -> None:
        """Set ``std`` and ``skew`` from the vol legs. A pair whose leg has no Black vol keeps its ``std``."""
        k = np.log(self.strike / forward)
        price = (self.mid - premiums)[self.vol_leg, np.arange(len(k))]
        std = black.implied_std(k, price / (discount * forward) - black.intrinsic(k, self.vol_leg == 0))
        self.std = np.where(std > 0, std, self.std)
        self.skew = smile_skews(self.maturity, k, self.std)

    @cached_property
    def _times(self) -> Floats:
        return sample_times(self.maturity)

    @cached_property
    def _at_expiry(self) -> Ints:
        return self._times.searchsorted(self.maturity)

    @cached_property
    def _terms(self) -> tuple[Floats, Floats, Floats]:
        return self.maturity.repeat(2), self.strike.repeat(2), np.tile([1.0, -1.0], len(self.strike))

    def _rough_prices(self, curves: SampledCurves, std: Floats) -> Floats:
        """American prices that are good for differences only."""
        premiums = _by_side(tree_premiums(curves, self._legs(std), _COARSE_STEPS))
        return self._european(curves, std)[0] + premiums

    def _european(self, curves: SampledCurves, std: Floats) -> Floats:
        """Black's prices, of shape (curves, 2, pairs)."""
        forward = curves.forwards[:, None, self._at_expiry]
        discount = curves.discounts[:, None, self._at_expiry]
        k = np.log(self.strike / forward)
        return discount * forward * (black.unit_price(k, std) + black.intrinsic(k, _IS_CALL))

    def _legs(self, std: Floats) -> Options:
        """Each pair's call, and then its put."""
        return Options(*self._terms, std=std.repeat(2), skew=self.skew.repeat(2))


def _by_side(values: Floats) -> Floats:
    """From the order of ``Sample._legs`` to the shape (2, pairs)."""
    return values.reshape(-1, 2).T


def sample_pairs(rows: Rows, on_future: bool) -> Sample | None:
    """A few of each expiry's American pairs, spaced evenly around the money; None if there are none.

    Options on futures are scaled to the first expiry's, so that one flat curve serves them all.
    """
    american = rows.copy()
    american.drop(~rows.american, "european")
    forwards = {expiry: near_forward(pairs) for expiry, pairs in find_pairs(american).items()}
    paired = rows_of_pairs(american)
    expiries = np.array([expiry for expiry in paired if forwards[expiry] > 0], int)
    if not len(expiries):
        return None
    expiries = expiries[np.unique(np.linspace(0, len(expiries) - 1, _MAX_EXPIRIES).round().astype(int))]
    chosen = [_around_the_money(rows, paired[expiry], forwards[expiry]) for expiry in expiries]
    legs = np.hstack([its_legs for its_legs, _ in chosen])
    counts = [its_legs.shape[1] for its_legs, _ in chosen]
    forward = np.repeat([forwards[expiry] for expiry in expiries], counts)
    scale = forward[0] / forward if on_future else 1.0
    forward = scale * forward
    strike = scale * rows.strike[legs[0]]
    sample = Sample(
        maturity=rows.maturity[legs[0]],
        strike=strike,
        forward=forward,
        mid=scale * rows.price[legs],
        half_spread=scale * rows.spread[legs] / 2,
        vol_leg=(strike < forward[0]).astype(int),  # The first forward stands for the spot.
        std=np.repeat([std for _, std in chosen], counts),
        skew=np.zeros(len(strike)),
    )
    sample.imply_vols(forward, discount=1.0, premiums=0.0)
    return sample


def _around_the_money(rows: Rows, legs: Ints, forward: float) -> tuple[Ints, float]:
    """The rows (2, pairs) of the pairs chosen from one expiry's ``legs``, and its at-the-money std."""
    std = _STD_PER_STRADDLE * rows.price[legs].sum(axis=0)[np.argmin(np.abs(rows.strike[legs[0]] - forward))]
    std /= forward
    fresh = rows.idle_days[legs].max(axis=0) <= IDLE_IF_IN_THE_MONEY
    if fresh.sum() >= _PAIRS_PER_EXPIRY:
        legs = legs[:, fresh]
    distance = np.log(rows.strike[legs[0]] / forward) / std
    chosen: list[int] = []
    for wanted in np.linspace(-_REACH, _REACH, _PAIRS_PER_EXPIRY)[: len(distance)]:
        gap = np.abs(distance - wanted)
        gap[chosen] = np.inf
        chosen.append(int(np.argmin(gap)))
    return legs[:, np.sort(chosen)], std
