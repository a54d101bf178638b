"""The value of early exercise under Black-Scholes, from QuantLib."""

import math

import numpy as np
import QuantLib as ql

from mmotvol._base.typing import Floats
from mmotvol.market import black
from mmotvol.market.curves import Curves, log_growth

_DAYS = 365
"""Every expiry is rescaled to one Act/365 year, so that rates and vols are totals over its life."""
_RATE_ROUNDING = 1e-9
"""A rate or payout that is 0 but for rounding must not count as a reason to exercise."""
_GRID_TIME_STEPS = 60
_GRID_SPOTS = 120
"""Coarse, for speed. The European price is taken on the same grid, so most of the error cancels."""
_MIN_STD = 1e-4
_MAX_STD = 5.0
"""Beyond almost any real quote, these keep a bad one from handing the engines a degenerate problem."""


class PremiumPricer:
    """American minus European prices at one expiry, with flat rates that meet its forward and discount.

    Time is rescaled so that the expiry is 365 days after whatever QuantLib's evaluation date is, which
    is therefore left alone, and prices are rescaled to a spot of 1.
    """

    def __init__(self, curves: Curves, maturity: float) -> None:
        self._spot = curves.spot
        self._forward = curves.forward(maturity) / curves.spot
        self._discount = curves.discount(maturity)
        paid = curves.dividend_times <= maturity
        elapsed = curves.dividend_times[paid] / maturity
        cash = curves.dividend_amounts[paid] / curves.spot
        rate = -math.log(self._discount)
        payout = rate - log_growth(1.0, self._forward, elapsed, cash)
        self._calls_can_gain = payout > min(rate, 0) + _RATE_ROUNDING or paid.any()
        self._puts_can_gain = rate > min(payout, 0) + _RATE_ROUNDING
        self._leverage = _dividend_leverage(elapsed, cash * np.exp((payout - rate) * elapsed))

        today = ql.Settings.instance().evaluationDate
        self._std = ql.SimpleQuote(0.2)  # Each strike sets its own.
        self._american = ql.AmericanExercise(today, today + _DAYS)
        self._european = ql.EuropeanExercise(today + _DAYS)
        process = _unit_process(today, rate=rate, payout=payout, std=self._std)
        # The integral equation knows neither cash dividends nor the two boundaries of negative rates.
        self.uses_grid = bool(paid.any() or max(rate, payout) < 0)
        if self.uses_grid:
            ex_days = np.clip(np.round(_DAYS * elapsed), 1, _DAYS - 1)
            dividends = ql.DividendVector([today + int(day) for day in ex_days], cash.tolist())
            self._engine = ql.FdBlackScholesVanillaEngine(process, dividends, _GRID_TIME_STEPS, _GRID_SPOTS)
        else:
            self._engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.fastScheme())

    def __call__(self, side: int, strike: Floats, std: Floats) -> Floats:
        """Premiums of calls (side 1) or puts (side -1) at total standard deviations ``std``."""
        can_gain = self._calls_can_gain if side > 0 else self._puts_can_gain
        if not can_gain:
            return np.zeros(len(strike))
        strike = strike / self._spot
        std = np.clip(std / self._leverage, _MIN_STD, _MAX_STD)
        american = self._prices(side, strike, std, self._american)
        if self.uses_grid:
            european = self._prices(side, strike, std, self._european)
        else:
            k = np.log(strike / self._forward)
            per_forward = black.unit_price(k, std) + black.intrinsic(k, side > 0)
            european = self._discount * self._forward * per_forward
        return self._spot * np.maximum(american - european, 0.0)

    def _prices(self, side: int, strikes: Floats, stds: Floats, exercise: ql.Exercise) -> Floats:
        prices = []
        for strike, std in zip(strikes.tolist(), stds.tolist(), strict=True):
            self._std.setValue(std)
            payoff = ql.PlainVanillaPayoff(ql.Option.Call if side > 0 else ql.Option.Put, strike)
            option = ql.VanillaOption(payoff, exercise)
            option.setPricingEngine(self._engine)
            prices.append(option.NPV())
        return np.array(prices)


def _dividend_leverage(elapsed: Floats, present_values: Floats) -> float:
    """The Black vol over the share's own, for dividends paid at shares ``elapsed`` of the option's life.

    Cash still to be paid does not move, so the rest of the share moves by more than the whole does.
    """
    unpaid = np.append(np.cumsum(present_values[::-1])[::-1], 0.0)
    periods = np.diff(elapsed, prepend=0.0, append=1.0)
    return math.sqrt(periods @ (1 - unpaid) ** -2)


def _unit_process(
    today: ql.Date, *, rate: float, payout: float, std: ql.SimpleQuote
) -> ql.BlackScholesMertonProcess:
    day_count = ql.Actual365Fixed()
    vol = ql.BlackConstantVol(today, ql.NullCalendar(), ql.QuoteHandle(std), day_count)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(1.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, payout, day_count)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, rate, day_count)),
        ql.BlackVolTermStructureHandle(vol),
    )
