"""A product bound to a model: the record of its script, and any fast path to its value."""

import copy
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any, cast

import numpy as np

from mmotvol._base import checks
from mmotvol._base.typing import Floats, Value
from mmotvol.localvol.reach import money_std
from mmotvol.market.curves import Curves, with_pillars
from mmotvol.market.errors import warn
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.fitted import FittedModel
from mmotvol.pricing.effort import Effort
from mmotvol.pricing.engines.diffusion import DiffusionPaths
from mmotvol.pricing.engines.montecarlo import simulate
from mmotvol.products import Book
from mmotvol.products.induction.fast_path import FastPath, Settled
from mmotvol.products.terms import Product
from mmotvol.scripts.closes import Closes
from mmotvol.scripts.payoff import Payoff
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder
from mmotvol.scripts.timeline import History, MarketMove

SAME_FUTURE = 0.003
"""Expiries on one future agree on it within this share, as parity has it even from wide quotes."""
MAX_FUNDING_SPREAD = 0.25
"""Beyond any issuer that can still sell a note, and below most spreads that were given in percent."""


class Contract:
    """Its value is the ``known_value`` of what has been decided, plus that of the ``fast_path`` for the rest.

    Or else it is the mean of the whole ``record`` on paths. The ``model`` discounts with the funding spread.
    In a ladder, the product's strike and type are arrays, and so is each value.
    ``payoffs`` keeps those that have been fitted on pilot paths.
    """

    def __init__(self, product: Product, record: Record, model: LocalVolModel, binder: "Binder") -> None:
        self.product = product
        self.record = record
        self.model = model
        self.curves = model.curves
        self.binder = binder
        self.known_value: Value = record.known_value(model.curves.discount)
        self.fast_path = Settled(model) if record.is_settled else self._own_fast_path()
        self.payoffs: dict[Hashable, Payoff] = {}

    def _own_fast_path(self) -> FastPath | None:
        return self.product._fast_path(self.model, self.record)

    def under(self, model: LocalVolModel) -> "Contract":
        """The same trade at the same moment and spot."""
        return Contract(self.product, self.record, self.binder.funded(model), self.binder)

    def after(self, move: MarketMove, model: LocalVolModel) -> "Contract":
        """What was fixed today stays fixed, and what is paid on the way is still part of the value."""
        if not (move.elapsed or self.record.reads_spot_now):
            return self.under(model)
        record = self.binder.record(self.product, move)
        return Contract(self.product, record, self.binder.funded(model), self.binder)

    @property
    def fitted(self) -> FittedModel:
        """The model with its chain, which a shifted one lacks."""
        return cast(FittedModel, self.model)

    @cached_property
    def spot(self) -> float:
        return self.curves.forward(0.0)

    @cached_property
    def methods(self) -> tuple[str, ...]:
        """The ways to its value."""
        methods = ("monte_carlo",) if self.fast_path is None else self.fast_path.methods
        is_beyond_paths = self.record.is_continuous and not self.record.is_settled
        return tuple(method for method in methods if not (is_beyond_paths and method == "monte_carlo"))

    @property
    def default_method(self) -> str:
        return "monte_carlo" if self.fast_path is None else self.fast_path.default_method

    @property
    def dates(self) -> Floats:
        """The times at which the spot still matters; only 0 once the trade is settled."""
        return self.record.times if self.fast_path is None else self.fast_path.dates

    @property
    def spot_range(self) -> tuple[float, float]:
        return (0.0, math.inf) if self.fast_path is None else self.fast_path.spot_range

    @property
    def needs_dynamics(self) -> bool:
        return self.fast_path is None or self.fast_path.needs_dynamics

    @property
    def suits_threads(self) -> bool:
        """A user's function may not expect them."""
        return not any(map(callable, vars(self.product).values()))

    @property
    def period_stds(self) -> Floats:
        """For each fixing, the std of the log return since the one before."""
        return period_stds(self.model, self.record.times)

    def simulate(self, payoff: Payoff, amounts: Callable[[Floats], Floats], effort: Effort) -> Floats:
        """(groups, rows): each independent group's mean of the ``amounts`` (rows, paths), given spots."""
        return simulate(
            self.fitted,
            payoff.times,
            amounts,
            n_paths=effort.n_paths,
            random_state=effort.entropy,
            sobol=effort.sobol,
            suits_threads=not self.record.calls_user,
        )

    def diffusion_paths(self, times: Floats, effort: Effort) -> DiffusionPaths:
        return DiffusionPaths(self.model, times, effort.n_paths, effort.entropy, effort.resolution)

    def pilot_paths(self, effort: Effort) -> Iterable[Floats]:
        """Batches of spots (paths, fixings)."""
        return self.diffusion_paths(self.record.times, effort).batches()


class Binder:
    """Binds products to one model, with one table of closes and one funding spread.

    It refuses a product that is not on the model's ``underlying``, if that has a name. For one of several,
    the ``paying`` curves discount in place of its own.
    """

    recorder = Recorder

    def __init__(
        self,
        model: LocalVolModel,
        past_fixings: Any = None,
        funding_spread: Any = 0.0,
        paying: Curves | None = None,
        underlying: Hashable = None,
    ) -> None:
        if abs(checks.finite("funding_spread", funding_spread)) >= MAX_FUNDING_SPREAD:
            raise ValueError(
                f"funding_spread is a decimal below {MAX_FUNDING_SPREAD:g} in size, such as 0.008 for 80 bp, "
                f"not {funding_spread!r}."
            )
        closes = past_fixings if isinstance(past_fixings, Closes | None) else Closes(past_fixings)
        self.history = History(
            model.curves, model.valuation_date, model.clock.exchange, closes, underlying=underlying
        )
        self.funding_spread = float(funding_spread)
        self.paying = None if paying is None or _discount_alike(paying, model.curves) else paying
        self.model = self.funded(model)

    def __call__(self, product: Product) -> Contract:
        check_product(product)
        contract = Contract(product, self.record(product), self.model, self)
        if contract.curves.is_future and (contract.fast_path is None or contract.fast_path.needs_one_future):
            check_one_future(product, contract.curves, contract.dates[-1])
        warn(*contract.record.doubts)
        return contract

    def needs_paths(self, product: Product) -> bool:
        """Whether even an option does, so that it cannot be part of a ladder."""
        return False

    def record(self, product: Product, move: MarketMove | None = None) -> Record:
        """Of its script, today or after a market move."""
        trade = self.recorder(self.history, move, shape_of(product), self.underlying_of(product))
        with np.errstate(all="ignore"):  # An amount that is not finite gets its own error.
            product._script(trade)
        return trade.record(product._past_terms)

    def underlying_of(self, product: Product) -> Hashable:
        return product.underlying

    def funded(self, model: LocalVolModel) -> LocalVolModel:
        """Only its discounts change. It is a shallow copy, which keeps the chains that have been built."""
        if not self.funding_spread and self.paying is None:
            return model
        funded = copy.copy(model)
        vars(funded)["curves"] = self.funded_curves(model.curves)
        return funded

    def funded_curves(self, curves: Curves) -> Curves:
        """After a shift, they keep today's spread to the paying curves."""
        if self.paying is not None:
            curves = with_pillars(curves, self.paying.times)
            ratios = self.paying.discount(curves.times) / self.history.curves.discount(curves.times)
            curves = dataclasses.replace(curves, discounts=curves.discounts * ratios)
        discounts = curves.discounts * np.exp(-self.funding_spread * curves.times)
        return dataclasses.replace(curves, discounts=discounts)


def _discount_alike(first: Curves, second: Curves) -> bool:
    return np.array_equal(first.times, second.times) and np.array_equal(first.discounts, second.discounts)


def period_stds(model: LocalVolModel, times: Floats) -> Floats:
    """Of the log return to each of the rising times from the one before, at the mean vol of them all."""
    variance_times = model.clock.variance_time(times)
    life_shares = np.diff(variance_times, prepend=0.0) / variance_times[-1]
    return money_std(model.surface, variance_times[-1]) * np.sqrt(life_shares)


def shape_of(product: Product) -> tuple[int, ...]:
    """That of its values: () unless it is a ladder."""
    return np.shape(getattr(product, "strike", 0.0))


def check_product(product: Any) -> None:
    if isinstance(product, Book):
        raise TypeError("This method takes one product. For the values of a Book, use risk.")
    if not isinstance(product, Product):
        raise TypeError(
            f"The product must come from mmotvol.products, such as European(100, 1.0), not {product!r}. "
            "A function goes in a TermSheet, and a QuantLib instrument to to_quantlib().price."
        )


def check_one_future(product: Product, curves: Curves, end: float) -> None:
    futures = curves.forward(np.append(curves.times, end).clip(max=end))
    if np.ptp(futures) > SAME_FUTURE * curves.spot:
        raise ValueError(
            f"This {type(product).__name__} depends on a path, but the expiries up to its maturity "
            f"are on different futures, from {futures.min():.6g} to {futures.max():.6g}. Fit the options on "
            "its own future alone."
        )
