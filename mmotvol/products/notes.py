"""Structured notes."""

from dataclasses import KW_ONLY, dataclass

from mmotvol._base import checks
from mmotvol.market import schedules
from mmotvol.market.schedules import Schedule, When
from mmotvol.products.terms import MAX_SHARE_OF_LEVEL, check_if_given, check_needs, check_term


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
        The spot at which the note was struck; by default today's. A note that began earlier needs it.
    missed_coupons : int, default 0
        How many coupons the memory of such a note holds.
    knocked_in : bool, default False
        Whether it has been seen below its knock-in barrier.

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

    def __post_init__(self) -> None:
        check_term(self, "maturity", schedules.when)
        check_term(self, "coupon", checks.not_negative)
        check_term(self, "knock_in_barrier", checks.not_negative)
        check_term(self, "observations", schedules.schedule)
        check_term(self, "autocall_barrier", checks.positive)
        if self.autocall_barrier > MAX_SHARE_OF_LEVEL:
            raise ValueError(
                f"autocall_barrier is a share of the initial level, like 1, not {self.autocall_barrier:g}."
            )
        check_if_given(self, "coupon_barrier", checks.not_negative)
        checks.ordered(self, "coupon_barrier", "autocall_barrier")
        checks.ordered(self, "knock_in_barrier", "autocall_barrier")
        check_term(self, "monitoring", schedules.schedule, "maturity", "continuous")
        check_term(self, "memory", checks.flag)
        check_term(self, "notional", checks.finite)
        check_if_given(self, "initial_level", checks.positive)
        check_term(self, "missed_coupons", checks.whole)
        check_term(self, "knocked_in", checks.flag)
        check_needs(self, "missed_coupons", "initial_level", "memory")
        check_needs(self, "knocked_in", "initial_level")
