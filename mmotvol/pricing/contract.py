"""A product bound to a model: the record of its script, and any fast path to its value."""

import copy
import dataclasses
import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any, cast

import numpy as np

from mmotvol._base import checks
from mmotvol._base.typing import Floats, Value
from mmotvol.market.errors import warn
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.fitted import FittedModel
from mmotvol.products import Book
from mmotvol.products.induction.fast_path import Settled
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
        self.fast_path = Settled(model) if record.is_settled else product._fast_path(model, record)
        self.payoffs: dict[Hashable, Payoff] = {}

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


class Binder:
    """Binds products to one model, with one table of closes and one funding spread."""

    def __init__(self, model: LocalVolModel, past_fixings: Any = None, funding_spread: Any = 0.0) -> None:
        if abs(checks.finite("funding_spread", funding_spread)) >= MAX_FUNDING_SPREAD:
            raise ValueError(
                f"funding_spread is a decimal below {MAX_FUNDING_SPREAD:g} in size, such as 0.008 for 80 bp, "
                f"not {funding_spread!r}."
            )
        closes = None if past_fixings is None else Closes(past_fixings)
        self.history = History(model.curves, model.valuation_date, model.clock.exchange, closes)
        self.funding_spread = float(funding_spread)
        self.model = self.funded(model)

    def __call__(self, product: Product) -> Contract:
        _check_product(product)
        contract = Contract(product, self.record(product), self.model, self)
        if contract.curves.is_future and (contract.fast_path is None or contract.fast_path.needs_one_future):
            _check_one_future(contract)
        warn(*contract.record.doubts)
        return contract

    def record(self, product: Product, move: MarketMove | None = None) -> Record:
        """Of its script, today or after a market move."""
        trade = Recorder(self.history, move, shape_of(product))
        with np.errstate(all="ignore"):  # An amount that is not finite gets its own error.
            product._script(trade)
        return trade.record(product._past_terms)

    def funded(self, model: LocalVolModel) -> LocalVolModel:
        """Only its discounts change. It is a shallow copy, which keeps the chains that have been built."""
        if not self.funding_spread:
            return model
        discounts = model.curves.discounts * np.exp(-self.funding_spread * model.curves.times)
        funded = copy.copy(model)
        vars(funded)["curves"] = dataclasses.replace(model.curves, discounts=discounts)
        return funded


def shape_of(product: Product) -> tuple[int, ...]:
    """That of its values: () unless it is a ladder."""
    return np.shape(getattr(product, "strike", 0.0))


def _check_product(product: Any) -> None:
    if isinstance(product, Book):
        raise TypeError("This method takes one product. For the values of a Book, use risk.")
    if not isinstance(product, Product):
        raise TypeError(
            f"The product must come from mmotvol.products, such as European(100, 1.0), not {product!r}. "
            "A function goes in a TermSheet, and a QuantLib instrument to to_quantlib().price."
        )


def _check_one_future(contract: Contract) -> None:
    curves = contract.curves
    end = contract.dates[-1]
    futures = curves.forward(np.append(curves.times, end).clip(max=end))
    if np.ptp(futures) > SAME_FUTURE * curves.spot:
        raise ValueError(
            f"This {type(contract.product).__name__} depends on a path, but the expiries up to its maturity "
            f"are on different futures, from {futures.min():.6g} to {futures.max():.6g}. Fit the options on "
            "its own future alone."
        )
