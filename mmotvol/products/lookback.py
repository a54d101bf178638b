"""The lookback option, whose state is the highest or the lowest fixing so far."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.market.schedules import Schedule, When
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells, mean_ramp
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.products.induction.states import RunningInduction
from mmotvol.products.past import opening, start_of
from mmotvol.products.terms import Product, side_of
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder

STATE_REFINEMENT = 1.5
"""An extreme moves one way only, so its grid can be this much finer for about as many states."""


@dataclass(frozen=True)
class Lookback(Product):
    """An option on the highest or the lowest of today's spot and the fixings.

    At maturity it pays this amount, if that is positive::

                with a strike       without one
        call    highest - strike    final spot - lowest
        put     strike - lowest     highest - final spot

    Parameters
    ----------
    strike : float, optional
        The strike, in the units of the spot. Without one, the strike floats.
    maturity : float or date
        The payment date, in years or as a date. It is required.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
    fixings : int or sequence of times, default 52
        The dates on which the spot is seen: a count of evenly spaced ones that end at maturity, or a rising
        list.
    running_extreme : float, optional
        For a trade that began earlier: its highest spot so far or its lowest, whichever the payoff needs. It
        stands in for today's spot.
    start : float or date, optional
        When it began. The close then stands in for today's spot, and a count of dates runs from then.

    Examples
    --------
    >>> from mmotvol.products import Lookback
    >>> floating_put = Lookback(None, 1.0, "put", fixings=12)
    """

    strike: float | None = None
    maturity: When | None = None
    option_type: str = "call"
    _: KW_ONLY
    fixings: Schedule = 52
    running_extreme: float | None = None
    start: When | None = None

    _own_checks: ClassVar = {"running_extreme": checks.positive}
    _past_terms: ClassVar = "running_extreme"

    def _check_together(self) -> None:
        schedules.when("maturity", self.maturity)  # It has a default only because the strike has one.

    @property
    def _direction(self) -> float:
        """1 where the highest fixing counts, and -1 where the lowest does."""
        return side_of(self.option_type) * (-1 if self.strike is None else 1)

    def _script(self, trade: Recorder) -> None:
        maturity = trade.years("maturity", self.maturity)
        first = opening(trade, self.fixings, start_of(self, trade), maturity, self.running_extreme)
        more_extreme = np.maximum if self._direction > 0 else np.minimum
        # With the strike as a fixing, or the spot at maturity, the payoff needs no floor.
        extreme = first.spot if self.strike is None else more_extreme(first.spot, self.strike)
        against = trade.fixing(maturity) if self.strike is None else self.strike
        trade.remember(extreme=extreme)
        for spot in [*map(trade.fixing, first.later_dates), against]:
            extreme = more_extreme(extreme, spot)
            trade.remember(extreme=extreme)
        trade.pay(self._direction * (extreme - against), maturity)

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath | None:
        return LookbackInduction(model, record, self) if "extreme" in record.state else None


class LookbackInduction(RunningInduction):
    def __init__(self, model: LocalVolModel, record: Record, product: Lookback) -> None:
        super().__init__(model, record.times, record.maturity)
        self.strike = product.strike
        self.direction = product._direction
        self.first_extreme = record.state["extreme"]

    def legs(self, resolution: float) -> list[Leg]:
        refinement = self._period_refinement * STATE_REFINEMENT
        states = self._states_around(self.first_extreme, resolution * refinement, self.direction)

        def fix(t: float, cells: Cells, values: Floats) -> Update:
            advance = mean_ramp(self.direction * (cells.spots - states.levels), cells.widths)
            # A very wide cell reaches below 0, where the lowest fixing must not follow it.
            floor = np.minimum(states.levels, cells.spots) / 2
            extreme = np.maximum(states.levels + self.direction * advance, floor)
            if t < self.dates[-1]:
                return Update(next_state=states.index_of(extreme))
            against = cells.spots if self.strike is None else self.strike
            return Update(cash=self.discount * self.direction * (extreme - against))

        return [states.leg([Event(t, fix) for t in self.dates])]
