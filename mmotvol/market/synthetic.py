"""Arbitrage-free quotes with a known answer: the paper's SSVI surface, and Heston's model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import QuantLib as ql
from numpy.typing import ArrayLike

from mmotvol._base.typing import Floats
from mmotvol.market import black

__all__ = ["heston_quotes", "ssvi_quotes", "ssvi_vol"]

_PAPER_STRIKES_A_SIDE = {0.2: 6, 0.4: 8, 0.6: 10, 0.8: 11, 1.0: 13}


def ssvi_vol(log_moneyness: ArrayLike, maturity: ArrayLike) -> Floats:
    """Black vol of the paper's power-law SSVI: 20% at the money, eta 1.6, lambda 0.4, rho -0.15."""
    atm_vol = 0.2
    eta = 1.6
    decay = 0.4
    rho = -0.15
    skew = eta * (atm_vol**2 * np.asarray(maturity, float)) ** -decay * np.asarray(log_moneyness, float)
    return atm_vol * np.sqrt((1 + rho * skew + np.sqrt(skew**2 + 2 * rho * skew + 1)) / 2)


def ssvi_quotes() -> pd.DataFrame:
    """The paper's 96 quotes: five expiries, strikes 4 apart from 99 down and 101 up, spot 100, no rates."""
    maturity = np.concatenate([np.full(2 * n, t) for t, n in _PAPER_STRIKES_A_SIDE.items()])
    offsets = [1.0 + 4 * np.arange(n) for n in _PAPER_STRIKES_A_SIDE.values()]
    strike = np.concatenate([100 + np.append(-offset[::-1], offset) for offset in offsets])
    return _frame(maturity, strike, ssvi_vol(np.log(strike / 100), maturity), 100.0, 1.0)


def heston_quotes(
    *,
    v0: float = 0.04,
    kappa: float = 1.5,
    theta: float = 0.05,
    sigma: float = 0.6,
    rho: float = -0.7,
    spot: float = 100.0,
    rate: float = 0.04,
    dividend_yield: float = 0.01,
    expiries: Sequence[float] | Floats = (30 / 365, 91 / 365, 182 / 365, 1.0, 2.0),
    strikes: ArrayLike | None = None,
) -> pd.DataFrame:
    """Implied vols of Heston's model, priced by QuantLib, with the columns of ``ssvi_quotes``.

    ``expiries`` are in years. ``strikes`` are shared by all of them; by default each expiry has 15,
    from 2.7 standard deviations below its forward to 1.5 above. Strikes so far out that the price is
    below the accuracy of QuantLib's integral are left out.
    """
    # Curves that follow the evaluation date, and prices by year fraction, leave that date alone.
    flat = ql.YieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed()))
    unit = ql.QuoteHandle(ql.SimpleQuote(1.0))
    exercise = ql.EuropeanExercise(ql.Settings.instance().evaluationDate + 365)
    frames = []
    for t in map(float, expiries):
        # Rescaling time turns an expiry of t years into one of exactly 365 days.
        process = ql.HestonProcess(flat, flat, unit, v0 * t, kappa * t, theta * t, sigma * t, rho)
        engine = ql.AnalyticHestonEngine(ql.HestonModel(process), 1e-12, 100_000)
        forward = spot * np.exp((rate - dividend_yield) * t)
        default = forward * np.exp(np.linspace(-2.7, 1.5, 15) * np.sqrt(v0 * t))
        strike = default if strikes is None else np.atleast_1d(np.asarray(strikes, float))
        price = np.array([_price(moneyness, exercise, engine) for moneyness in strike / forward])
        strike = strike[price > 1e-10]
        price = price[price > 1e-10]
        vol = black.implied_std(np.log(strike / forward), price) / np.sqrt(t)
        frames.append(_frame(t, strike, vol, forward, np.exp(-rate * t)))
    return pd.concat(frames, ignore_index=True)


def _price(moneyness: float, exercise: ql.Exercise, engine: ql.PricingEngine) -> float:
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if moneyness >= 1 else ql.Option.Put, float(moneyness))
    option = ql.VanillaOption(payoff, exercise)
    option.setPricingEngine(engine)
    return option.NPV()


def _frame(
    maturity: Floats | float, strike: Floats, vol: Floats, forward: float, discount: float
) -> pd.DataFrame:
    option_type = np.where(strike >= forward, "call", "put")
    columns = {"maturity": maturity, "strike": strike, "option_type": option_type, "implied_vol": vol}
    return pd.DataFrame(columns | {"forward": forward, "discount": discount})
