"""Structured notes."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from mmotvol._base import checks
from mmotvol.market.schedules import Schedule, When
from mmotvol.products.terms import Product, schedule_or


@dataclass(frozen=True)
class Autocallable(Product):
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
        The note is called at or above this.
    coupon_barrier : float, optional
        A coupon is paid at or above this. It is at most ``autocall_barrier``, and by default equal to it.
    knock_in_barrier : float, default 0.6
        Below this, the notional is no longer protected. It is at most ``autocall_barrier``.
    monitoring : "maturity", "continuous", int or sequence of times, default "maturity"
        When the knock-in barrier counts: at maturity, always, or on dates. These are a count of evenly
        spaced ones that end at maturity, or a rising list.
    memory : bool, default True
        Whether a coupon also pays those missed since the last one.
    notional : float, default 1.0
        The face value.
    initial_level : float, optional
        The spot at which the note was struck; by default today's. A note that began earlier needs it.
    missed_coupons : int, default 0
        For a note that began earlier: the coupons missed since the last one that it paid.
    knocked_in : bool, default False
        For a note that began earlier: whether the spot has been seen below the knock-in barrier.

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
    missed_coupons: int = 0
    knocked_in: bool = False

    _own_checks: ClassVar = {"monitoring": schedule_or("maturity", "continuous")}

    def _check_together(self) -> None:
        checks.ordered(self, "coupon_barrier", "autocall_barrier")
        checks.ordered(self, "knock_in_barrier", "autocall_barrier")
        self._check_needs("missed_coupons", "initial_level", "memory")
        self._check_needs("knocked_in", "initial_level")
