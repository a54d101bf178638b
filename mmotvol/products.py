"""Products for ``price`` and ``quote_sensitivities``: frozen terms, checked when they are made.

A time is a number of years or a date. A schedule is a list of times, or a count of evenly spaced ones
that end at maturity. Strikes and barriers are in the units of the spot, except an autocallable's.

Examples
--------
>>> Barrier(100, 1.0, "put", barrier=80, barrier_type="Down-And-In").barrier_type
'down-and-in'
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.market.schedules import Schedule, When

__all__ = [
    "American",
    "Asian",
    "Autocallable",
    "Barrier",
    "Bermudan",
    "Cliquet",
    "Digital",
    "DoubleBarrier",
    "European",
    "Lookback",
    "PathPayoff",
    "VarianceSwap",
]


def _check(product: Any, check: Callable[..., Any], names: str, *args: Any, optional: bool = False) -> None:
    """Replace each named field by its checked form."""
    for name in names.split():
        if not (optional and getattr(product, name) is None):
            object.__setattr__(product, name, check(name, getattr(product, name), *args))


def _check_option(product: Any, strike_is_optional: bool = False) -> None:
    _check(product, checks.positive, "strike", optional=strike_is_optional)
    _check(product, schedules.when, "maturity")
    _check(product, checks.choice, "option_type", "call", "put")


@dataclass(frozen=True)
class European:
    """A call or a put; or, in place of a strike, any ``payoff``: QuantLib's, or a function of the spot."""

    strike: float | None = None
    maturity: When | None = None
    option_type: str = "call"
    _: KW_ONLY
    payoff: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if (self.strike is None) == (self.payoff is None):
            raise ValueError("A European needs either a strike or a payoff, and not both.")
        _check_option(self, strike_is_optional=True)
        _check(self, checks.function, "payoff", optional=True)
        if self.payoff is not None and self.option_type != "call":
            raise ValueError("option_type has no meaning beside a payoff. Leave it out.")


@dataclass(frozen=True)
class Digital:
    """Pays ``cash`` if the spot ends above the strike (a call) or below it (a put)."""

    strike: float
    maturity: When
    option_type: str = "call"
    _: KW_ONLY
    cash: float = 1.0

    def __post_init__(self) -> None:
        _check_option(self)
        _check(self, checks.finite, "cash")


@dataclass(frozen=True)
class American:
    """A call or a put that can be exercised at any time from now to maturity."""

    strike: float
    maturity: When
    option_type: str = "call"

    def __post_init__(self) -> None:
        _check_option(self)


@dataclass(frozen=True)
class Bermudan:
    """A call or a put that can be exercised on each of ``exercise_dates``; the last is its maturity."""

    strike: float
    exercise_dates: Sequence[When] | Floats
    option_type: str = "call"

    def __post_init__(self) -> None:
        _check(self, checks.positive, "strike")
        _check(self, schedules.dates, "exercise_dates")
        _check(self, checks.choice, "option_type", "call", "put")


@dataclass(frozen=True)
class Barrier:
    """A European option that a touch of ``barrier`` ends or starts.

    ``barrier_type`` is "down-and-out", "down-and-in", "up-and-out" or "up-and-in". ``monitoring`` is
    "continuous" or a schedule. A knock-out pays ``rebate`` at the touch; a knock-in pays it at maturity
    if there was none.
    """

    strike: float
    maturity: When
    option_type: str = "call"
    _: KW_ONLY
    barrier: float
    barrier_type: str
    rebate: float = 0.0
    monitoring: str | Schedule = "continuous"

    def __post_init__(self) -> None:
        _check_option(self)
        _check(self, checks.positive, "barrier")
        _check(self, checks.choice, "barrier_type", "down-and-out", "down-and-in", "up-and-out", "up-and-in")
        _check(self, checks.not_negative, "rebate")
        _check(self, schedules.schedule, "monitoring", "continuous")


@dataclass(frozen=True)
class DoubleBarrier:
    """As ``Barrier``, for a touch of either level. ``barrier_type`` is "knock-out" or "knock-in"."""

    strike: float
    maturity: When
    option_type: str = "call"
    _: KW_ONLY
    lower_barrier: float
    upper_barrier: float
    barrier_type: str = "knock-out"
    rebate: float = 0.0
    monitoring: str | Schedule = "continuous"

    def __post_init__(self) -> None:
        _check_option(self)
        _check(self, checks.positive, "lower_barrier upper_barrier")
        checks.ordered(self, "lower_barrier", "upper_barrier")
        _check(self, checks.choice, "barrier_type", "knock-out", "knock-in")
        _check(self, checks.not_negative, "rebate")
        _check(self, schedules.schedule, "monitoring", "continuous")


@dataclass(frozen=True)
class Asian:
    """A call or a put on the "arithmetic" or "geometric" average of the ``fixings``, paid at maturity."""

    strike: float
    maturity: When
    option_type: str = "call"
    _: KW_ONLY
    fixings: Schedule = 12
    average: str = "arithmetic"

    def __post_init__(self) -> None:
        _check_option(self)
        _check(self, schedules.schedule, "fixings")
        _check(self, checks.choice, "average", "arithmetic", "geometric")


@dataclass(frozen=True)
class Lookback:
    """An option on the extreme of today's spot and the ``fixings``, paid at maturity.

    With a strike, a call is on the highest and a put on the lowest. Without one, a call pays the spot at
    maturity less the lowest, and a put the highest less that spot, if that is positive.
    """

    strike: float | None = None
    maturity: When | None = None
    option_type: str = "call"
    _: KW_ONLY
    fixings: Schedule = 52

    def __post_init__(self) -> None:
        _check_option(self, strike_is_optional=True)
        _check(self, schedules.schedule, "fixings")


@dataclass(frozen=True)
class Cliquet:
    """Pays at maturity ``notional`` times the sum of the returns between ``fixings``, from today's spot.

    Each return is held between the local floor and cap, and their sum between the global ones.
    ``None`` is no limit.
    """

    maturity: When
    _: KW_ONLY
    fixings: Schedule = 12
    local_floor: float | None = 0.0
    local_cap: float | None = None
    global_floor: float | None = None
    global_cap: float | None = None
    notional: float = 1.0

    def __post_init__(self) -> None:
        _check(self, schedules.when, "maturity")
        _check(self, schedules.schedule, "fixings")
        _check(self, checks.finite, "local_floor local_cap global_floor global_cap", optional=True)
        checks.ordered(self, "local_floor", "local_cap")
        checks.ordered(self, "global_floor", "global_cap")
        _check(self, checks.finite, "notional")


@dataclass(frozen=True)
class VarianceSwap:
    """Pays ``notional`` * (Σ log returns² / maturity - ``strike``²); the strike is a vol, such as 0.2.

    The returns run from today's spot through the ``fixings``, by default 252 a year.
    """

    maturity: When
    _: KW_ONLY
    strike: float = 0.0
    fixings: Schedule | None = None
    notional: float = 1.0

    def __post_init__(self) -> None:
        _check(self, schedules.when, "maturity")
        _check(self, checks.not_negative, "strike")
        if self.strike > 5:
            raise ValueError(f"strike is a decimal vol, so {self.strike:g}% is {self.strike / 100:g}.")
        _check(self, schedules.schedule, "fixings", optional=True)
        _check(self, checks.finite, "notional")


@dataclass(frozen=True)
class Autocallable:
    """A note whose barriers are shares of ``initial_level``, by default today's spot.

    At each of the ``observations`` it pays ``coupon`` * ``notional`` if the spot is at or above
    ``coupon_barrier`` (by default ``autocall_barrier``), and with ``memory`` the coupons missed so far.
    At or above ``autocall_barrier`` it then repays the notional and ends. Else it repays at maturity the
    notional, times min(spot / initial level, 1) if the spot was seen below ``knock_in_barrier``.
    That barrier's ``monitoring`` is "maturity", "continuous" or a schedule.
    """

    maturity: When
    _: KW_ONLY
    coupon: float
    observations: Schedule = 4
    autocall_barrier: float = 1.0
    coupon_barrier: float | None = None
    knock_in_barrier: float = 0.6
    monitoring: str | Schedule = "maturity"
    memory: bool = True
    notional: float = 1.0
    initial_level: float | None = None

    def __post_init__(self) -> None:
        _check(self, schedules.when, "maturity")
        _check(self, checks.not_negative, "coupon knock_in_barrier")
        _check(self, schedules.schedule, "observations")
        _check(self, checks.positive, "autocall_barrier")
        if self.autocall_barrier > 10:
            raise ValueError(
                f"autocall_barrier is a share of the initial level, like 1, not {self.autocall_barrier:g}."
            )
        _check(self, checks.not_negative, "coupon_barrier", optional=True)
        checks.ordered(self, "coupon_barrier", "autocall_barrier")
        checks.ordered(self, "knock_in_barrier", "autocall_barrier")
        _check(self, schedules.schedule, "monitoring", "maturity", "continuous")
        _check(self, checks.flag, "memory")
        _check(self, checks.finite, "notional")
        _check(self, checks.positive, "initial_level", optional=True)


@dataclass(frozen=True)
class PathPayoff:
    """Pays ``payoff(paths)`` at ``maturity``, by default the last of the rising ``times``.

    The function takes spots (n_paths, n_times) and returns one amount per path. It is called on batches.
    """

    payoff: Callable[[Floats], Any]
    times: Sequence[When] | Floats
    _: KW_ONLY
    maturity: When | None = None

    def __post_init__(self) -> None:
        _check(self, checks.function, "payoff")
        _check(self, schedules.dates, "times")
        _check(self, schedules.when, "maturity", optional=True)
