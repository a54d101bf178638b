"""Products that a touch of a barrier ends, starts or pays."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from mmotvol._base import checks
from mmotvol.market.schedules import Schedule, When
from mmotvol.products.terms import Product, one_of


@dataclass(frozen=True)
class Barrier(Product):
    """A European option that a touch of a barrier ends or starts.

    A knock-out pays as the European if the barrier is never touched, and a knock-in if it is. Pricing raises
    an error if the barrier is monitored today and the spot is at or past it, unless it is ``touched``.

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
    touched : bool, optional
        For a trade that began earlier: whether a touch has counted. The rebate of a knock-out that is
        ``touched`` has been paid.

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
    touched: bool | None = None


@dataclass(frozen=True)
class DoubleBarrier(Product):
    """A European option that a touch of either of two barriers ends or starts.

    A knock-out pays as the European if neither barrier is ever touched, and a knock-in if one is. Pricing
    raises an error if the barriers are monitored today and the spot is not between them, unless ``touched``.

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
    touched : bool, optional
        For a trade that began earlier: whether a touch has counted. The rebate of a knock-out that is
        ``touched`` has been paid.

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
    touched: bool | None = None

    _own_checks: ClassVar = {"barrier_type": one_of("knock-out", "knock-in")}

    def _check_together(self) -> None:
        checks.ordered(self, "lower_barrier", "upper_barrier")


@dataclass(frozen=True)
class OneTouch(Product):
    """Cash that is paid if the spot touches a barrier by maturity.

    Parameters
    ----------
    barrier : float
        The barrier, in the units of the spot.
    maturity : float or date
        The expiry, in years or as a date.
    cash : float, default 1.0
        The amount paid.
    paid_at : {"touch", "maturity"}, default "touch"
        When it is paid.
    direction : {"up", "down"}, optional
        Whether a spot at or above the barrier is a touch, or one at or below it. By default, the side on
        which the barrier lies from today's spot. Give it for a trade that is valued on several days.
    monitoring : "continuous", int or sequence of times, default "continuous"
        When a touch counts: always, or on dates, as for ``Barrier``.
    touched : bool, optional
        For a trade that began earlier: whether a touch has counted. Cash due at that touch has been paid.

    Examples
    --------
    >>> from mmotvol.products import OneTouch
    >>> touch = OneTouch(120, 1.0, cash=1000, paid_at="maturity")
    """

    barrier: float
    maturity: When
    _: KW_ONLY
    cash: float = 1.0
    paid_at: str = "touch"
    direction: str | None = None
    monitoring: str | Schedule = "continuous"
    touched: bool | None = None


@dataclass(frozen=True)
class DoubleNoTouch(Product):
    """Cash that is paid at maturity if the spot has stayed between two barriers.

    Parameters
    ----------
    lower_barrier : float
        The barrier below the spot, in its units.
    upper_barrier : float
        The barrier above the spot, in its units.
    maturity : float or date
        The expiry, in years or as a date.
    cash : float, default 1.0
        The amount paid.
    monitoring : "continuous", int or sequence of times, default "continuous"
        When a touch counts: always, or on dates, as for ``Barrier``.
    touched : bool, optional
        For a trade that began earlier: whether a touch has counted.

    Examples
    --------
    >>> from mmotvol.products import DoubleNoTouch
    >>> range_bet = DoubleNoTouch(90, 110, 0.25, cash=1000)
    """

    lower_barrier: float
    upper_barrier: float
    maturity: When
    _: KW_ONLY
    cash: float = 1.0
    monitoring: str | Schedule = "continuous"
    touched: bool | None = None

    def _check_together(self) -> None:
        checks.ordered(self, "lower_barrier", "upper_barrier")
