"""Black formulas for unit prices: out of the money, undiscounted and divided by the forward.

``log_moneyness`` is log(K / F); the option is a call where it is at least 0 and a put below.
``std`` is the total standard deviation, vol * sqrt(maturity).
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from mmotvol._base.typing import Floats

BASIS_POINTS = 1e4
"""Basis points in a vol of 1, which is 100%."""

_MAX_LOG_MONEYNESS = 600
"""The largest log-moneyness that is inverted: the strike is its exponential, which overflows at 710."""
_HALLEY_STEPS = 8
"""Convergence is cubic, so a guess that has not settled in this many steps is left to QuantLib."""
_SETTLED_SQUARED_STEP = 1e-9
"""The squared relative step that ends Halley's method. The error left is about the step cubed."""
_MIN_HALLEY_DIVISOR = 0.3
"""Far from the root, Halley's correction could otherwise blow Newton's step up, or reverse it."""
_MAX_SHRINK = 2
"""One step divides the guess by at most this, so that it stays positive."""
_MAX_GROWTH = 3
"""One step multiplies the guess by at most this, so that it cannot run away."""
_MIN_GUESS = 1e-12
"""QuantLib refuses a guess of 0."""
_MAX_GUESS = 23.0
"""QuantLib refuses a guess of 24 or more."""
_SMALLEST_FOR_QUANTLIB = 1e-25
"""QuantLib takes much smaller prices for zero. This far out, the guess has converged without it."""
_QUANTLIB_ACCURACY = 1e-12
"""In total standard deviation: far below any quote's precision, and still above rounding."""
_QUANTLIB_ITERATIONS = 200
"""Bisection alone would need 45 to reach that accuracy, so this only ends a search that has failed."""


def unit_price(log_moneyness: ArrayLike, std: ArrayLike) -> Floats:
    """Unit price of the out-of-the-money option."""
    k = np.asarray(log_moneyness, float)
    std = np.maximum(std, 1e-150)
    side = np.where(k >= 0, 1.0, -1.0)
    d1 = std / 2 - k / std
    return np.maximum(side * (ndtr(side * d1) - np.exp(k) * ndtr(side * (d1 - std))), 0.0)


def unit_vega(log_moneyness: ArrayLike, std: ArrayLike) -> Floats:
    """Derivative of the unit price with respect to ``std``."""
    k = np.asarray(log_moneyness, float)
    std = np.maximum(std, 1e-150)
    return np.exp(-0.5 * (std / 2 - k / std) ** 2) / math.sqrt(2 * math.pi)


def intrinsic(log_moneyness: ArrayLike, is_call: ArrayLike) -> Floats:
    """What an option is worth above the out-of-the-money one at its strike, per unit of forward."""
    return np.maximum(np.where(is_call, -1.0, 1.0) * np.expm1(log_moneyness), 0.0)


def implied_std(log_moneyness: ArrayLike, price: ArrayLike, near: Floats | None = None) -> Floats:
    """Invert ``unit_price``; NaN where no Black price equals ``price``.

    Halley's method starts from the stds ``near``, if given. QuantLib solves the few that it leaves unsettled.
    """
    k, price = np.broadcast_arrays(np.asarray(log_moneyness, float), np.asarray(price, float))
    # By put-call symmetry every quote is a call on a unit forward, struck at or above it.
    distance = np.abs(k)
    call = price * np.exp(-np.minimum(k, 0.0))
    solvable = (call > 1e-300) & (call < 1) & (distance < _MAX_LOG_MONEYNESS)
    distance = distance[solvable]
    call = call[solvable]
    start = _rough_std(distance, call) if near is None else near[solvable]
    solved, squared_steps = _halley(distance, call, start)

    unsettled = ~(squared_steps < _SETTLED_SQUARED_STEP)
    strikes = np.exp(distance[unsettled]).tolist()
    calls = call[unsettled].tolist()
    guesses = solved[unsettled].tolist()
    solved[unsettled] = list(map(_quantlib_std, strikes, calls, guesses))

    std = np.where(price == 0, 0.0, np.nan)
    std[solvable] = solved
    return std


def _rough_std(distance: Floats, call: Floats) -> Floats:
    """max(√(2π) call, |k| / √(-2 log call)): the approximations at the money and far out of it."""
    return np.maximum(2.5 * call, distance / np.sqrt(-2 * np.log(call)))


def _halley(distance: Floats, call: Floats, start: Floats) -> tuple[Floats, Floats]:
    """Halley's method on the log price.

    Returns the standard deviations, and the square of the last relative step of each.
    """
    std = start.copy()
    squared_steps = np.full(len(std), np.inf)
    moving = np.arange(len(std))
    with np.errstate(all="ignore"):
        for _ in range(_HALLEY_STEPS):
            k = distance[moving]
            old = std[moving]
            price = unit_price(k, old)
            slope = unit_vega(k, old) / price
            curvature_over_slope = k * k / (old * old * old) - old / 4 - slope
            newton_step = np.log(call[moving] / price) / slope
            step = newton_step / np.maximum(1 + newton_step / 2 * curvature_over_slope, _MIN_HALLEY_DIVISOR)
            new = old + np.where(np.isnan(step), 1.0, step)  # The price underflowed, so the guess is too low.
            std[moving] = np.minimum(np.maximum(new, old / _MAX_SHRINK), old * _MAX_GROWTH)
            squared_steps[moving] = np.abs(step / old) ** 2
            moving = moving[~(squared_steps[moving] < _SETTLED_SQUARED_STEP)]
            if not len(moving):
                break
    return np.minimum(np.maximum(std, _MIN_GUESS), _MAX_GUESS), squared_steps


def _quantlib_std(strike: float, call: float, guess: float) -> float:
    if call < _SMALLEST_FOR_QUANTLIB:
        return guess
    import QuantLib as ql  # Slow to import, and seldom needed.

    forward = 1.0
    discount = 1.0
    displacement = 0.0
    try:
        return ql.blackFormulaImpliedStdDev(
            ql.Option.Call, strike, forward, call, discount, displacement, guess,
            _QUANTLIB_ACCURACY, _QUANTLIB_ITERATIONS,
        )  # fmt: skip
    except RuntimeError:
        return math.nan
