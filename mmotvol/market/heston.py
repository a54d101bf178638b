"""Heston's prices of European options, by QuantLib."""

import numpy as np
import QuantLib as ql

from mmotvol._base.typing import Floats

_EXPIRY = ql.Date.maxDate()
"""No evaluation date is later, so the prices do not depend on that global, whichever thread moves it."""


class HestonPricer:
    """One engine for any parameters, since making its quadrature takes longer than a smile's prices.

    ``integration`` are the arguments of ``AnalyticHestonEngine`` after its model.
    """

    def __init__(self, *integration: float) -> None:
        no_rate = ql.YieldTermStructureHandle(ql.FlatForward(_EXPIRY - 365, 0.0, ql.Actual365Fixed()))
        unit_spot = ql.QuoteHandle(ql.SimpleQuote(1.0))
        self.model = ql.HestonModel(ql.HestonProcess(no_rate, no_rate, unit_spot, 1.0, 1.0, 1.0, 1.0, 0.0))
        self.engine = ql.AnalyticHestonEngine(self.model, *integration)

    def unit_prices(self, parameters: tuple[float, ...], t: float, moneyness: Floats) -> Floats:
        """At the ``moneyness`` K / F, for the ``parameters`` (v0, kappa, theta, sigma, rho)."""
        v0, kappa, theta, sigma, rho = parameters
        # Rescaling time turns an expiry of t years into one of exactly 365 days.
        self.model.setParams([theta * t, kappa * t, sigma * t, rho, v0 * t])
        exercise = ql.EuropeanExercise(_EXPIRY)
        prices = []
        for strike in moneyness.tolist():
            side = ql.Option.Call if strike >= 1 else ql.Option.Put
            option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), exercise)
            option.setPricingEngine(self.engine)
            prices.append(option.NPV())
        return np.array(prices)
