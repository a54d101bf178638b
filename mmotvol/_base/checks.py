"""Checks on arguments. Each names the argument in its error, and returns the value in a plain form."""

import functools
import math
import numbers
from typing import Any

import numpy as np

_EXACT_WHOLE_NUMBERS = 2**53
"""Up to here, a float holds every whole number."""
_CACHED_WORDS = 256
"""Room for every word that is ever allowed. A book repeats them for each trade."""


def is_number(value: Any) -> bool:
    """Python counts a boolean as an integer, and NumPy a duration; neither is meant as one."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def finite(name: str, value: Any) -> float:
    if not (is_number(value) and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, not {value!r}.")
    return float(value)


def not_negative(name: str, value: Any) -> float:
    if finite(name, value) < 0:
        raise ValueError(f"{name} must be at least 0, not {value!r}.")
    return float(value)


def whole(name: str, value: Any) -> int:
    if not_negative(name, value) % 1:
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def label(name: str, value: Any) -> Any:
    """The name of an underlying."""
    if not isinstance(value, str | numbers.Integral):
        raise ValueError(f"{name} must be one name, such as 'SPY' or 7203, not {value!r}.")
    return value


def function(name: str, value: Any) -> Any:
    if not callable(value):
        raise ValueError(f"{name} must be a function, not {value!r}.")
    return value


def choice(name: str, value: Any, *allowed: str) -> str:
    """One of the ``allowed`` words, whatever its case and separators."""
    for word in allowed:
        if isinstance(value, str) and _letters(value) == _letters(word):
            return word
    raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")


@functools.lru_cache(maxsize=_CACHED_WORDS)
def _letters(text: str) -> str:
    return "".join(filter(str.isalpha, text.lower().replace("and", "")))


def ordered(product: Any, low: str, high: str) -> None:
    """The field ``low`` must not exceed the field ``high``, where both are given."""
    first = getattr(product, low)
    second = getattr(product, high)
    if first is not None and second is not None and first > second:
        raise ValueError(f"{low} ({first:g}) must not be above {high} ({second:g}).")


def check_count(name: str, value: Any) -> int:
    """A count of paths must be a positive whole number; 1e6 will do."""
    if not (is_number(value) and 1 <= float(value) < _EXACT_WHOLE_NUMBERS) or value % 1:
        raise ValueError(f"{name} must be a positive whole number, not {value!r}.")
    return int(float(value))
