"""The forward start, whose state is the spot at which its strike is set."""

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.model.induction.cells import Cells, mean_ramp
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.pricing.contracts.ageing import Aged, MarketMove
from mmotvol.pricing.contracts.european import european_option
from mmotvol.pricing.contracts.fixings.running import RunningContract
from mmotvol.pricing.engines.mesh import TAIL_STDS
from mmotvol.pricing.engines.paths import Paths
from mmotvol.products import ForwardStart
from mmotvol.products.terms import Product


class ForwardStartContract(RunningContract):
    """Its ``fixings`` are the start, which is 0 once it has passed, and the maturity."""

    product: ForwardStart
    value_resolution = 1.0
    state_stds = TAIL_STDS
    """As for a cliquet, of which this is one period."""

    def simplified(self) -> Product | None:
        if self.fixings[0] > 0:
            return None
        strike = self.product.moneyness * (self.product.initial_level or self.spot)
        return european_option(strike, self.maturity, self.product.option_type)

    def aged(self, market_move: MarketMove) -> Aged:
        start = market_move.until(self.fixings[0])
        return self._aged(market_move, start=start, initial_level=None if start else market_move.after)

    def legs(self, resolution: float) -> list[Leg]:
        states = self._states_around(self.spot, resolution)
        strikes = self.product.moneyness * states.levels

        def set_strike(t: float, cells: Cells, values: Floats) -> Update:
            return Update(next_state=states.index_of(cells.spots))

        def pay(t: float, cells: Cells, values: Floats) -> Update:
            return Update(cash=self.discount * mean_ramp(self.side * (cells.spots - strikes), cells.widths))

        return [states.leg([Event(self.fixings[0], set_strike), Event(self.maturity, pay)])]

    def paths(self) -> Paths:
        def value(spots: Floats) -> Floats:
            at_start, at_maturity = spots.T
            return self.discount * np.maximum(
                self.side * (at_maturity - self.product.moneyness * at_start), 0.0
            )

        return Paths(self.dates, value)

    def _fixings(self) -> Floats:
        product = self.product
        today = self.model.valuation_date
        is_struck = product.initial_level is not None
        has_passed = is_struck and not schedules.upcoming((product.start,), today, self.exchange)
        start = (
            0.0 if has_passed else schedules.years("start", product.start, today, self.exchange, today=True)
        )
        if start < SAME_TIME:
            return np.array([0.0, self.maturity])
        if is_struck:
            raise ValueError("initial_level is the spot at start, which is still to come. Leave it out.")
        if start > self.maturity - SAME_TIME:
            raise ValueError(f"start, at {start:g} years, must be before the maturity of {self.maturity:g}.")
        return np.array([start, self.maturity])
