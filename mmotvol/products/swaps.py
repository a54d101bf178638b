"""Swaps of realised variance and of realised vol."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.market.schedules import MAX_DATES, Schedule, TradingDays, When
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells
from mmotvol.model.induction.legs import Event, Leg, Update
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.products.past import Opening, opening, start_of, sum_over_returns
from mmotvol.products.terms import Product
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder

FIXINGS_A_YEAR = 252
"""The market's convention for the trading days in a year."""
COUNT_ROUNDING = 1e-9
"""Keeps a maturity of a whole number of trading days from gaining a fixing by rounding."""
HALF_A_DAY = 0.5 / 365
"""A listed date this near the start is the start, and ends no return."""
INITIAL_STATE = 1
LOG_FIXINGS = np.arange(4.0) - INITIAL_STATE
"""The states. The value is quadratic in them, so the cubic through any four gives it exactly."""
MAX_VOL_STRIKE = 5
"""Far above any real vol, and below the same given in percent, such as 20."""
MAX_CAP = 20
"""Far above any real multiple of the strike, and below the same given in percent, such as 250."""


def _decimal_vol(name: str, value: Any) -> float:
    if (vol := checks.not_negative(name, value)) > MAX_VOL_STRIKE:
        raise ValueError(f"{name} is a decimal vol, so {vol:g}% is {vol / 100:g}.")
    return vol


def _multiple_of_strike(name: str, value: Any) -> float:
    if not 1 <= (multiple := checks.finite(name, value)) <= MAX_CAP:
        raise ValueError(
            f"{name} is a multiple of the strike from 1 to {MAX_CAP}, like 2.5, not {multiple:g}."
        )
    return multiple


@dataclass(frozen=True)
class Swap(Product):
    """The terms and the script of both swaps."""

    maturity: When
    _: KW_ONLY
    strike: float = 0.0
    fixings: Schedule | None = None
    notional: float = 1.0
    last_fixing: float | None = None
    accrued_variance: float = 0.0
    elapsed: float = 0.0
    start: When | None = None
    returns_a_year: float | None = None
    cap: float | None = None
    vega_notional: float | None = None

    _own_checks: ClassVar = {
        "strike": _decimal_vol,
        "accrued_variance": checks.not_negative,
        "elapsed": schedules.years_elapsed,
        "returns_a_year": checks.positive,
        "cap": _multiple_of_strike,
        "vega_notional": checks.finite,
    }
    _past_terms: ClassVar = "last_fixing, accrued_variance and elapsed"

    def _check_together(self) -> None:
        self._check_needs("accrued_variance", "last_fixing", "elapsed")
        self._check_needs("elapsed", "last_fixing")
        self._check_needs("cap", "strike")
        if self.vega_notional is not None and self.notional != 1:
            raise ValueError("Give either notional or vega_notional, and not both.")

    def _payoff(self, variance: Any) -> Any:
        raise NotImplementedError

    def _script(self, trade: Recorder) -> None:
        maturity = trade.years("maturity", self.maturity)
        if maturity < 0:
            return
        start = start_of(self, trade)
        fixings = self.fixings or _daily(trade, start, maturity)
        first = opening(trade, fixings, start, maturity, self.last_fixing)
        n_passed_returns = len(first.stated_dates) - (start is None)
        if n_passed_returns > 0 and not self.elapsed:  # The terms say nothing of them.
            first = opening(trade, fixings, start, maturity, stated=None)
        total = sum_over_returns(trade, first, self.accrued_variance, lambda ratio: np.square(np.log(ratio)))
        life = self._life(first, start, maturity)
        variance = total / life
        if self.cap is not None:
            variance = np.minimum(variance, (self.cap * self.strike) ** 2)
        trade.remember(life=life)
        trade.pay(self._payoff(variance), maturity)

    def _life(self, first: Opening, start: float | None, maturity: float) -> float:
        """The years by which the sum of the squared returns is divided."""
        began = -self.elapsed or start or first.time
        if self.returns_a_year is None:
            life = maturity - began
        elif len(first.stated_dates):
            dates = np.r_[first.stated_dates, first.later_dates]
            life = int(np.count_nonzero(dates > began + HALF_A_DAY)) / self.returns_a_year
        else:
            life = (round(self.elapsed * self.returns_a_year) + len(first.later_dates)) / self.returns_a_year
        if life <= 0:
            raise ValueError("The swap has no return between its start and its maturity.")
        return life


@dataclass(frozen=True)
class VarianceSwap(Swap):
    """A swap of realised variance against a fixed strike.

    The log returns run from today's spot through the fixings, with no adjustment for dividends. At maturity
    it pays::

        notional * (sum of squared log returns / years - strike**2)

    Parameters
    ----------
    maturity : float or date
        The payment date, in years or as a date.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
    strike : float, default 0.0
        A decimal vol, such as 0.2.
    fixings : int or sequence of times, optional
        The dates on which the returns end: a count of evenly spaced ones that end at maturity, or a rising
        list. By default there are 252 a year, or from a ``start`` that is a date, every trading day.
    notional : float, default 1.0
        The amount paid for a unit of variance.
    last_fixing : float, optional
        For a trade that began earlier: the spot from which the next return runs, in place of today's.
    accrued_variance : float, default 0.0
        The sum of its squared log returns up to ``last_fixing``, not annualised.
    elapsed : float, default 0.0
        The years from its start to today.
    start : float or date, optional
        When it began. The close then stands in for today's spot, and a count of dates runs from then.
    returns_a_year : float, optional
        Annualise as term sheets do: by this, usually 252, over the count of returns. By default, by the years
        from the start to the maturity.
    cap : float, optional
        The most that the realised vol counts for, as a multiple of the strike, such as 2.5. With it, only
        Monte Carlo can price the swap.
    vega_notional : float, optional
        In place of ``notional``: what a point of vol near the strike pays. The notional is then
        ``100 * vega_notional / (2 * strike)``.

    Examples
    --------
    >>> from mmotvol.products import VarianceSwap
    >>> swap = VarianceSwap(0.5, strike=0.2, notional=10_000)
    >>> listed = VarianceSwap(0.5, strike=0.2, vega_notional=1000, returns_a_year=252, cap=2.5)
    """

    def _check_together(self) -> None:
        super()._check_together()
        if self.vega_notional is not None and not self.strike:
            raise ValueError("vega_notional needs strike too.")

    def _payoff(self, variance: Any) -> Any:
        notional = self.notional
        if self.vega_notional is not None:
            notional = 100 * self.vega_notional / (2 * self.strike)
        return notional * (variance - self.strike**2)

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath | None:
        """A cap would need the sum as a second state."""
        if self.cap is None and "last_fixing" in record.state:
            return VarianceSwapInduction(model, record, self)
        return None


@dataclass(frozen=True)
class VolSwap(Swap):
    """A swap of realised vol against a fixed strike, priced by Monte Carlo.

    The returns are those of a ``VarianceSwap``. At maturity it pays::

        notional * (sqrt(sum of squared log returns / years) - strike)

    Parameters
    ----------
    maturity : float or date
        The payment date, in years or as a date.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
    strike : float, default 0.0
        A decimal vol, such as 0.2.
    fixings : int or sequence of times, optional
        The dates on which the returns end: a count of evenly spaced ones that end at maturity, or a rising
        list. By default there are 252 a year, or from a ``start`` that is a date, every trading day.
    notional : float, default 1.0
        The amount paid for a unit of vol, which is 100 points.
    last_fixing : float, optional
        For a trade that began earlier: the spot from which the next return runs, in place of today's.
    accrued_variance : float, default 0.0
        The sum of its squared log returns up to ``last_fixing``, not annualised.
    elapsed : float, default 0.0
        The years from its start to today.
    start : float or date, optional
        When it began. The close then stands in for today's spot, and a count of dates runs from then.
    returns_a_year : float, optional
        Annualise as term sheets do: by this, usually 252, over the count of returns. By default, by the years
        from the start to the maturity.
    cap : float, optional
        The most that the realised vol counts for, as a multiple of the strike, such as 2.5. With it, only
        Monte Carlo can price the swap.
    vega_notional : float, optional
        In place of ``notional``: what a point of vol pays.

    Examples
    --------
    >>> from mmotvol.products import VolSwap
    >>> swap = VolSwap(0.5, strike=0.2, vega_notional=1000, returns_a_year=252)
    """

    def _payoff(self, variance: Any) -> Any:
        notional = self.notional if self.vega_notional is None else 100 * self.vega_notional
        return notional * (np.sqrt(variance) - self.strike)


class VarianceSwapInduction(FastPath):
    """Its state is the log of the last fixing over the last that is known."""

    methods = ("monte_carlo", "induction")

    def __init__(self, model: LocalVolModel, record: Record, product: VarianceSwap) -> None:
        super().__init__(model, record.times, record.maturity)
        self.product = product
        self.last_fixing = record.state["last_fixing"]
        self.accrued = record.state["accrued"]
        self.life = record.state["life"]

    def legs(self, resolution: float) -> list[Leg]:
        known = self.product._payoff(self.accrued / self.life)
        per_square = self.product._payoff(self.product.strike**2 + 1 / self.life)

        def fix(t: float, cells: Cells, values: Floats) -> Update:
            log_spots = np.log(cells.spots / self.last_fixing)
            cash = per_square * (log_spots - LOG_FIXINGS) ** 2 + known / len(self.dates)
            return Update(self.discount * cash, next_state=log_spots + INITIAL_STATE)

        events = [Event(t, fix) for t in self.dates]
        return [Leg(events, n_states=len(LOG_FIXINGS), initial_state=INITIAL_STATE)]


def _daily(trade: Recorder, start: float | None, maturity: float) -> int | TradingDays:
    if start is not None and trade.is_date(start):
        return TradingDays()
    count = math.ceil(FIXINGS_A_YEAR * (maturity - (start or 0.0)) - COUNT_ROUNDING)
    if count > MAX_DATES:
        raise ValueError(
            f"Daily fixings for {maturity:g} years pass the limit of {MAX_DATES:,} dates. Pass a smaller "
            "count as fixings."
        )
    return max(count, 1)
