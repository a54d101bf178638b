"""What the bounds on an expectation do to its multiplier, written once for NumPy and for Triton.

A positive multiplier holds the expectation up to ``lower`` and a negative one down to ``upper``. Where the
two differ, the dual has a *corner* at zero. Every function acts on each multiplier alone.
"""

from typing import Any

import numpy as np

from mmotvol.kernels.hedge import HUGE


def admitted(multipliers: Any, lower: Any, upper: Any) -> Any:
    """The multipliers, with 0 for any that would hold the expectation to an infinite bound."""
    bound = np.where(multipliers > 0, lower, upper)
    return np.where(np.abs(bound) > HUGE, 0.0, multipliers)


def bound_term(multipliers: Any, lower: Any, upper: Any) -> Any:
    """Each multiplier times the bound that it holds."""
    bound = np.where(multipliers > 0, lower, upper)
    return multipliers * np.where(multipliers == 0, 0.0, bound)  # Zero times an infinite bound would be NaN.


def bound_miss(multipliers: Any, value: Any, lower: Any, upper: Any) -> Any:
    """How far ``value`` is above the bound that is held, or for a multiplier of zero outside both."""
    least = np.where(multipliers < 0, upper, lower)
    most = np.where(multipliers > 0, lower, upper)
    return value - np.minimum(np.maximum(value, least), most)


def is_free(multipliers: Any, residual: Any, lower: Any, upper: Any) -> Any:
    """False for a multiplier that rests in a corner."""
    return (lower == upper) | (multipliers != 0) | (residual != 0)


def stopped_at_corners(multipliers: Any, trial: Any, residual: Any, lower: Any, upper: Any) -> Any:
    """The ``trial``, with 0 for any multiplier that would cross a corner or leave one uphill."""
    side = np.where(multipliers == 0, -residual, multipliers)
    return np.where((lower < upper) & (trial * side <= 0), 0.0, trial)
