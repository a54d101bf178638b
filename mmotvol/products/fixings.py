"""Products that pay a function of the spot at its fixings."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from mmotvol._base import checks
from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.market.schedules import Schedule, When
from mmotvol.products.terms import Product

_MAX_VOL_STRIKE = 5
"""Far above any real vol, and below the same given in percent, such as 20."""


def _decimal_vol(name: str, value: Any) -> float:
    if (vol := checks.not_negative(name, value)) > _MAX_VOL_STRIKE:
        raise ValueError(f"{name} is a decimal vol, so {vol:g}% is {vol / 100:g}.")
    return vol


@dataclass(frozen=True)
class Asian(Product):
    """A call or a put on the average of the spot.

    At maturity a call pays ``max(average - strike, 0)`` and a put ``max(strike - average, 0)``.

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
    past_fixings : sequence of float, optional
        For a trade that began earlier: the spots that count towards the average already.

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
    past_fixings: Sequence[float] | Floats = ()


@dataclass(frozen=True)
class Lookback(Product):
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
    running_extreme : float, optional
        For a trade that began earlier: its highest spot so far or its lowest, whichever the payoff needs. It
        stands in for today's spot.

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
    running_extreme: float | None = None

    def _check_together(self) -> None:
        schedules.when("maturity", self.maturity)  # It has a default only because the strike has one.


@dataclass(frozen=True)
class ForwardStart(Product):
    """A call or a put whose strike is set on a later date, as a share of the spot then.

    At maturity a call pays ``max(spot - moneyness * spot at start, 0)``, and a put the reverse.

    Parameters
    ----------
    moneyness : float
        The strike over the spot at ``start``, such as 1.05.
    maturity : float or date
        The expiry, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    start : float or date
        When the strike is set, before the maturity.
    initial_level : float, optional
        For a trade whose ``start`` is 0 or has passed: the spot then.

    Examples
    --------
    >>> from mmotvol.products import ForwardStart
    >>> second_half = ForwardStart(1.05, 1.0, start=0.5)
    """

    moneyness: float
    maturity: When
    option_type: str = "call"
    _: KW_ONLY
    start: When
    initial_level: float | None = None


@dataclass(frozen=True)
class Cliquet(Product):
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
    last_fixing : float, optional
        For a trade that began earlier: the spot from which the next return runs, in place of today's.
    accrued_return : float, default 0.0
        The sum of its returns up to ``last_fixing``, each within its local limits.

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
    last_fixing: float | None = None
    accrued_return: float = 0.0

    def _check_together(self) -> None:
        checks.ordered(self, "local_floor", "local_cap")
        checks.ordered(self, "global_floor", "global_cap")
        self._check_needs("accrued_return", "last_fixing")


@dataclass(frozen=True)
class VarianceSwap(Product):
    """A swap of realised variance against a fixed strike.

    The log returns run from today's spot through the fixings, with no adjustment for dividends. At maturity
    it pays::

        notional * (sum of squared log returns / (elapsed + maturity) - strike**2)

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
    last_fixing : float, optional
        For a trade that began earlier: the spot from which the next return runs, in place of today's.
    accrued_variance : float, default 0.0
        The sum of its squared log returns up to ``last_fixing``, not annualised.
    elapsed : float, default 0.0
        The years from its start to today.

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
    last_fixing: float | None = None
    accrued_variance: float = 0.0
    elapsed: float = 0.0

    _own_checks: ClassVar = {"strike": _decimal_vol}

    def _check_together(self) -> None:
        self._check_needs("accrued_variance", "last_fixing", "elapsed")
        self._check_needs("elapsed", "last_fixing")


@dataclass(frozen=True)
class PathPayoff(Product):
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
    past_fixings : sequence of float, optional
        For a trade that began earlier: the spots seen already. They are the first columns of every path.

    Examples
    --------
    >>> from mmotvol.products import PathPayoff
    >>> high_less_low = PathPayoff(lambda paths: paths.max(1) - paths.min(1), [0.25, 0.5, 0.75, 1.0])
    """

    payoff: Callable[[Floats], Any]
    times: Sequence[When] | Floats
    _: KW_ONLY
    maturity: When | None = None
    past_fixings: Sequence[float] | Floats = ()
