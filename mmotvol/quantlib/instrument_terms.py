"""Read the terms that QuantLib's Python instruments hide, by pricing them in markets with a known answer."""

import math
from typing import Any

import numpy as np
import QuantLib as ql

from mmotvol._base.typing import Floats
from mmotvol.products import DoubleBarrier, PathPayoff
from mmotvol.quantlib.structures import DAYS_A_YEAR


class StillMarket:
    """No rates and next to no vol, so that the spot stays where it is put."""

    def __init__(self, instrument: Any, today: ql.Date, spot: float) -> None:
        self.instrument = instrument
        self.spot = spot
        self.quote = ql.SimpleQuote(spot)
        zero = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
        vol = ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), 1e-12, ql.Actual365Fixed())
        )
        self.today = today
        self.carry = ql.RelinkableYieldTermStructureHandle(zero.currentLink())
        self.process = ql.BlackScholesMertonProcess(ql.QuoteHandle(self.quote), self.carry, zero, vol)
        self.maturity = (instrument.exercise().lastDate() - today) / DAYS_A_YEAR
        payoff = ql.as_plain_vanilla_payoff(instrument.payoff())
        if payoff is None:
            raise ValueError(
                f"The bridge prices this {type(instrument).__name__} only with a PlainVanillaPayoff."
            )
        self.strike = payoff.strike()
        self.side = 1.0 if payoff.optionType() == ql.Option.Call else -1.0

    def jump_to(self, level: float) -> None:
        """Let the spot be at this level from tomorrow on."""
        dates = [self.today, self.today + 1, ql.Date.maxDate()]
        factor = level / self.spot
        self.carry.linkTo(ql.DiscountCurve(dates, [1.0, factor, factor], ql.Actual365Fixed()))

    def value(self, engine: ql.PricingEngine, spot: float) -> float:
        self.quote.setValue(spot)
        self.instrument.setPricingEngine(engine)
        return self.instrument.NPV()

    def refusal(self, engine: ql.PricingEngine, spot: float) -> str:
        """Why the engine does not price the instrument at this spot; empty if it does."""
        try:
            self.value(engine, spot)
        except RuntimeError as error:
            return str(error)
        return ""


def asian(market: StillMarket) -> PathPayoff:
    """A discrete average-price option, past fixings included."""
    geometric = "Arithmetic" in market.refusal(ql.TurnbullWakemanAsianEngine(market.process), market.spot)
    kind = ql.MCDiscreteGeometricAPEngine if geometric else ql.MCDiscreteArithmeticAPEngine
    engine = kind(market.process, "pseudorandom", requiredSamples=2, seed=1)
    scale, unscale = (np.log, np.exp) if geometric else (np.positive, np.positive)
    # The scaled average is offset + weight * the scaled level, and shows where the option is in the money.
    seen: list[tuple[float, float]] = []
    for level in (market.spot * 2.0 ** (market.side * np.arange(30))).tolist():
        market.jump_to(level)
        if len(seen) < 2 and (amount := market.value(engine, market.spot)) > 0:
            seen.append((scale(level), scale(market.strike + market.side * amount)))
    market.value(engine, market.spot)
    times = np.array(list(market.instrument.timeGrid())[1:])
    if len(seen) < 2:
        return PathPayoff(lambda paths: np.zeros(len(paths)), times, maturity=market.maturity)
    weight = (seen[1][1] - seen[0][1]) / (seen[1][0] - seen[0][0])
    offset = seen[0][1] - weight * seen[0][0]

    def payoff(paths: Floats) -> Floats:
        return np.maximum(
            market.side * (unscale(offset + weight * scale(paths).mean(1)) - market.strike), 0.0
        )

    return PathPayoff(payoff, times, maturity=market.maturity)


def double_knock_in(market: StillMarket) -> DoubleBarrier:
    """The barriers are the spots at which the analytic engine starts to refuse."""
    engine = ql.AnalyticDoubleBarrierEngine(market.process)
    levels = []
    if reason := market.refusal(engine, market.spot):
        raise ValueError(f"The bridge prices knock-out and knock-in double barriers. QuantLib says: {reason}")
    for outside in (market.spot * 1e-12, market.spot * 1e12):
        inside = market.spot
        for _ in range(56):
            middle = math.sqrt(inside * outside)
            inside, outside = (inside, middle) if market.refusal(engine, middle) else (middle, outside)
        levels.append(inside)
    rebate = market.value(ql.BinomialCRRDoubleBarrierEngine(market.process, 4), math.sqrt(math.prod(levels)))
    return DoubleBarrier(
        market.strike,
        market.maturity,
        "call" if market.side > 0 else "put",
        lower_barrier=levels[0],
        upper_barrier=levels[1],
        barrier_type="knock-in",
        rebate=rebate,
    )
