"""Checks on the terms of a frozen product, each of which replaces a field by its plain form."""

from collections.abc import Callable, Iterable
from typing import Any

from mmotvol._base import checks
from mmotvol.market import schedules

MAX_VOL_STRIKE = 5
MAX_SHARE_OF_LEVEL = 10
"""Far above any real vol or share of the initial level, and below the same given in percent, such as 20."""


def check_term(product: Any, name: str, check: Callable[..., Any], *words: str) -> None:
    """``words`` are those that the term may be."""
    object.__setattr__(product, name, check(name, getattr(product, name), *words))


def check_if_given(product: Any, name: str, check: Callable[..., Any], *words: str) -> None:
    if getattr(product, name) is not None:
        check_term(product, name, check, *words)


def check_option(product: Any, strike_is_optional: bool = False) -> None:
    check_strike = check_if_given if strike_is_optional else check_term
    check_strike(product, "strike", checks.positive)
    check_term(product, "maturity", schedules.when)
    check_term(product, "option_type", checks.choice, "call", "put")


def check_needs(product: Any, name: str, *others: str) -> None:
    """A term that is set means nothing without the ``others``."""
    missing = [other for other in others if not getattr(product, other)]
    if getattr(product, name) and missing:
        raise ValueError(f"{name} needs {' and '.join(missing)} too.")


def spots(name: str, value: Any) -> tuple[float, ...]:
    """A list of past levels of the spot, which may be empty."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise ValueError(f"{name} must be a list of spots, not {value!r}.")
    levels = tuple(checks.positive(f"Each of {name}", item) for item in value)
    if len(levels) > schedules.MAX_DATES:
        raise ValueError(f"{name} must hold at most {schedules.MAX_DATES:,} spots, not {len(levels):,}.")
    return levels
