"""The value of early exercise under Black-Scholes, from QuantLib."""

import math

import numpy as np
import QuantLib as ql

from mmotvol._base.typing import Floats
from mmotvol.market import black
from mmotvol.market.curves import Curves, log_growth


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
        self._can_gain = {1: payout > min(rate, 0) + 1e-9 or paid.any(), -1: rate > min(payout, 0) + 1e-9}

        # Cash still to be paid does not move, so the rest moves by more than the share itself does.
        unpaid = np.append(np.cumsum((cash * np.exp((payout - rate) * elapsed))[::-1])[::-1], 0.0)
        self._leverage = math.sqrt(np.diff(elapsed, prepend=0.0, append=1.0) @ (1 - unpaid) ** -2)

        today = ql.Settings.instance().evaluationDate
        days = ql.Actual365Fixed()
        self._std = ql.SimpleQuote(0.2)
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(1.0)),
            ql.YieldTermStructureHandle(ql.FlatForward(today, payout, days)),
            ql.YieldTermStructureHandle(ql.FlatForward(today, rate, days)),
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(today, ql.NullCalendar(), ql.QuoteHandle(self._std), days)
            ),
        )
        self._american = ql.AmericanExercise(today, today + 365)
        self._european = ql.EuropeanExercise(today + 365)
        # The integral equation knows neither cash dividends nor the two boundaries of negative rates.
        self.uses_grid = bool(paid.any() or max(rate, payout) < 0)
        if self.uses_grid:
            dates = [today + int(day) for day in np.clip(np.round(365 * elapsed), 1, 364)]
            self._engine = ql.FdBlackScholesVanillaEngine(
                process, ql.DividendVector(dates, cash.tolist()), 60, 120
            )
        else:
            self._engine = ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.fastScheme())

    def __call__(self, side: int, strike: Floats, std: Floats) -> Floats:
        """Premiums of calls (side 1) or puts (side -1) at total standard deviations ``std``."""
        if not self._can_gain[side]:
            return np.zeros(len(strike))
        strike = strike / self._spot
        std = np.clip(std / self._leverage, 1e-4, 5.0)
        american = self._prices(side, strike, std, self._american)
        if self.uses_grid:  # on the same grid, so that its error cancels
            european = self._prices(side, strike, std, self._european)
        else:
            k = np.log(strike / self._forward)
            european = (
                self._discount * self._forward * (black.unit_price(k, std) + black.intrinsic(k, side > 0))
            )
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
