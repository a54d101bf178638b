"""The base of all products, and the checks of the terms that several of them share."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable, Mapping
from types import NoneType
from typing import Any, ClassVar, Self, get_args

import numpy as np

from mmotvol._base import checks
from mmotvol._base.typing import Value
from mmotvol.market import schedules
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder

CALL = 1.0
PUT = -1.0
"""An option's side: it pays max(side * (spot - strike), 0)."""

Check = Callable[[str, Any], Any]
"""Takes a term's name and value. It returns the value in a plain form, or raises an error with the name."""

MAX_SHARE_OF_LEVEL = 10
"""Far above any real multiple of the initial spot, and below the same given in percent, such as 60."""


def side_of(option_type: Any) -> Value:
    """Of one type, or of a ladder's array of them."""
    if isinstance(option_type, str):
        return PUT if option_type == "put" else CALL
    return np.where(option_type == "put", PUT, CALL)


def one_of(*words: str) -> Check:
    return lambda name, value: checks.choice(name, value, *words)


def schedule_or(*words: str) -> Check:
    return lambda name, value: schedules.schedule(name, value, *words)


def share_of(whole: str) -> Check:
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
    "underlying": checks.label,
    # What is paid
    "option_type": one_of("call", "put"),
    "strike": checks.positive,
    "payoff": checks.function,
    "cash": checks.finite,
    "notional": checks.finite,
    "rebate": checks.not_negative,
    # When
    "maturity": schedules.when,
    "start": functools.partial(schedules.when, today=True),
    "fixings": schedules.schedule,
    "monitoring": schedule_or("continuous"),
    # Barriers
    "barrier": checks.positive,
    "lower_barrier": checks.positive,
    "upper_barrier": checks.positive,
    "barrier_type": one_of("down-and-out", "down-and-in", "up-and-out", "up-and-in"),
    # The past of a seasoned trade
    "touched": checks.flag,
    "initial_level": checks.positive,
    "last_fixing": checks.positive,
    "past_fixings": _spots,
}


@dataclasses.dataclass(frozen=True)
class Product:
    """Frozen terms, a script that says what they pay, and perhaps a fast path to its value.

    It checks each field, and replaces it by its plain form. A field may be None where its type says so.
    """

    underlying: Hashable | None = dataclasses.field(default=None, kw_only=True)

    _own_checks: ClassVar[Mapping[str, Check]] = {}
    """For the terms that are this product's alone, or that differ in it."""
    _past_terms: ClassVar[str] = ""
    """The terms that can state its past in place of a table of closes, for an error to name."""

    def __init_subclass__(cls) -> None:
        """Or ``dataclass`` would write a repr that begins with the underlying, even where there is none."""
        cls.__repr__ = Product.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        names = [
            term.name for term in self._fields() if term.name != "underlying" or self.underlying is not None
        ]
        terms = (f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__name__}({', '.join(terms)})"

    @classmethod
    def _fields(cls) -> list[dataclasses.Field[Any]]:
        """With the underlying last."""
        underlying, *others = dataclasses.fields(cls)
        return [*others, underlying]

    def __post_init__(self) -> None:
        for term in dataclasses.fields(self):
            value = getattr(self, term.name)
            check = self._own_checks.get(term.name, _CHECKS.get(term.name))
            is_left_out = value is None and NoneType in get_args(term.type)
            if check is not None and not is_left_out:
                object.__setattr__(self, term.name, check(term.name, value))
        self._check_together()

    def _script(self, trade: Recorder) -> None:
        raise NotImplementedError

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath | None:
        """Given the record of a trade that still needs a fixing. Without one, only paths can value it."""
        return None

    def _underlyings(self) -> list[Hashable]:
        """Those that its terms name."""
        return [] if self.underlying is None else [self.underlying]

    def _terms(self) -> dict[str, Any]:
        return {term.name: getattr(self, term.name) for term in self._fields()}

    def _with_term(self, name: str, value: Any) -> "Product":
        return dataclasses.replace(self, **{name: value})

    def _unchecked(self, **terms: Any) -> Self:
        """A copy with terms that no user could give, such as a ladder's arrays."""
        changed = copy.copy(self)
        vars(changed).update(terms)
        return changed

    def _check_together(self) -> None:
        """Check what involves several terms, once each has passed on its own."""

    def _check_needs(self, name: str, *others: str) -> None:
        """A term that is set means nothing without the ``others``."""
        missing = [other for other in others if not getattr(self, other)]
        if getattr(self, name) and missing:
            raise ValueError(f"{name} needs {' and '.join(missing)} too.")
