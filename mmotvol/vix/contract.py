"""A product bound to an index and its VIX."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, cast

import numpy as np

from mmotvol._base.times import future_times, grid_index
from mmotvol._base.typing import Bools, Floats, Ints, Value
from mmotvol.market.errors import warn
from mmotvol.model.paths.draws import BLOCK
from mmotvol.pricing.contract import Binder, Contract, check_product
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.engines.montecarlo import simulate
from mmotvol.products import Digital, European, Forward, Underlying
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.products.terms import Product
from mmotvol.readers.underlyings import are_other_underlyings, underlying_named
from mmotvol.scripts.closes import Closes, Column
from mmotvol.scripts.payoff import Payoff
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder
from mmotvol.scripts.timeline import History
from mmotvol.vix.chain import WINDOW
from mmotvol.vix.model import VixModel, VixSampler

UNNAMED = "spot"
"""What errors call an index whose quotes gave no ticker."""


def refuse_shifts() -> NoReturn:
    raise ValueError(
        "A joint fit of VIX cannot be shifted, so it has Greeks only for what pays on the index at one date. "
        "Fit moved quotes, or use calibrator_, the index's local vol."
    )


def names_vix(name: Hashable, own_name: str) -> bool:
    """Any volatility index also answers to VIX."""
    return underlying_named(name) in (underlying_named(own_name), "VIX")


@dataclass(frozen=True, eq=False)
class _History(History):
    """Its ``spots`` are the index's and then VIX's, and its ``closes`` the index's alone."""

    vix_closes: Closes | None = None


class _Recorder(Recorder):
    """A fixing is the index's unless it names VIX."""

    ON_PATHS = "Under a joint fit of VIX, a trade that depends on the path"
    history: _History
    _index_named: Hashable = None

    def named(self, name: Hashable) -> Hashable:
        name = self.underlying if name is None else name
        index, vix = self.history.spots
        if names_vix(name, str(vix)):
            return vix
        if index == UNNAMED and name not in (None, UNNAMED):  # It takes the first name that it is given.
            self._index_named = self._index_named or name
        known = self._index_named if index == UNNAMED else index
        if name != index and are_other_underlyings(name, known):
            raise ValueError(f"The trade is on {name!r}, but the model is of {known!r} and {vix!r}.")
        return index

    def closes(self, name: Hashable = None) -> Column:
        index, vix = self.history.spots
        if self.named(name) == vix:
            return {} if self.history.vix_closes is None else self.history.vix_closes.of(None)
        if self.history.closes is None:
            return {}
        return self.history.closes.of(self._index_named, models_own=None if index == UNNAMED else index)


class _AtSettlement(FastPath):
    """Of a trade whose one fixing is VIX at an expiry."""

    methods = ("chain", "monte_carlo")

    def __init__(self, contract: "VixContract", expiry: float) -> None:
        super().__init__(contract.model, contract.record.times)
        self.payoff = Payoff(contract.record, contract.curves.discount, rules={})
        self.known_value = contract.known_value
        self.expiry = expiry

    def chain_value(self) -> Value:
        levels, mass = cast(VixModel, self.model).vix_law(self.expiry)
        return float(mass @ self.payoff.value(levels[:, None])) - self.known_value


class VixContract(Contract):
    """It is valued on the joint chain. VIX on the day of one of its expiries is that morning's settlement."""

    model: VixModel

    def _own_fast_path(self) -> FastPath | None:
        times, is_vix = self._fixings(self.record)
        is_settlement = is_vix.tolist() == [True] and times[0] in self.model.vix_expiries
        return _AtSettlement(self, times[0]) if is_settlement and not self.record.rights else None

    def _fixings(self, payoff: Payoff | Record) -> tuple[Floats, Bools]:
        """The time of each, and whether it is of VIX."""
        model = self.model
        is_vix = np.array([name == model.vix_name for name in payoff.program.underlyings], bool)
        times = np.where(is_vix, model.settled(payoff.times), payoff.times)
        if not model.has_vix(times[is_vix]).all():
            raise ValueError(
                f"The trade reads {model.vix_name} at {times[is_vix].max():.6g} years, but the model has "
                f"it only up to {model.horizon - WINDOW:.6g}: 30 days before the index's last expiry."
            )
        return times, is_vix

    def _paths(self, payoff: Payoff | Record) -> tuple[Floats, Callable[..., VixSampler], Ints]:
        """The dates, what makes a sampler on them, and the column of its paths that each fixing is."""
        times, is_vix = self._fixings(payoff)
        dates = future_times(times)
        places = grid_index(dates, times)
        return dates, partial(VixSampler, self.model, dates[places[is_vix]]), places + len(dates) * is_vix

    def simulate(self, payoff: Payoff, amounts: Callable[[Floats], Floats], effort: Effort) -> Floats:
        dates, make_sampler, columns = self._paths(payoff)
        return simulate(
            self.model,
            dates,
            lambda paths: amounts(paths[:, columns]),
            n_paths=effort.n_paths,
            random_state=effort.entropy,
            sobol=effort.sobol,
            suits_threads=not self.record.calls_user,
            make_sampler=make_sampler,
        )

    def pilot_paths(self, effort: Effort) -> Iterator[Floats]:
        dates, make_sampler, columns = self._paths(self.record)
        sampler = make_sampler(dates, effort.entropy, antithetic=True, sobol=False)
        return (paths[:, columns] for paths in sampler.batches(effort.n_paths, BLOCK))

    def under(self, model: Any) -> NoReturn:
        refuse_shifts()

    def after(self, move: Any, model: Any) -> NoReturn:
        refuse_shifts()


class VixBinder(Binder):
    """What pays on the index at one date needs only its law, and is bound as under any model."""

    recorder = _Recorder

    def __init__(
        self, model: VixModel, past_fixings: Any, funding_spread: Any, underlying: str | None
    ) -> None:
        super().__init__(model, past_fixings, funding_spread)
        self.vix_name = model.vix_name
        (level,), _ = model.vix_law(0.0)
        spots: dict[Hashable, float] = {
            underlying or UNNAMED: model.curves.forward(0.0),
            model.vix_name: level,
        }
        closes = vix_closes = None
        if (given := self.history.closes) is not None:
            is_vix = [names_vix(label, model.vix_name) for label in given.table.columns]
            closes = given.among([not each for each in is_vix])
            vix_closes = given.among(is_vix)
        terms = model.curves, model.valuation_date, model.clock.exchange
        self.history = _History(*terms, closes, spots, vix_closes=vix_closes)
        self.of_index = Binder(model, closes, funding_spread, underlying=underlying)

    def __call__(self, product: Product) -> Contract:
        check_product(product)
        if not self.needs_paths(product):
            return self.of_index(product)
        if isinstance(product, Underlying):
            raise ValueError(
                f"{self.vix_name} cannot be held. Its future is a Forward to one of its expiries."
            )
        contract = VixContract(product, self.record(product), self.model, self)
        warn(*contract.record.doubts)
        return contract

    def underlying_of(self, product: Product) -> Hashable:
        """A note without one is on the index, and not on the worst of both."""
        return next(iter(self.history.spots)) if product.underlying is None else product.underlying

    def reads_vix(self, product: Product) -> bool:
        return any(names_vix(name, self.vix_name) for name in product._underlyings())

    def needs_paths(self, product: Product) -> bool:
        return not isinstance(product, European | Digital | Forward | Underlying) or self.reads_vix(product)
