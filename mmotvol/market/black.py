"""Black formulas for unit prices: out of the money, undiscounted and divided by the forward.

``log_moneyness`` is log(K / F); the option is a call where it is at least 0 and a put below.
``std`` is the total standard deviation, vol * sqrt(maturity).
"""

import math

import numpy as np
import QuantLib as ql
from numpy.typing import ArrayLike
from scipy.special import ndtr

from mmotvol._base.typing import Floats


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


def implied_std(log_moneyness: ArrayLike, price: ArrayLike) -> Floats:
    """Invert ``unit_price`` through QuantLib; NaN where no Black price equals ``price``."""
    return _solve(log_moneyness, price, None, trusted=0.0)


def quick_std(log_moneyness: Floats, price: Floats, near: Floats | None = None) -> Floats:
    """``implied_std`` for a fit's own scales: QuantLib is asked only where the guess has not settled."""
    return _solve(log_moneyness, price, near, trusted=1e-9)


def _solve(log_moneyness: ArrayLike, price: ArrayLike, near: Floats | None, trusted: float) -> Floats:
    k, price = np.broadcast_arrays(np.asarray(log_moneyness, float), np.asarray(price, float))
    # By put-call symmetry every quote is a call on a unit forward, struck at or above it.
    distance = np.abs(k)
    call = price * np.exp(-np.minimum(k, 0.0))
    solvable = (call > 1e-300) & (call < 1) & (distance < 600)
    distance = distance[solvable]
    call = call[solvable]
    stds, moves = _guess_std(distance, call, None if near is None else near[solvable])
    asked = ~(moves < trusted)
    stds[asked] = list(
        map(_invert, np.exp(distance[asked]).tolist(), call[asked].tolist(), stds[asked].tolist())
    )
    std = np.where(price == 0, 0.0, np.nan)
    std[solvable] = stds
    return std


def _guess_std(distance: Floats, call: Floats, near: Floats | None) -> tuple[Floats, Floats]:
    """Halley's method on the log price, which spares QuantLib a slow walk; and its last steps, squared."""
    std = np.maximum(2.5 * call, distance / np.sqrt(-2 * np.log(call))) if near is None else near.copy()
    moves = np.full(len(std), np.inf)
    rows = np.arange(len(std))
    with np.errstate(all="ignore"):
        for _ in range(8):
            k = distance[rows]
            old = std[rows]
            value = unit_price(k, old)
            slope = unit_vega(k, old) / value
            step = np.log(call[rows] / value) / slope
            step /= np.maximum(1 + step / 2 * (k * k / (old * old * old) - old / 4 - slope), 0.3)
            std[rows] = np.minimum(np.maximum(old + np.where(step == step, step, 1.0), old / 2), old * 3)
            moves[rows] = np.abs(step / old) ** 2
            rows = rows[~(moves[rows] < 1e-9)]
            if not len(rows):
                break
    return np.minimum(np.maximum(std, 1e-12), 23.0), moves


def _invert(strike: float, call: float, guess: float) -> float:
    if call < 1e-25:  # QuantLib takes such a price for zero; the guess has converged this far out.
        return guess
    try:
        return ql.blackFormulaImpliedStdDev(ql.Option.Call, strike, 1.0, call, 1.0, 0.0, guess, 1e-12, 200)
    except RuntimeError:
        return math.nan
