"""Refuse the terms of an exercise that QuantLib's finite-difference engines would silently ignore.

From Python an option's exercise shows its type and its dates, but neither a payoff at expiry nor a rebate.
To find those, a trial option with that exercise goes to a Monte Carlo engine, which refuses both.
"""

import functools
from typing import Any

import QuantLib as ql

from mmotvol.quantlib.structures import DAYS_A_YEAR

TRIAL_SPOT = 1.0
TRIAL_VOL = 0.01
TRIAL_STRIKE = 2.0
TRIAL_RATE = 0.1
"""In this market the trial put is so deep in the money that it is exercised at the first chance."""
TRIAL_PATHS = 16
TRIAL_STEPS = 2
"""About the least that the Monte Carlo engine runs with. Only its checks matter, and not its price."""


def check_exercise(instrument: Any, today: ql.Date) -> None:
    """Raise a ``ValueError`` unless the engines follow every term. The evaluation date must be ``today``."""
    exercise = instrument.exercise()
    if exercise.type() == ql.Exercise.European:
        return
    if not isinstance(instrument, ql.VanillaOption):
        raise ValueError(f"The bridge prices a {type(instrument).__name__} only with European exercise.")
    _check_hidden_terms(exercise, today)
    first_date = exercise.date(0)
    if exercise.type() == ql.Exercise.American and first_date > today and not _waits_for_first_date(today):
        raise ValueError(
            f"The option cannot be exercised before {first_date.ISO()}, but the engine of QuantLib "
            f"{ql.__version__} would exercise it from {today.ISO()} on. Upgrade QuantLib, or list the days "
            "in a BermudanExercise."
        )


def _check_hidden_terms(exercise: ql.Exercise, today: ql.Date) -> None:
    engine = ql.MCAmericanEngine(
        _trial_process(today),
        "pseudorandom",
        timeSteps=TRIAL_STEPS,
        requiredSamples=TRIAL_PATHS,
        nCalibrationSamples=TRIAL_PATHS,
        seed=1,
    )
    try:
        _trial_value(ql.Option.Call, exercise, engine)  # Never in the money, so there is nothing to regress.
    except RuntimeError as error:
        if "payoff at expiry" in str(error):
            raise ValueError(
                "The bridge prices early exercise only if it pays at once, and not with payoffAtExpiry=True. "
                "A one-touch that pays at expiry is its discounted cash less a no-touch: a knock-in "
                "BarrierOption with that cash as its rebate and a payoff of nothing."
            ) from None
        raise ValueError(
            "The bridge prices a EuropeanExercise, an AmericanExercise or a BermudanExercise, and no other, "
            f"such as a RebatedExercise. QuantLib says: {error}"
        ) from None


@functools.cache
def _waits_for_first_date(today: ql.Date) -> bool:
    """Whether this QuantLib's engine heeds an American option's first date. That of 1.38 does not."""
    expiry = today + DAYS_A_YEAR
    engine = ql.FdBlackScholesVanillaEngine(_trial_process(today))
    from_today = _trial_value(ql.Option.Put, ql.AmericanExercise(today, expiry), engine)
    on_last_day = _trial_value(ql.Option.Put, ql.AmericanExercise(expiry - 1, expiry), engine)
    return on_last_day < from_today


def _trial_process(today: ql.Date) -> ql.BlackScholesMertonProcess:
    """The yield equals the rate, so the spot stays near where it is."""
    day_counter = ql.Actual365Fixed()
    spot = ql.QuoteHandle(ql.SimpleQuote(TRIAL_SPOT))
    curve = ql.YieldTermStructureHandle(ql.FlatForward(today, TRIAL_RATE, day_counter))
    vol = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(today, ql.NullCalendar(), TRIAL_VOL, day_counter)
    )
    return ql.BlackScholesMertonProcess(spot, curve, curve, vol)


def _trial_value(side: int, exercise: ql.Exercise, engine: ql.PricingEngine) -> float:
    option = ql.VanillaOption(ql.PlainVanillaPayoff(side, TRIAL_STRIKE), exercise)
    option.setPricingEngine(engine)
    return option.NPV()
