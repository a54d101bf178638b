"""Heston's prices of European options, by QuantLib."""

from collections.abc import Callable

import numpy as np
import QuantLib as ql

from mmotvol._base.typing import Floats

_EXPIRY = ql.Date.maxDate()
"""No evaluation date is later, so the prices do not depend on that global, whichever thread moves it."""


def heston_unit_prices(
    parameters: tuple[float, ...],
    t: float,
    moneyness: Floats,
    make_engine: Callable[[ql.HestonModel], ql.PricingEngine],
) -> Floats:
    """Unit prices at the ``moneyness`` K / F, for the ``parameters`` (v0, kappa, theta, sigma, rho)."""
    *rates, rho = parameters
    no_rate = ql.YieldTermStructureHandle(ql.FlatForward(_EXPIRY - 365, 0.0, ql.Actual365Fixed()))
    unit_spot = ql.QuoteHandle(ql.SimpleQuote(1.0))
    # Rescaling time turns an expiry of t years into one of exactly 365 days.
    process = ql.HestonProcess(no_rate, no_rate, unit_spot, *(rate * t for rate in rates), rho)
    engine = make_engine(ql.HestonModel(process))
    exercise = ql.EuropeanExercise(_EXPIRY)
    prices = []
    for strike in moneyness.tolist():
        side = ql.Option.Call if strike >= 1 else ql.Option.Put
        option = ql.VanillaOption(ql.PlainVanillaPayoff(side, strike), exercise)
        option.setPricingEngine(engine)
        prices.append(option.NPV())
    return np.array(prices)
