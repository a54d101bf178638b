"""Read the terms that QuantLib's Python instruments hide, by pricing them in markets with a known answer.

From Python an instrument shows its payoff and its exercise, but not its barriers, rebate, kind of average,
fixing dates or past fixings. Its payoff, unless it is a plain one, shows only its values.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from mmotvol._base.typing import Floats
from mmotvol.products import Barrier, DoubleBarrier, PathPayoff
from mmotvol.products.terms import CALL, PUT
from mmotvol.quantlib.structures import DAYS_A_YEAR

STILL_VOL = 1e-12
"""The engines divide by the vol, so it is not 0; it moves the spot by little more than rounding."""
MONTE_CARLO_SAMPLES = 2
TREE_STEPS = 4
"""In a still market all paths are the same, so more samples or steps would only take longer."""
DOUBLINGS = 30
"""An Asian that is out of the money even after the spot has moved a billionfold is taken as worthless."""
BARRIER_RANGE = 1e12
"""A barrier is sought within this factor of the spot, which is far beyond any real one."""
BISECTIONS = 56
"""Enough to narrow ``BARRIER_RANGE`` to a rounding."""
VOL_OF_VARIANCE = 1e-4
"""Heston's engine divides by it, so it is not 0; it leaves the variance nearly constant."""
VARIANCE_NODES = 3
"""A constant variance needs only its own node, and one on either side."""
TRIAL_STDS = (3.0, 6.0)
"""Two values of vol √maturity, between which a vanilla's value rises and a rebate's does not."""
LEAST_VOL_EFFECT = 1e-9
"""Between the ``TRIAL_STDS``, any vanilla gains more than this share of the spot."""
WILD_VARIANCE = 1e4
"""A spot with this variance leaves any corridor within hours."""
WILD_NODES = 200
WILD_DAMPING_STEPS = 20
"""The mesh at that variance. Its steps are implicit, so each wipes out nearly all of the payoff."""


class StillMarket:
    """An instrument in a market with no rates and next to no vol, so that the spot stays where it is put."""

    def __init__(self, instrument: Any, today: ql.Date, spot: float) -> None:
        self.instrument = instrument
        self.today = today
        self.spot = spot

        day_counter = ql.Actual365Fixed()
        zero_rates = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, day_counter))
        self.vol = ql.SimpleQuote(STILL_VOL)
        vol = ql.BlackConstantVol(today, ql.NullCalendar(), ql.QuoteHandle(self.vol), day_counter)
        self.quote = ql.SimpleQuote(spot)
        self.dividend_curve = ql.RelinkableYieldTermStructureHandle(zero_rates.currentLink())
        self.process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(self.quote), self.dividend_curve, zero_rates, ql.BlackVolTermStructureHandle(vol)
        )

        self.maturity = (instrument.exercise().lastDate() - today) / DAYS_A_YEAR
        payoff = ql.as_plain_vanilla_payoff(instrument.payoff())
        if payoff is None:
            raise ValueError(
                f"The bridge prices this {type(instrument).__name__} only with a PlainVanillaPayoff. "
                "For other payoffs, give a product of mmotvol.products to the model's own price."
            )
        self.strike = payoff.strike()
        self.option_type = "call" if payoff.optionType() == ql.Option.Call else "put"
        self.side = CALL if self.option_type == "call" else PUT

    def jump_to(self, spot: float) -> None:
        """Move the forward, and so the still spot, to this value from tomorrow on."""
        dates = [self.today, self.today + 1, ql.Date.maxDate()]
        factor = spot / self.spot
        self.dividend_curve.linkTo(ql.DiscountCurve(dates, [1.0, factor, factor], ql.Actual365Fixed()))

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

    def barrier(self, engine: ql.PricingEngine, *, is_down: bool) -> float:
        """The last spot on one side that the engine accepts. It refuses any that is past a barrier."""
        far = self.spot / BARRIER_RANGE if is_down else self.spot * BARRIER_RANGE
        return _find_edge(functools.partial(self.refusal, engine), inside=self.spot, outside=far)[0]


class _Observation(NamedTuple):
    """The average that an Asian has if all its future fixings equal ``spot``."""

    spot: float
    average: float


def read_asian(market: StillMarket) -> PathPayoff:
    """A discrete average-price option, past fixings included.

    Its average is offset + weight * the mean of the future fixings, in logs if it is geometric. Two
    observations give both numbers, and the Monte Carlo engine's time grid gives the fixing dates.
    """
    # This engine refuses a geometric average by asking for an arithmetic one.
    geometric = "Arithmetic" in market.refusal(ql.TurnbullWakemanAsianEngine(market.process), market.spot)
    engine_type = ql.MCDiscreteGeometricAPEngine if geometric else ql.MCDiscreteArithmeticAPEngine
    engine = engine_type(market.process, "pseudorandom", requiredSamples=MONTE_CARLO_SAMPLES, seed=1)
    observations = _observe_averages(market, engine)
    times = np.array(list(market.instrument.timeGrid())[1:])
    if len(observations) < 2:
        return PathPayoff(lambda paths: np.zeros(len(paths)), times, maturity=market.maturity)

    to_linear: Callable[[Any], Any] = np.log if geometric else np.positive
    from_linear: Callable[[Any], Any] = np.exp if geometric else np.positive
    first, second = observations
    rise_of_average = to_linear(second.average) - to_linear(first.average)
    rise_of_spot = to_linear(second.spot) - to_linear(first.spot)
    weight = rise_of_average / rise_of_spot
    offset = to_linear(first.average) - weight * to_linear(first.spot)

    def payoff(paths: Floats) -> Floats:
        average = from_linear(offset + weight * to_linear(paths).mean(1))
        return np.maximum(market.side * (average - market.strike), 0.0)

    return PathPayoff(payoff, times, maturity=market.maturity)


def _observe_averages(market: StillMarket, engine: ql.PricingEngine) -> list[_Observation]:
    """Up to two. Only a value in the money shows the average, so the spot doubles or halves until it is."""
    spots = market.spot * 2.0 ** (market.side * np.arange(DOUBLINGS))
    observations = []
    for spot in spots.tolist():
        market.jump_to(spot)
        value = market.value(engine, market.spot)
        if value > 0:
            observations.append(_Observation(spot, average=market.strike + market.side * value))
        if len(observations) == 2:
            break
    return observations


def steady_heston(rate: Any, dividend_yield: Any, spot: Any, variance: float) -> ql.HestonModel:
    """A Heston model of constant variance. QuantLib has no other finite differences for a double barrier."""
    mean_reversion = 1.0
    correlation = 0.0
    terms = variance, mean_reversion, variance, VOL_OF_VARIANCE * min(variance, 1.0) ** 0.5, correlation
    return ql.HestonModel(ql.HestonProcess(rate, dividend_yield, spot, *terms))


def read_barrier(market: StillMarket) -> Barrier:
    """Just short of its barrier a knock-out is its rebate at any vol, and a knock-in is a vanilla."""
    engine = ql.AnalyticBarrierEngine(market.process)
    if reason := market.refusal(engine, market.spot):
        raise ValueError(f"The bridge cannot price this BarrierOption. QuantLib says: {reason}")
    is_down = bool(market.refusal(engine, market.spot / BARRIER_RANGE))
    barrier = market.barrier(engine, is_down=is_down)
    if_untouched = market.value(engine, market.spot)
    at_barrier = []
    for std in TRIAL_STDS:
        market.vol.setValue(std / math.sqrt(market.maturity))
        at_barrier.append(market.value(engine, barrier))
    knocks_in = at_barrier[1] - at_barrier[0] > LEAST_VOL_EFFECT * market.spot
    return Barrier(
        strike=market.strike,
        maturity=market.maturity,
        option_type=market.option_type,
        barrier=barrier,
        barrier_type=f"{'down' if is_down else 'up'}-and-{'in' if knocks_in else 'out'}",
        rebate=max(if_untouched if knocks_in else at_barrier[0], 0.0),
    )


def read_double_barrier(market: StillMarket) -> DoubleBarrier:
    engine = ql.AnalyticDoubleBarrierEngine(market.process)
    if reason := market.refusal(engine, market.spot):
        raise ValueError(f"The bridge prices knock-out and knock-in double barriers. QuantLib says: {reason}")
    lower_barrier = market.barrier(engine, is_down=True)
    upper_barrier = market.barrier(engine, is_down=False)
    # The value is the rebate alone for a knock-out at a huge vol, and for a knock-in at no vol.
    no_rates = market.process.riskFreeRate()
    wild = steady_heston(no_rates, no_rates, market.process.stateVariable(), WILD_VARIANCE)
    engine = ql.FdHestonDoubleBarrierEngine(wild, 1, WILD_NODES, VARIANCE_NODES, WILD_DAMPING_STEPS)
    knocks_in = "only Knock-Out" in market.refusal(engine, market.spot)
    if knocks_in:
        engine = ql.BinomialCRRDoubleBarrierEngine(market.process, TREE_STEPS)
    rebate = market.value(engine, math.sqrt(lower_barrier * upper_barrier))
    return DoubleBarrier(
        strike=market.strike,
        maturity=market.maturity,
        option_type=market.option_type,
        lower_barrier=lower_barrier,
        upper_barrier=upper_barrier,
        barrier_type="knock-in" if knocks_in else "knock-out",
        rebate=max(rebate, 0.0),
    )


def one_touch_as_barrier(option: ql.VanillaOption, today: ql.Date, spot: float) -> ql.BarrierOption | None:
    """An American cash-or-nothing or asset-or-nothing option as the rebate of a knock-out; else None.

    It is None too if the option is in the money already, or cannot be exercised yet.
    """
    exercise = option.exercise()
    payoff = option.payoff()
    if exercise.type() != ql.Exercise.American or exercise.date(0) > today or payoff(spot):
        return None
    for kind, far in (ql.Barrier.UpOut, spot * BARRIER_RANGE), (ql.Barrier.DownOut, spot / BARRIER_RANGE):
        _, strike = _find_edge(payoff, inside=spot, outside=far)
        pays_cash = payoff(strike) == payoff(far) > 0
        pays_asset = payoff(strike) == strike and payoff(far) == far
        if pays_cash or pays_asset:
            nothing = ql.PlainVanillaPayoff(ql.Option.Call if far > spot else ql.Option.Put, strike)
            expiry = ql.EuropeanExercise(exercise.lastDate())
            return ql.BarrierOption(kind, strike, payoff(strike), nothing, expiry)
    return None


def _find_edge(is_outside: Callable[[float], Any], inside: float, outside: float) -> tuple[float, float]:
    """The last spot that is inside and the first that is outside, which differ only by rounding."""
    for _ in range(BISECTIONS):
        middle = math.sqrt(inside * outside)
        if is_outside(middle):
            outside = middle
        else:
            inside = middle
    return inside, outside
