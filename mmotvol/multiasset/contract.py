"""A product bound to several underlyings."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

from mmotvol._base.times import future_times, grid_index
from mmotvol._base.typing import Floats
from mmotvol._native.threads import parallel_map, while_wanted
from mmotvol.market.errors import warn
from mmotvol.multiasset.market import JointMarket
from mmotvol.multiasset.paths import GROUPS, Drawn, JointPaths, Spots
from mmotvol.pricing.contract import Binder, Contract, check_one_future, check_product, period_stds
from mmotvol.pricing.effort import Effort
from mmotvol.products import TermSheet
from mmotvol.products.terms import Product
from mmotvol.scripts.closes import Closes
from mmotvol.scripts.payoff import Payoff
from mmotvol.scripts.record import Record
from mmotvol.scripts.timeline import History, MarketMove


class Fixings:
    """Picks a payoff's from the spots at some ``dates``, which count from ``elapsed`` years before it."""

    def __init__(self, payoff: Payoff | Record, dates: Floats, elapsed: float = 0.0) -> None:
        rows = grid_index(dates, payoff.times + elapsed)
        self.places = list(zip(payoff.program.underlyings, rows.tolist(), strict=True))

    def __call__(self, spots: Spots) -> Floats:
        """(paths, fixings)."""
        return np.array(self.rows(spots)).T

    def rows(self, spots: Spots) -> list[Floats]:
        return [spots[name][row] for name, row in self.places]


class JointContract(Contract):
    """It is valued on paths of the members that it ``reads``. Its ``market`` is as much as those need."""

    binder: "JointBinder"

    def __init__(self, product: Product, record: Record, market: JointMarket, binder: "JointBinder") -> None:
        discounting = dataclasses.replace(market.first, curves=binder.funded_curves(market.paying))
        super().__init__(product, record, discounting, binder)
        names = set(record.program.underlyings)
        self.reads = [name for name in market.members if name in names]
        self.market = market.needed_for(names, record.has_dates)

    def _own_fast_path(self) -> None:
        return None

    def moved(self, market: JointMarket, elapsed: float) -> "JointContract":
        """As ``after`` does for one underlying."""
        record = self.record
        if elapsed or record.reads_spot_now:
            record = self.binder.record(self.product, MarketMove(elapsed, market.spots))
        return JointContract(self.product, record, market, self.binder)

    @property
    def period_stds(self) -> Floats:
        stds = np.empty(len(self.record.times))
        for name in self.reads:
            is_own = [each == name for each in self.record.program.underlyings]
            stds[is_own] = period_stds(self.market.members[name].model, self.record.times[is_own])
        return stds

    def paths(self, effort: Effort) -> JointPaths:
        return JointPaths(self.market, future_times(self.record.times), effort.resolution)

    def means(self, paths: JointPaths, amounts: Callable[[Drawn], Floats], effort: Effort) -> Floats:
        """(GROUPS, rows): each group's mean of the ``amounts`` (rows, paths) of its blocks."""
        blocks_of = paths.groups(effort.n_paths, effort.entropy)

        def total(group: int) -> Floats:
            return np.sum([amounts(drawn).sum(1) for drawn in while_wanted(blocks_of(group))], axis=0)

        totals = parallel_map(total, range(GROUPS), 1 if self.record.calls_user else paths.most_threads)
        return np.array(totals) / (effort.n_paths // GROUPS)

    def simulate(self, payoff: Payoff, amounts: Callable[[Floats], Floats], effort: Effort) -> Floats:
        paths = self.paths(effort)
        fixings = Fixings(payoff, paths.dates)
        return self.means(
            paths, lambda drawn: amounts(fixings(paths.spots(drawn.shocks, self.reads))), effort
        )

    def pilot_paths(self, effort: Effort) -> Iterator[Floats]:
        paths = self.paths(effort)
        fixings = Fixings(self.record, paths.dates)
        blocks_of = paths.groups(effort.n_paths, effort.entropy)
        for group in range(GROUPS):
            yield from (fixings(paths.spots(drawn.shocks, self.reads)) for drawn in blocks_of(group))


class JointBinder(Binder):
    """A product on one member in the paying currency is left to that member's own model."""

    def __init__(self, market: JointMarket, past_fixings: Any, funding_spread: Any) -> None:
        first = market.first
        closes = None if past_fixings is None else Closes(past_fixings, needs_names=len(market.members) > 1)
        super().__init__(first, closes, funding_spread)
        self.market = market
        self.history = History(first.curves, first.valuation_date, first.clock.exchange, closes, market.spots)
        self.of_member = {
            name: Binder(member.model, closes, funding_spread, market.paying, underlying=name)
            for name, member in market.members.items()
            if member.quanto is None
        }

    def __call__(self, product: Product) -> Contract:
        check_product(product)
        if not self.needs_paths(product):
            return self.of_member[self.underlying_of(product)](product)
        contract = JointContract(product, self.record(product), self.market, self)
        for name in contract.reads:
            if (curves := self.market.members[name].model.curves).is_future:
                check_one_future(product, curves, contract.dates[-1])
        warn(*contract.record.doubts)
        return contract

    def needs_paths(self, product: Product) -> bool:
        return isinstance(product, TermSheet) or self.underlying_of(product) not in self.of_member

    def underlying_of(self, product: Product) -> Hashable:
        """None if the product names none or several, and the model has several."""
        names = product._underlyings() or self.market.members
        return next(iter(names)) if len(names) == 1 else None
