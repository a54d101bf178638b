"""What each term may be. A term has one meaning in all products, so its check goes by its name."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from types import NoneType
from typing import Any, ClassVar, get_args

from mmotvol._base import checks
from mmotvol.market import schedules

Check = Callable[[str, Any], Any]
"""Takes a term's name and value. It returns the value in a plain form, or raises an error with the name."""

MAX_SHARE_OF_LEVEL = 10
"""Far above any real multiple of the initial spot, and below the same given in percent, such as 60."""


def one_of(*words: str) -> Check:
    return lambda name, value: checks.choice(name, value, *words)


def schedule_or(*words: str) -> Check:
    return lambda name, value: schedules.schedule(name, value, *words)


def _share_of(whole: str) -> Check:
    def check(name: str, value: Any) -> float:
        if (share := checks.positive(name, value)) > MAX_SHARE_OF_LEVEL:
            raise ValueError(f"{name} is a share of {whole}, like 1, not {share:g}.")
        return share

    return check


def _spots(name: str, value: Any) -> tuple[float, ...]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise ValueError(f"{name} must be a list of spots, not {value!r}.")
    spots = tuple(checks.positive(f"Each of {name}", item) for item in value)
    if len(spots) > schedules.MAX_DATES:
        raise ValueError(f"{name} must hold at most {schedules.MAX_DATES:,} spots, not {len(spots):,}.")
    return spots


_CHECKS: dict[str, Check] = {
    # What is paid
    "option_type": one_of("call", "put"),
    "strike": checks.positive,
    "moneyness": _share_of("the spot at start"),
    "payoff": checks.function,
    "cash": checks.finite,
    "notional": checks.finite,
    "coupon": checks.not_negative,
    "memory": checks.flag,
    "rebate": checks.not_negative,
    "average": one_of("arithmetic", "geometric"),
    "local_floor": checks.finite,
    "local_cap": checks.finite,
    "global_floor": checks.finite,
    "global_cap": checks.finite,
    # When
    "maturity": schedules.when,
    "start": functools.partial(schedules.when, today=True),
    "times": schedules.dates,
    "exercise_dates": schedules.dates,
    "fixings": schedules.schedule,
    "observations": schedules.schedule,
    "monitoring": schedule_or("continuous"),
    "paid_at": one_of("touch", "maturity"),
    # Barriers
    "barrier": checks.positive,
    "lower_barrier": checks.positive,
    "upper_barrier": checks.positive,
    "barrier_type": one_of("down-and-out", "down-and-in", "up-and-out", "up-and-in"),
    "direction": one_of("up", "down"),
    "autocall_barrier": _share_of("the initial level"),
    "coupon_barrier": checks.not_negative,
    "knock_in_barrier": checks.not_negative,
    # The past of a seasoned trade
    "touched": checks.flag,
    "knocked_in": checks.flag,
    "initial_level": checks.positive,
    "last_fixing": checks.positive,
    "running_extreme": checks.positive,
    "past_fixings": _spots,
    "missed_coupons": checks.whole,
    "accrued_return": checks.finite,
    "accrued_variance": checks.not_negative,
    "elapsed": schedules.years_elapsed,
}


@dataclasses.dataclass(frozen=True)
class Product:
    """Checks each field, and replaces it by its plain form. A field may be None where its type says so."""

    _own_checks: ClassVar[Mapping[str, Check]] = {}
    """For the terms that differ in this product."""

    def __post_init__(self) -> None:
        for term in dataclasses.fields(self):
            value = getattr(self, term.name)
            check = self._own_checks.get(term.name, _CHECKS.get(term.name))
            is_left_out = value is None and NoneType in get_args(term.type)
            if check is not None and not is_left_out:
                object.__setattr__(self, term.name, check(term.name, value))
        self._check_together()

    def _check_together(self) -> None:
        """Check what involves several terms, once each has passed on its own."""

    def _check_needs(self, name: str, *others: str) -> None:
        """A term that is set means nothing without the ``others``."""
        missing = [other for other in others if not getattr(self, other)]
        if getattr(self, name) and missing:
            raise ValueError(f"{name} needs {' and '.join(missing)} too.")
