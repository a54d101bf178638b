"""The Asian option, whose state is the average so far."""

import functools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.schedules import Schedule, When
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells, mean_ramp
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.products.european import option_payoff
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.products.induction.states import RunningInduction
from mmotvol.products.past import after_own_fixings
from mmotvol.products.terms import Product, one_of, side_of
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder

NARROWEST_CELL = 1e-15
"""Relative to the average, about its rounding: far down the mesh, the last fixing does not move it."""


@dataclass(frozen=True)
class Asian(Product):
    """A call or a put on the average of the spot.

    At maturity a call pays ``max(average - strike, 0)`` and a put ``max(strike - average, 0)``.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    maturity : float or date
        The payment date, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
    fixings : int or sequence of times, default 12
        The dates of the average: a count of evenly spaced ones that end at maturity, or a rising list.
        Today's spot counts only if the list starts at 0.
    average : {"arithmetic", "geometric"}, default "arithmetic"
        The kind of average.
    past_fixings : sequence of float, optional
        For a trade that began earlier: the spots that count towards the average already, in place of a
        table of closes.

    Examples
    --------
    >>> from mmotvol.products import Asian
    >>> weekly = Asian(100, 1.0, fixings=52)
    """

    strike: float
    maturity: When
    option_type: str = "call"
    _: KW_ONLY
    fixings: Schedule = 12
    average: str = "arithmetic"
    past_fixings: Sequence[float] | Floats = ()

    _own_checks: ClassVar = {"average": one_of("arithmetic", "geometric")}
    _past_terms: ClassVar = "its own past_fixings"

    def _script(self, trade: Recorder) -> None:
        maturity = trade.years("maturity", self.maturity)
        listed = trade.schedule("fixings", self.fixings, maturity)
        dates = after_own_fixings("fixings", listed, self.past_fixings)
        is_geometric = self.average == "geometric"
        total = 0.0
        for spot in [*self.past_fixings, *map(trade.fixing, dates)]:
            total = total + (np.log(spot) if is_geometric else spot)
            trade.remember(total=total)
        count = len(self.past_fixings) + len(dates)
        average = np.exp(total / count) if is_geometric else total / count
        trade.pay(option_payoff(average, self.strike, side_of(self.option_type)), maturity)
        trade.remember(n_fixed=count - len(trade.ahead(dates)))

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath:
        return AsianInduction(model, record, self)


class AsianInduction(RunningInduction):
    """``so_far`` is the average of the ``n_fixed`` spots that count already, if there are any."""

    def __init__(self, model: LocalVolModel, record: Record, product: Asian) -> None:
        super().__init__(model, record.times, record.maturity)
        self.product = product
        self.n_fixed = record.state["n_fixed"]
        self.so_far = self.curves.forward(0.0)
        if self.n_fixed:
            mean = record.state["total"] / self.n_fixed
            self.so_far = math.exp(mean) if product.average == "geometric" else mean

    def legs(self, resolution: float) -> list[Leg]:
        states = self._states_around(self.so_far, resolution)

        def fix(number: int, t: float, cells: Cells, values: Floats) -> Update:
            average = self._next_average(states.levels, cells.spots, weight=1 / number)
            if number < self.n_fixed + len(self.dates):
                return Update(next_state=states.index_of(average))
            widths = np.abs(np.gradient(average, axis=0)) + NARROWEST_CELL * average
            payoff = mean_ramp(side_of(self.product.option_type) * (average - self.product.strike), widths)
            return Update(cash=self.discount * payoff)

        numbered = enumerate(self.dates, start=self.n_fixed + 1)
        return [states.leg([Event(t, functools.partial(fix, number)) for number, t in numbered])]

    def _next_average(self, average: Floats, spots: Floats, weight: float) -> Floats:
        if self.product.average == "geometric":
            return average ** (1 - weight) * spots**weight
        return (1 - weight) * average + weight * spots
