"""Early exercise: the fitted chain's European, plus the premium that the induction finds."""

import copy
from typing import Any

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats, Value
from mmotvol.market import schedules
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells, mean_ramp, mean_step
from mmotvol.model.induction.legs import Event, Exercise, Leg, Update, exercised
from mmotvol.pricing.contracts.ageing import Aged, MarketMove, with_terms
from mmotvol.pricing.contracts.base import CALL, Contract
from mmotvol.pricing.contracts.european import EuropeanContract, european_option
from mmotvol.pricing.engines.results import Gradient
from mmotvol.products import American, Bermudan
from mmotvol.products.terms import Product

ROUNDING = 1e-12
"""A relative difference that rounding alone can explain, and far below any that matters to a price."""
AMERICAN_STEP_MULTIPLE = 3.0
"""Exercise only at the steps errs in proportion to their length, so an American takes more of them.

Past a year the multiple grows with the root of the maturity. Both are judgements.
"""
PREMIUM_RESOLUTION = 0.25
"""Of the nodes. Their error is all but the same with early exercise and without, so a premium needs few."""


class BermudanContract(Contract):
    leg_weights = (1.0, 0.0)

    def __init__(self, product: American | Bermudan, model: LocalVolModel) -> None:
        super().__init__(product, model)
        self.dates = self._exercise_dates()
        self.maturity = float(self.dates[-1])
        self.can_exercise_today = self.dates[0] == 0
        self.underlying = self.curves.forward(self.maturity) if self.curves.is_future else self.spot
        self.european = EuropeanContract(
            european_option(product.strike, self.maturity, product.option_type), model
        )

    def simplified(self) -> Product | None:
        return self.european.simplified()

    def aged(self, market_move: MarketMove) -> Aged:
        """A date that falls on the way is moved to its end, so that the right to exercise is not lost."""
        dates = tuple(dict.fromkeys(map(market_move.until, self.dates.tolist())))
        return Aged(with_terms(self.product, exercise_dates=dates))

    def legs(self, resolution: float) -> list[Leg]:
        """The option with early exercise, and without."""
        return [self._early_exercise_leg(), *self.european.legs(resolution)]

    def induction_value(self, resolution: float) -> Value:
        early, held = self._leg_values(resolution)
        premium = np.where(self._is_exercised_today(early), 0.0, np.maximum(early - held, 0.0))
        return np.maximum(self.european.chain_value() + premium, self._value_if_exercised_today)

    def gradient(self, resolution: float) -> Gradient:
        mesh, (early, held) = self._leg_gradients(resolution)
        european = self.european.gradient(resolution)
        if self._is_exercised_today(early.value):
            return Gradient()
        premium = mesh.by_coefficient(early.by_log_vol - held.by_log_vol)
        return Gradient(surface=european.surface + premium, constraints=european.constraints)

    def _exercise_dates(self) -> Floats:
        dates = self._schedule("exercise_dates", is_seasoned=True)
        if not len(dates):
            raise ValueError("exercise_dates must include a date on or after the valuation date.")
        return dates

    def _early_exercise_leg(self) -> Leg:
        """Today's spot is a node, so exercise today needs no average over cells."""
        return Leg([Event(t, self._exercise_in_cells if t > 0 else self._exercise) for t in self.dates])

    def _exercise_value(self, t: float, spots: Any) -> Any:
        return self.curves.discount(t) * self.side * (spots - self.product.strike)

    @property
    def _value_if_exercised_today(self) -> Value:
        return self.can_exercise_today * self._exercise_value(0.0, self.underlying)

    def _is_exercised_today(self, value: Value) -> Any:
        return (value > 0) & (value <= self._value_if_exercised_today * (1 + ROUNDING))

    def _exercise(self, t: float, cells: Cells, values: Floats) -> Update:
        return exercised(values, self._exercise_value(t, cells.spots))

    def _exercise_in_cells(self, t: float, cells: Cells, values: Floats) -> Update:
        return _exercised_in_cells(self._exercise_value(t, cells.spots), cells, values)


class AmericanContract(BermudanContract):
    """An American option: exercise at every step, but for a call not from the close before an ex-date on."""

    vega_resolution = 0.35
    """Half the work of the usual 0.5, which makes up for some of the extra steps."""

    def __init__(self, product: American | Bermudan, model: LocalVolModel) -> None:
        super().__init__(product, model)
        self.step_multiple = AMERICAN_STEP_MULTIPLE * max(self.maturity, 1.0) ** 0.5
        self.ex_times = self.curves.dividend_times[self.curves.dividend_times <= self.maturity]
        self.last_chances = self.ex_times
        if self.curves.dividend_cash.any():  # A model that was stored without any keeps its prices.
            self.last_chances = schedules.closes_before(
                model.clock.valuation_date, self.exchange, self.ex_times
            )

    @property
    def mesh_dates(self) -> Floats:
        return np.union1d(self.dates, self.last_chances)

    def premium(self, step_share: float) -> Value:
        """Over the European, under the diffusion alone, in this share of the usual time steps."""
        coarse = copy.copy(self)
        coarse.step_multiple *= step_share / PREMIUM_RESOLUTION
        early, held = coarse._leg_values(PREMIUM_RESOLUTION)
        return np.maximum(early - held, 0.0)

    def aged(self, market_move: MarketMove) -> Aged:
        """A call could have been exercised before any dividends on the way."""
        aged = self._aged(market_move)
        is_due = self.curves.dividend_times <= min(market_move.elapsed, self.maturity) + SAME_TIME
        if not is_due.any():
            return aged
        before_drop = market_move.after + self.curves.dividend_amounts[is_due].sum()
        return aged._replace(
            exercise_value=np.where(self.side == CALL, before_drop - self.product.strike, -np.inf)
        )

    def _exercise_dates(self) -> Floats:
        return np.array([0.0, self.maturity])

    def _early_exercise_leg(self) -> Leg:
        events = [Event(self.maturity, self._exercise_in_cells)]
        if np.any(self.side == CALL):  # A put gains by waiting for the drop.
            events += [
                Event(t, self._exercise_before_dividend) for t in np.unique(self.last_chances) if t > 0
            ]
        closed = np.c_[self.last_chances, self.ex_times]
        return Leg(events, exercise=Exercise(self.product.strike, self.side, closed))

    def _exercise_before_dividend(self, t: float, cells: Cells, values: Floats) -> Update:
        spots = cells.spots
        if t in self.ex_times:  # No close is known, and the cells are those after the drop.
            spots = self.curves.spot_at(t - SAME_TIME, self.curves.level_at(t, spots))
        for_calls = np.where(self.side == CALL, self._exercise_value(t, spots), -self.product.strike)
        return _exercised_in_cells(for_calls, cells, values)


def _exercised_in_cells(exercise_values: Floats, cells: Cells, values: Floats) -> Update:
    """The boundary falls between nodes; averaging over the cell keeps it from jumping between them."""
    gain = exercise_values - values
    gain_width = np.abs(np.gradient(gain, axis=0)) + ROUNDING * cells.widths
    share = mean_step(gain, gain_width)
    # The result is the values plus the mean gain, split so that the adjoint sees what survives.
    return Update(cash=mean_ramp(gain, gain_width) + share * values, survival=1 - share)
