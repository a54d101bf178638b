"""Early exercise: the fitted chain's European, plus the premium that the induction finds."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats, Value
from mmotvol.market import schedules
from mmotvol.market.schedules import When
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells, mean_ramp, mean_step
from mmotvol.model.induction.legs import Event, Exercise, Leg, Update, exercised
from mmotvol.products.european import VanillaInduction
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.products.induction.gradient import Gradient
from mmotvol.products.terms import CALL, Product, side_of
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder

ROUNDING = 1e-12
"""A relative difference that rounding alone can explain, and far below any that matters to a price."""
AMERICAN_STEP_MULTIPLE = 3.0
"""Exercise only at the steps errs in proportion to their length, so an American takes more of them.

Past a year the multiple grows with the root of the maturity. Both are judgements.
"""
PREMIUM_RESOLUTION = 0.25
"""Of the nodes. Their error is all but the same with early exercise and without, so a premium needs few."""


@dataclass(frozen=True)
class American(Product):
    """A call or a put that can be exercised at any time from now to maturity.

    On exercise a call pays ``spot - strike`` and a put ``strike - spot``. A call can be exercised just
    before a cash dividend.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    maturity : float or date
        The expiry, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.

    Examples
    --------
    >>> from mmotvol.products import American
    >>> put = American(105, 1.0, "put")
    """

    strike: float
    maturity: When
    option_type: str = "call"

    def _script(self, trade: Recorder) -> None:
        maturity = trade.years("maturity", self.maturity)
        side = side_of(self.option_type)
        # A call could have been exercised before any dividend that a market move has passed.
        curves = trade.history.curves
        dividends = curves.dividend_amounts[curves.dividend_times <= min(trade.now, maturity) + SAME_TIME]
        for date, spot in trade.watch(trade.now, maturity):
            if len(dividends) and not trade.until(date):
                spot = spot + (side == CALL) * dividends.sum()
                trade.remember(least_value=side * (spot - self.strike))
            trade.holder_may_put(side * (spot - self.strike), date)

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath:
        side = side_of(self.option_type)
        return AmericanInduction(model, record.maturity, self.strike, side, **record.state)


@dataclass(frozen=True)
class Bermudan(Product):
    """A call or a put that can be exercised on given dates.

    On exercise a call pays ``spot - strike`` and a put ``strike - spot``.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    exercise_dates : sequence of times
        In rising order, as years or dates. The last is the maturity, and 0 allows exercise today.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.

    Examples
    --------
    >>> from mmotvol.products import Bermudan
    >>> put = Bermudan(105, [0.25, 0.5, 0.75, 1.0], "put")
    """

    strike: float
    exercise_dates: Sequence[When] | Floats
    option_type: str = "call"

    _own_checks: ClassVar = {"exercise_dates": schedules.dates}

    def _script(self, trade: Recorder) -> None:
        """A date that a shift has passed is moved to its end, so that the right is not lost."""
        side = side_of(self.option_type)
        dates = trade.schedule("exercise_dates", self.exercise_dates)
        for date in dates[dates >= 0].tolist():
            if trade.until(date) or trade.move.has_happened:
                trade.holder_may_put(side * (trade.fixing(date) - self.strike), date)
            else:
                trade.holder_may_put(side * (trade.spot_now() - self.strike), trade.now)

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath:
        dates = np.unique([right.date for right in record.rights])
        return BermudanInduction(model, dates, self.strike, side_of(self.option_type))


class BermudanInduction(FastPath):
    """Its first date is 0 if it can be exercised now."""

    leg_weights = (1.0, 0.0)
    needs_one_future = False

    def __init__(self, model: LocalVolModel, dates: Floats, strike: Value, side: Value) -> None:
        super().__init__(model, dates)
        self.strike = strike
        self.side = side
        self.can_exercise_today = dates[0] == 0
        self.underlying = self.curves.forward(self.maturity if self.curves.is_future else 0.0)
        self.european = VanillaInduction(model, self.maturity, strike, side)
        self.ladder_size = self.european.ladder_size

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

    def _early_exercise_leg(self) -> Leg:
        """Today's spot is a node, so exercise today needs no average over cells."""
        return Leg([Event(t, self._exercise_in_cells if t > 0 else self._exercise) for t in self.dates])

    def _exercise_value(self, t: float, spots: Any) -> Any:
        return self.curves.discount(t) * self.side * (spots - self.strike)

    @property
    def _value_if_exercised_today(self) -> Value:
        return self.can_exercise_today * self._exercise_value(0.0, self.underlying)

    def _is_exercised_today(self, value: Value) -> Any:
        return (value > 0) & (value <= self._value_if_exercised_today * (1 + ROUNDING))

    def _exercise(self, t: float, cells: Cells, values: Floats) -> Update:
        return exercised(values, self._exercise_value(t, cells.spots))

    def _exercise_in_cells(self, t: float, cells: Cells, values: Floats) -> Update:
        return _exercised_in_cells(self._exercise_value(t, cells.spots), cells, values)


class AmericanInduction(BermudanInduction):
    """Exercise at every step, but for a call not from the close before an ex-date on.

    It is worth at least the ``least_value``, for which it could have been exercised during a market move.
    """

    vega_resolution = 0.35
    """Half the work of the usual 0.5, which makes up for some of the extra steps."""

    def __init__(
        self,
        model: LocalVolModel,
        maturity: float,
        strike: Value,
        side: Value,
        least_value: Value = -math.inf,
    ) -> None:
        super().__init__(model, np.array([0.0, maturity]), strike, side)
        self.least_value = least_value
        self.step_multiple = AMERICAN_STEP_MULTIPLE * max(self.maturity, 1.0) ** 0.5
        self.ex_times = self.curves.dividend_times[self.curves.dividend_times <= self.maturity]
        self.last_chances = self.ex_times
        if self.curves.dividend_cash.any():  # A model that was stored without any keeps its prices.
            self.last_chances = schedules.closes_before(
                model.clock.valuation_date, model.clock.exchange, self.ex_times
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

    def diffusion_value(self, resolution: float, unshifted: FastPath | None = None) -> Value:
        return np.maximum(super().diffusion_value(resolution, unshifted), self.least_value)

    def induction_value(self, resolution: float) -> Value:
        return np.maximum(super().induction_value(resolution), self.least_value)

    def _early_exercise_leg(self) -> Leg:
        events = [Event(self.maturity, self._exercise_in_cells)]
        if np.any(self.side == CALL):  # A put gains by waiting for the drop.
            events += [
                Event(t, self._exercise_before_dividend) for t in np.unique(self.last_chances) if t > 0
            ]
        closed = np.c_[self.last_chances, self.ex_times]
        return Leg(events, exercise=Exercise(self.strike, self.side, closed))

    def _exercise_before_dividend(self, t: float, cells: Cells, values: Floats) -> Update:
        spots = cells.spots
        if t in self.ex_times:  # No close is known, and the cells are those after the drop.
            spots = self.curves.spot_at(t - SAME_TIME, self.curves.level_at(t, spots))
        for_calls = np.where(self.side == CALL, self._exercise_value(t, spots), -self.strike)
        return _exercised_in_cells(for_calls, cells, values)


def _exercised_in_cells(exercise_values: Floats, cells: Cells, values: Floats) -> Update:
    """The boundary falls between nodes; averaging over the cell keeps it from jumping between them."""
    gain = exercise_values - values
    gain_width = np.abs(np.gradient(gain, axis=0)) + ROUNDING * cells.widths
    share = mean_step(gain, gain_width)
    # The result is the values plus the mean gain, split so that the adjoint sees what survives.
    return Update(cash=mean_ramp(gain, gain_width) + share * values, survival=1 - share)
