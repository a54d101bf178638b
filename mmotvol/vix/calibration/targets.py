"""The quotes of both markets as one list, in the order of their times, and their payoffs on the states."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mmotvol._base.times import by_expiry, grid_index
from mmotvol._base.typing import Bools, Floats
from mmotvol._native.threads import parallel_map
from mmotvol.calibration.constraints import spaced_strikes
from mmotvol.calibration.result import Fit
from mmotvol.calibration.tolerances import Tolerances
from mmotvol.market.quotes.targets import Targets
from mmotvol.model.chain import Mixture, prices_under, smoothed_payoffs
from mmotvol.model.constraints import PriceConstraints
from mmotvol.vix.calibration.quotes import Smile
from mmotvol.vix.chain import VixChain

INDEX = -1
"""Stands for the index, where the number of a VIX expiry could."""
INDEX_STRIKES = 12
"""Held at first, at each expiry. Those between follow, and a Hessian costs the square of their count."""
VIX_STRIKES = 18
"""The same for VIX, whose strikes span more standard deviations."""
FEW_HELD = 400
"""With few expiries each holds more, up to so many in all, whose Hessian costs no more than a pass or two."""
INDEX_PRECISION = 1e-3
"""An exact quote is met within this vol. The chain is too coarse for the basis point of a local vol."""
VIX_PRECISION = 5e-3
"""The same for VIX, whose vols are five times the index's."""
LEAST_TOLERANCE = 1e-6
"""Of an exact quote, as a unit price: far in a wing, a vol says more than any tick could."""
FUTURE_TOLERANCE = 5e-4
"""As a share of the future: a tick at 20, which is about how well parity knows it."""
INNER_SPREAD = 0.6
"""A price is held at its own market's smooth fit, but within this share of the half-spread."""
PENALTY_ROOM = 0.2
"""The penalty's tolerance, as a share of the room from there to the bid or the ask."""
PRECISION_ROOM = 0.5
"""How near to optimal a solve comes, as a share of that room. With the last, a price stays inside."""
MULTIPLIER = 5.0
"""The multipliers' scale, times a quote's std. A larger one takes more steps, and a smaller more rounds."""


def joint_tolerances(fit: Fit, precision: float) -> Tolerances:
    """Those of a market's own fit, but with this ``precision`` in vol where a quote has no spread."""
    own = fit.tolerances
    least = np.maximum(precision * own.vega, LEAST_TOLERANCE)
    tolerance = np.where(own.has_spread, own.tolerance, np.maximum(own.tolerance, least))
    return dataclasses.replace(own, tolerance=tolerance)


class Group(NamedTuple):
    """The ``rows`` of the list that expire at the time ``k``: on a VIX expiry's ``number``, or the ``INDEX``.

    The last of a VIX expiry's is its future.
    """

    k: int
    number: int
    rows: slice


class _Quotes(NamedTuple):
    """In unit prices. ``smooth`` is the price that the market's own fit gives."""

    log_moneyness: Floats
    mid: Floats
    tolerance: Floats
    smooth: Floats
    bid: Floats
    std: Floats
    weight: Floats


def _quotes_of(targets: Targets, tolerances: Tolerances, smooth: Floats) -> Floats:
    columns = targets.log_moneyness, targets.price, tolerances.tolerance, smooth, targets.lower, targets.std
    return np.array([*columns, tolerances.weight])


class JointTargets:
    """Methods take the ``levels``: for each VIX expiry, the states' VIX over its future."""

    def __init__(self, index: Fit, smiles: Sequence[Smile], times: Floats) -> None:
        self.index_tolerances = joint_tolerances(index, INDEX_PRECISION)
        constraints = index.model.constraints
        of_index = _quotes_of(index.market.targets, self.index_tolerances, constraints.price)
        parts = [
            (constraints.maturity[rows.start], INDEX, of_index[:, rows])
            for rows in by_expiry(constraints.maturity)
        ]
        for number, (maturity, _, fit) in enumerate(smiles):
            targets = fit.market.targets
            options = _quotes_of(targets, joint_tolerances(fit, VIX_PRECISION), fit.model.constraints.price)
            future = (0.0, 1.0, FUTURE_TOLERANCE, 1.0, 1.0, targets.std.min(), 1.0)
            parts.append((index.model.clock.variance_time(maturity), number, np.c_[options, future]))
        parts.sort(key=lambda part: grid_index(times, part[0]))

        self.quotes = _Quotes(*np.hstack([columns for _, _, columns in parts]))
        edges = np.cumsum([0, *(columns.shape[1] for _, _, columns in parts)]).tolist()
        self.groups = [
            Group(int(grid_index(times, time)), number, slice(begin, end))
            for (time, number, _), begin, end in zip(parts, edges, edges[1:], strict=False)
        ]
        self.maturity = np.repeat([time for time, _, _ in parts], np.diff(edges))
        self.number = np.repeat([group.number for group in self.groups], np.diff(edges))
        self.is_met_alone = self.misses(self.quotes.smooth) <= 1

    def constraints(self) -> PriceConstraints:
        quotes = self.quotes
        has_bid = quotes.bid > 0
        reach = INNER_SPREAD * quotes.tolerance
        price = quotes.smooth.clip(np.where(has_bid, quotes.mid - reach, 0.0), quotes.mid + reach)
        room = quotes.tolerance - np.where(has_bid, np.abs(price - quotes.mid), price - quotes.mid)
        return PriceConstraints(
            maturity=self.maturity,
            log_moneyness=quotes.log_moneyness,
            price=price,
            tolerance=PENALTY_ROOM * room / np.minimum(quotes.weight, 1.0),
            multiplier_scale=MULTIPLIER / quotes.std,
            precision=PRECISION_ROOM * room,
        )

    def misses(self, prices: Floats) -> Floats:
        """The distances from the mids, in tolerances. A price is outside above 1."""
        return np.abs(prices - self.quotes.mid) / self.quotes.tolerance

    def first_held(self) -> Bools:
        """The futures, and some strikes of each expiry among those with a bid."""
        quotes = self.quotes
        is_held = np.zeros(len(quotes.mid), bool)
        for _, number, rows in self.groups:
            options = np.arange(rows.start, rows.stop - (number != INDEX))
            if (quotes.bid[options] > 0).any():
                options = options[quotes.bid[options] > 0]
            count = max(INDEX_STRIKES if number == INDEX else VIX_STRIKES, FEW_HELD // len(self.groups))
            is_held[options] = spaced_strikes(quotes.log_moneyness[options], quotes.std[options].min(), count)
            is_held[rows.stop - 1] |= number != INDEX
        return is_held

    def worst_of_runs(self, misses: Floats) -> Bools:
        """Of each run of neighbouring strikes that are outside, the furthest. The others will follow it."""
        is_worst = np.zeros(len(misses), bool)
        for group in self.groups:
            outside = group.rows.start + np.flatnonzero(misses[group.rows] > 1)
            for run in by_expiry(outside - np.arange(len(outside))):
                is_worst[outside[run][misses[outside[run]].argmax()]] = True
        return is_worst

    def payoffs(self, is_held: Bools, chain: VixChain, levels: Sequence[Floats]) -> Mapping[int, Floats]:
        """Those of the held quotes, by the index of their time."""
        by_time: dict[int, list[Floats]] = {}
        for group in self.groups:
            atoms, _, variance = _law(group, chain, levels)
            payoffs = smoothed_payoffs(
                atoms, variance, self.quotes.log_moneyness[group.rows][is_held[group.rows]]
            )
            if group.number != INDEX:
                payoffs[-1] = levels[group.number]
            by_time.setdefault(group.k, []).append(payoffs)
        return {k: np.vstack(parts) for k, parts in by_time.items()}

    def prices(self, chain: VixChain, levels: Sequence[Floats]) -> Floats:
        """The chain's, at all the quotes."""
        return np.concatenate(parallel_map(functools.partial(self._prices, chain, levels), self.groups))

    def _prices(self, chain: VixChain, levels: Sequence[Floats], group: Group) -> Floats:
        law = _law(group, chain, levels)
        prices = prices_under(law.in_order(), self.quotes.log_moneyness[group.rows])
        if group.number != INDEX:
            prices[-1] = law.weights @ levels[group.number]
        return prices


def _law(group: Group, chain: VixChain, levels: Sequence[Floats]) -> Mixture:
    if group.number == INDEX:
        return Mixture(chain.nodes[group.k], chain.marginals[group.k], chain.smoothing_variance[group.k])
    return Mixture(np.log(levels[group.number]), chain.marginals[group.k], 0.0)
