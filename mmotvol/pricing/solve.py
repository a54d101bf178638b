"""The value of one term at which a product has a given price."""

from collections.abc import Callable
from typing import Any

from scipy.optimize import brentq

from mmotvol._base import checks
from mmotvol.products.terms import Product

FIRST_STEP = 0.05
"""Of the term's size. That is far enough to outweigh a price's noise, and near enough to keep it valid."""
FIRST_STEP_FROM_ZERO = 0.01
"""A point of a coupon or of a vol."""
MOST_GROWTH = 8.0
"""A step is at most this many times the last, since a price can be nearly flat."""
MAX_STEPS = 20
"""To reach the other side of the target. They cover eighteen powers of ten."""
MAX_HALVINGS = 12
"""Of a step that leads to a value which the term cannot have."""
TOLERANCE = 1e-7
"""Relative to the term, or to the price's change: below a thousandth of a basis point."""
LARGEST_MISS = 0.01
"""Of the range of the prices seen. A price that still misses the target by more has jumped over it."""


def solve(price_of: Callable[[Product], float], product: Product, term: Any, target: float) -> float:
    """By secant steps from the product's own value until the target is passed, and then by Brent's method."""
    target = checks.finite("target", target)
    prices: dict[float, float] = {}

    def miss(value: float) -> float:
        if value not in prices:
            prices[value] = price_of(product._with_term(term, value))
        return prices[value] - target

    start = _start(product, term)
    ends = _bracket(miss, start)
    spread = max(prices.values()) - min(prices.values())
    if ends is None:
        raise ValueError(
            f"No {term} was found that gives a price of {target:g}. From {min(prices):.6g} to "
            f"{max(prices):.6g}, it gives prices from {min(prices.values()):.6g} to "
            f"{max(prices.values()):.6g}."
        )
    found = min(ends, key=lambda end: abs(miss(end)))
    if abs(miss(found)) > TOLERANCE * spread:
        found = brentq(miss, *ends, xtol=TOLERANCE * max(map(abs, ends)))
    if abs(miss(found)) > LARGEST_MISS * spread:
        raise ValueError(f"No {term} gives a price of {target:g}, since that jumps at {term}={found:.6g}.")
    return float(found)


def _start(product: Product, term: Any) -> float:
    terms = product._terms()
    if not isinstance(term, str) or term not in terms:
        known = f"Its terms are {', '.join(terms)}." if terms else "Give it as TermSheet(script, name=value)."
        raise ValueError(f"This {type(product).__name__} has no term {term!r}. {known}")
    if not checks.is_number(terms[term]):
        raise ValueError(
            f"solve starts from the product's {term}, which must be a number, not {terms[term]!r}."
        )
    return float(terms[term])


def _bracket(miss: Callable[[float], float], start: float) -> tuple[float, float] | None:
    """Two values on either side of the target, or one that meets it."""
    last = start
    step = FIRST_STEP * abs(start) or FIRST_STEP_FROM_ZERO
    miss(start)
    for number in range(MAX_STEPS):
        value = _valid_step(miss, last, step)
        if value is None and number == 0:
            value = _valid_step(miss, last, -step)
        if value is None:
            return None
        change = miss(value) - miss(last)
        if miss(value) * miss(last) <= 0 or abs(miss(value)) <= TOLERANCE * abs(miss(value) - miss(start)):
            return last, value
        growth = -miss(value) / change if change else -MOST_GROWTH
        step = (value - last) * min(max(growth, -MOST_GROWTH), MOST_GROWTH)
        last = value
    return None


def _valid_step(miss: Callable[[float], float], last: float, step: float) -> float | None:
    for halvings in range(MAX_HALVINGS):
        value = last + step / 2**halvings
        try:
            miss(value)
        except ValueError:
            continue
        return value
    return None
