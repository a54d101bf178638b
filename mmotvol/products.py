"""Products for ``price`` and ``quote_sensitivities``: frozen terms, checked when they are made.

A time is a number of years (Act/365) or, if the model has a valuation date, a date. A schedule is a rising
list of times, or a count of evenly spaced ones that end at maturity; ``TradingDays`` in place of a count puts
them on the exchange's closes. Strikes and barriers are in the units of the spot, except a variance swap's
strike and an autocallable's barriers.

Examples
--------
>>> from mmotvol.products import Barrier
>>> Barrier(100, 1.0, "put", barrier=80, barrier_type="Down-And-In").barrier_type
'down-and-in'
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.market.schedules import Schedule, TradingDays, When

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
    "TradingDays",
    "VarianceSwap",
]

MAX_VARIANCE_SWAP_STRIKE = 5
MAX_AUTOCALL_BARRIER = 10
"""Far above any real vol or share of the initial level, and below the same given in percent, such as 20."""


def _check(product: Any, name: str, check: Callable[..., Any], *words: str) -> None:
    """Replace a field of a frozen product by its checked form. ``words`` are those that it may be."""
    object.__setattr__(product, name, check(name, getattr(product, name), *words))


def _check_if_given(product: Any, name: str, check: Callable[..., Any]) -> None:
    if getattr(product, name) is not None:
        _check(product, name, check)


def _check_option(product: Any, strike_is_optional: bool = False) -> None:
    check_strike = _check_if_given if strike_is_optional else _check
    check_strike(product, "strike", checks.positive)
    _check(product, "maturity", schedules.when)
    _check(product, "option_type", checks.choice, "call", "put")


@dataclass(frozen=True)
class European:
    """A call, a put or any other payoff of the spot at maturity.

    A call pays ``max(spot - strike, 0)`` and a put ``max(strike - spot, 0)``.

    Parameters
    ----------
    strike : float, optional
        The strike, in the units of the spot. Give either this or ``payoff``.
    maturity : float or date
        The expiry, in years or as a date. It is required.
    option_type : {"call", "put"}, default "call"
        The kind of option. Leave it out beside ``payoff``.
    payoff : callable, optional
        What is paid at a given spot: a QuantLib payoff, or a function of an array of spots or of a single
        one.

    Examples
    --------
    >>> from mmotvol.products import European
    >>> put = European(100, 1.0, "put")
    >>> power = European(maturity="2025-06-20", payoff=lambda spot: spot**2)
    """

    strike: float | None = None
    maturity: When | None = None
    option_type: str = "call"
    _: KW_ONLY
    payoff: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if (self.strike is None) == (self.payoff is None):
            raise ValueError("A European needs either a strike or a payoff, and not both.")
        _check_option(self, strike_is_optional=True)
        _check_if_given(self, "payoff", checks.function)
        if self.payoff is not None and self.option_type != "call":
            raise ValueError("option_type has no meaning beside a payoff. Leave it out.")


@dataclass(frozen=True)
class Digital:
    """A cash-or-nothing option.

    A call pays ``cash`` if the spot ends above the strike, and a put if it ends below.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    maturity : float or date
        The expiry, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    cash : float, default 1.0
        The amount paid at maturity.

    Examples
    --------
    >>> from mmotvol.products import Digital
    >>> digital = Digital(110, 0.5, cash=10)
    """

    strike: float
    maturity: When
    option_type: str = "call"
    _: KW_ONLY
    cash: float = 1.0

    def __post_init__(self) -> None:
        _check_option(self)
        _check(self, "cash", checks.finite)


@dataclass(frozen=True)
class American:
    """A call or a put that can be exercised at any time from now to maturity.

    On exercise a call pays ``spot - strike`` and a put ``strike - spot``. A call can be exercised just
    before a cash dividend.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    maturity : float or date
        The expiry, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.

    Examples
    --------
    >>> from mmotvol.products import American
    >>> put = American(105, 1.0, "put")
    """

    strike: float
    maturity: When
    option_type: str = "call"

    def __post_init__(self) -> None:
        _check_option(self)


@dataclass(frozen=True)
class Bermudan:
    """A call or a put that can be exercised on given dates.

    On exercise a call pays ``spot - strike`` and a put ``strike - spot``.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    exercise_dates : sequence of times
        In rising order, as years or dates. The last is the maturity, and 0 allows exercise today.
    option_type : {"call", "put"}, default "call"
        The kind of option.

    Examples
    --------
    >>> from mmotvol.products import Bermudan
    >>> put = Bermudan(105, [0.25, 0.5, 0.75, 1.0], "put")
    """

    strike: float
    exercise_dates: Sequence[When] | Floats
    option_type: str = "call"

    def __post_init__(self) -> None:
        _check(self, "strike", checks.positive)
        _check(self, "exercise_dates", schedules.dates)
        _check(self, "option_type", checks.choice, "call", "put")


@dataclass(frozen=True)
class Barrier:
    """A European option that a touch of a barrier ends or starts.

    A knock-out pays as the European if the barrier is never touched, and a knock-in if it is. Pricing raises
    an error if the barrier is monitored today and the spot is already at or past it.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    maturity : float or date
        The expiry, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    barrier : float
        The barrier, in the units of the spot.
    barrier_type : {"down-and-out", "down-and-in", "up-and-out", "up-and-in"}
        Whether the barrier lies below or above the spot, and whether a touch ends or starts the option.
    rebate : float, default 0.0
        A knock-out pays this at the touch, and a knock-in at maturity if there was none.
    monitoring : "continuous", int or sequence of times, default "continuous"
        When a touch counts: always, or on dates. These are a count of evenly spaced ones that end at
        maturity, or a rising list.

    Examples
    --------
    >>> from mmotvol.products import Barrier
    >>> monthly = Barrier(100, 1.0, barrier=120, barrier_type="up-and-out", monitoring=12)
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
        _check(self, "barrier", checks.positive)
        _check(self, "barrier_type", checks.choice, "down-and-out", "down-and-in", "up-and-out", "up-and-in")
        _check(self, "rebate", checks.not_negative)
        _check(self, "monitoring", schedules.schedule, "continuous")


@dataclass(frozen=True)
class DoubleBarrier:
    """A European option that a touch of either of two barriers ends or starts.

    A knock-out pays as the European if neither barrier is ever touched, and a knock-in if one is. Pricing
    raises an error if the barriers are monitored today and the spot is not between them.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    maturity : float or date
        The expiry, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    lower_barrier : float
        The barrier below the spot, in its units.
    upper_barrier : float
        The barrier above the spot, in its units.
    barrier_type : {"knock-out", "knock-in"}, default "knock-out"
        Whether a touch ends or starts the option.
    rebate : float, default 0.0
        A knock-out pays this at the touch, and a knock-in at maturity if there was none.
    monitoring : "continuous", int or sequence of times, default "continuous"
        When a touch counts: always, or on dates. These are a count of evenly spaced ones that end at
        maturity, or a rising list.

    Examples
    --------
    >>> from mmotvol.products import DoubleBarrier
    >>> knock_out = DoubleBarrier(100, 0.5, lower_barrier=80, upper_barrier=120)
    """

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
        _check(self, "lower_barrier", checks.positive)
        _check(self, "upper_barrier", checks.positive)
        checks.ordered(self, "lower_barrier", "upper_barrier")
        _check(self, "barrier_type", checks.choice, "knock-out", "knock-in")
        _check(self, "rebate", checks.not_negative)
        _check(self, "monitoring", schedules.schedule, "continuous")


@dataclass(frozen=True)
class Asian:
    """A call or a put on the average of the spot.

    At maturity a call pays ``max(average - strike, 0)`` and a put ``max(strike - average, 0)``. For a trade
    with past fixings, use ``PathPayoff``.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    maturity : float or date
        The payment date, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    fixings : int or sequence of times, default 12
        The dates of the average: a count of evenly spaced ones that end at maturity, or a rising list.
        Today's spot counts only if the list starts at 0.
    average : {"arithmetic", "geometric"}, default "arithmetic"
        The kind of average.

    Examples
    --------
    >>> from mmotvol.products import Asian
    >>> weekly = Asian(100, 1.0, fixings=52)
    """

    strike: float
    maturity: When
    option_type: str = "call"
    _: KW_ONLY
    fixings: Schedule = 12
    average: str = "arithmetic"

    def __post_init__(self) -> None:
        _check_option(self)
        _check(self, "fixings", schedules.schedule)
        _check(self, "average", checks.choice, "arithmetic", "geometric")


@dataclass(frozen=True)
class Lookback:
    """An option on the highest or the lowest of today's spot and the fixings.

    At maturity it pays this amount, if that is positive::

                with a strike       without one
        call    highest - strike    final spot - lowest
        put     strike - lowest     highest - final spot

    Parameters
    ----------
    strike : float, optional
        The strike, in the units of the spot. Without one, the strike floats.
    maturity : float or date
        The payment date, in years or as a date. It is required.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    fixings : int or sequence of times, default 52
        The dates on which the spot is seen: a count of evenly spaced ones that end at maturity, or a rising
        list.

    Examples
    --------
    >>> from mmotvol.products import Lookback
    >>> floating_put = Lookback(None, 1.0, "put", fixings=12)
    """

    strike: float | None = None
    maturity: When | None = None
    option_type: str = "call"
    _: KW_ONLY
    fixings: Schedule = 52

    def __post_init__(self) -> None:
        _check_option(self, strike_is_optional=True)
        _check(self, "fixings", schedules.schedule)


@dataclass(frozen=True)
class Cliquet:
    """A sum of returns, with limits on each and on the whole.

    The returns run from today's spot through the fixings. At maturity it pays::

        notional * clip(sum(clip(return, local_floor, local_cap)), global_floor, global_cap)

    Limits are decimals, such as 0.02 for 2%. With a global limit, only Monte Carlo can price it.

    Parameters
    ----------
    maturity : float or date
        The payment date, in years or as a date.
    fixings : int or sequence of times, default 12
        The dates on which the periods end: a count of evenly spaced ones that end at maturity, or a rising
        list.
    local_floor : float or None, default 0.0
        The least that one return counts for; ``None`` is no limit.
    local_cap : float, optional
        The most that one return counts for.
    global_floor : float, optional
        The least that the sum counts for.
    global_cap : float, optional
        The most that the sum counts for.
    notional : float, default 1.0
        The amount that the sum multiplies.

    Examples
    --------
    >>> from mmotvol.products import Cliquet
    >>> cliquet = Cliquet(1.0, local_floor=-0.01, local_cap=0.02, global_floor=0)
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
        _check(self, "maturity", schedules.when)
        _check(self, "fixings", schedules.schedule)
        _check_if_given(self, "local_floor", checks.finite)
        _check_if_given(self, "local_cap", checks.finite)
        _check_if_given(self, "global_floor", checks.finite)
        _check_if_given(self, "global_cap", checks.finite)
        checks.ordered(self, "local_floor", "local_cap")
        checks.ordered(self, "global_floor", "global_cap")
        _check(self, "notional", checks.finite)


@dataclass(frozen=True)
class VarianceSwap:
    """A swap of realised variance against a fixed strike.

    The log returns run from today's spot through the fixings, with no adjustment for dividends. At maturity
    it pays::

        notional * (sum of squared log returns / maturity - strike**2)

    Parameters
    ----------
    maturity : float or date
        The payment date, in years or as a date.
    strike : float, default 0.0
        A decimal vol, such as 0.2.
    fixings : int or sequence of times, optional
        The dates on which the returns end: a count of evenly spaced ones that end at maturity, or a rising
        list. By default there are 252 a year.
    notional : float, default 1.0
        The amount paid for a unit of variance.

    Examples
    --------
    >>> from mmotvol.products import VarianceSwap
    >>> swap = VarianceSwap(0.5, strike=0.2, notional=10_000)
    """

    maturity: When
    _: KW_ONLY
    strike: float = 0.0
    fixings: Schedule | None = None
    notional: float = 1.0

    def __post_init__(self) -> None:
        _check(self, "maturity", schedules.when)
        _check(self, "strike", checks.not_negative)
        if self.strike > MAX_VARIANCE_SWAP_STRIKE:
            raise ValueError(f"strike is a decimal vol, so {self.strike:g}% is {self.strike / 100:g}.")
        _check_if_given(self, "fixings", schedules.schedule)
        _check(self, "notional", checks.finite)


@dataclass(frozen=True)
class Autocallable:
    """A note with conditional coupons that ends early if the spot is high enough.

    At each observation it pays ``coupon * notional`` if the spot is at or above the coupon barrier. At or
    above the autocall barrier it then repays the notional and ends. A note that is never called repays the
    notional at maturity, times ``min(spot / initial_level, 1)`` if the spot was seen below the knock-in
    barrier. All three barriers are shares of ``initial_level``.

    Parameters
    ----------
    maturity : float or date
        The end of a note that is never called, in years or as a date.
    coupon : float
        The share of the notional paid per observation.
    observations : int or sequence of times, default 4
        The dates of coupons and calls: a count of evenly spaced ones that end at maturity, or a rising list.
    autocall_barrier : float, default 1.0
        The level at or above which the note is called.
    coupon_barrier : float, optional
        The level at or above which a coupon is paid. It is at most ``autocall_barrier``, and by default
        equal to it.
    knock_in_barrier : float, default 0.6
        The level below which the notional is no longer protected. It is at most ``autocall_barrier``.
    monitoring : "maturity", "continuous", int or sequence of times, default "maturity"
        When the knock-in barrier counts: at maturity, always, or on dates. These are a count of evenly
        spaced ones that end at maturity, or a rising list.
    memory : bool, default True
        Whether a coupon also pays those missed since the last one.
    notional : float, default 1.0
        The face value.
    initial_level : float, optional
        The spot at which the note was struck; by default today's.

    Examples
    --------
    >>> from mmotvol.products import Autocallable
    >>> note = Autocallable(2.0, coupon=0.02, observations=8, coupon_barrier=0.8)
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
        _check(self, "maturity", schedules.when)
        _check(self, "coupon", checks.not_negative)
        _check(self, "knock_in_barrier", checks.not_negative)
        _check(self, "observations", schedules.schedule)
        _check(self, "autocall_barrier", checks.positive)
        if self.autocall_barrier > MAX_AUTOCALL_BARRIER:
            raise ValueError(
                f"autocall_barrier is a share of the initial level, like 1, not {self.autocall_barrier:g}."
            )
        _check_if_given(self, "coupon_barrier", checks.not_negative)
        checks.ordered(self, "coupon_barrier", "autocall_barrier")
        checks.ordered(self, "knock_in_barrier", "autocall_barrier")
        _check(self, "monitoring", schedules.schedule, "maturity", "continuous")
        _check(self, "memory", checks.flag)
        _check(self, "notional", checks.finite)
        _check_if_given(self, "initial_level", checks.positive)


@dataclass(frozen=True)
class PathPayoff:
    """Any function of the spot at given times, priced by Monte Carlo.

    It pays ``payoff(paths)`` at maturity.

    Parameters
    ----------
    payoff : callable
        Takes spots of shape (n_paths, n_times) and returns one undiscounted amount per path. It is called on
        batches of paths.
    times : sequence of times
        When the spot is seen, in rising order, as years or dates. A time of 0 gives today's spot.
    maturity : float or date, optional
        The payment date; by default the last of ``times``.

    Examples
    --------
    >>> from mmotvol.products import PathPayoff
    >>> high_less_low = PathPayoff(lambda paths: paths.max(1) - paths.min(1), [0.25, 0.5, 0.75, 1.0])
    """

    payoff: Callable[[Floats], Any]
    times: Sequence[When] | Floats
    _: KW_ONLY
    maturity: When | None = None

    def __post_init__(self) -> None:
        _check(self, "payoff", checks.function)
        _check(self, "times", schedules.dates)
        _check_if_given(self, "maturity", schedules.when)
