"""What barrier options, touches and a note's knock-in have in common."""

import functools
import math
import operator
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.schedules import Schedule, When
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.legs import Leg
from mmotvol.products.european import single_payment
from mmotvol.products.induction.corridor import Corridor
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.products.past import start_of
from mmotvol.products.terms import Product
from mmotvol.scripts.record import Record
from mmotvol.scripts.recorder import Recorder

LOOK_SPACING = 1 / 128
"""In years, of the looks that stand for a continuous watch on paths. The error is in proportion to it."""
EARLY_LOOKS = 32
"""About so many first looks are closer together, since the spot may be near the barrier now."""


class Watch:
    """When a script looks for a touch, up to ``end``: on ``dates``, or all the time if these are None.

    The trade's terms state what was seen before ``since``. A trade without a ``start`` is known to have
    been there from the time that it ``began``.
    """

    def __init__(
        self,
        trade: Recorder,
        monitoring: Any,
        start: float | None,
        end: float,
        since: float,
        began: float = 0.0,
    ) -> None:
        if start is not None and start > 0 and trade.is_today(start) and monitoring == "continuous":
            start = 0.0
        self.trade = trade
        self.start = start
        self.end = end
        self.is_stated = since > -math.inf
        self.needs_closes = start is not None and not self.is_stated
        self.dates = None
        self.first_date = max(since, min(began, 0.0) if start is None else start)
        if monitoring != "continuous":
            dates = trade.schedule("monitoring", monitoring, end, start)
            self.dates = dates[dates >= since]
            self.first_date = min(self.first_date, self.dates.min(initial=0.0))

    @property
    def ahead(self) -> Floats | None:
        """The years from now to the dates that are left."""
        return None if self.dates is None else self.trade.ahead(self.dates)

    def spots(self) -> Iterator[tuple[float, Any]]:
        """Each date that is looked at, with its spot."""
        if self.dates is not None:
            return ((date, self.trade.fixing(date)) for date in self.dates.tolist())
        return self.trade.watch(self.first_date, self.end, self.needs_closes)

    def touches_on_paths(self, corridor: Corridor) -> Any:
        """For a continuous watch with no induction: 0, 1 or 2, whose mean is the chance of a touch.

        Looks miss touches in proportion to the root of their spacing (Broadie, Glasserman and Kou). So those
        that every fourth look misses, and the others see, are as many as all the looks miss.
        """
        seen = [spot for _, spot in self.trade.seen(self.first_date, self.end, self.needs_closes)]
        often = seldom = functools.reduce(operator.or_, map(corridor.is_touched, seen))
        numbers = np.arange(1, 4 * math.ceil((self.end / LOOK_SPACING + EARLY_LOOKS) / 4) + 1)
        spacings = numbers**2 / (numbers + EARLY_LOOKS)
        for number, spacing in zip(numbers, spacings, strict=True) if self.end > 0 else ():
            is_touched = corridor.is_touched(self.trade.fixing(self.end * spacing / spacings[-1]))
            often = often | is_touched
            seldom = seldom if number % 4 else seldom | is_touched
        return 2 * often - seldom

    def check_untouched(self, corridor: Corridor, term: str) -> None:
        """For a trade whose ``term`` tells of no touch. Without a start, it may or may not have seen one."""
        if self.start is not None or self.end < 0:
            return
        spot = self.trade.spot
        counts_today = self.dates is None or (0 in self.dates and not self.is_stated)
        if counts_today and self.first_date == 0 and corridor.is_touched(spot):
            level = corridor.lower if spot <= corridor.lower else corridor.upper
            raise ValueError(
                f"The spot {spot:g} is already at or past the barrier {level:g}. Check its terms, or pass "
                f"{term}=True if it has been touched."
            )
        if self.dates is None and not self.is_stated:
            self._warn_of_earlier_touch(corridor, term)

    def _warn_of_earlier_touch(self, corridor: Corridor, term: str) -> None:
        first_day = self.trade.day(self.first_date)
        for day, close in reversed(self.trade.closes().items()):
            if first_day and day < first_day and corridor.is_touched(close):
                self.trade.doubts.append(
                    f"The close of {day} is past the barrier, but does not count, since the trade may have "
                    f"begun later. Pass start, or {term}."
                )
                return


class Watched(Product):
    """The base of products that pay according to whether the spot leaves a corridor."""

    maturity: When
    monitoring: str | Schedule
    touched: bool | None
    start: When | None

    _past_terms: ClassVar = "touched"

    def _script(self, trade: Recorder) -> None:
        maturity = trade.years("maturity", self.maturity)
        since = -math.inf if self.touched is None else 0.0
        watch = Watch(trade, self.monitoring, start_of(self, trade), maturity, since)
        corridor = self._corridor(watch)
        trade.remember(corridor=corridor, touched=self.touched)
        if not self.touched:
            watch.check_untouched(corridor, "touched")
        elif self._paid_at_touch is not None:
            return
        touched = bool(self.touched)
        for date, spot in watch.spots():
            if self._paid_at_touch is not None:
                trade.terminate(corridor.is_touched(spot), date, amount=self._paid_at_touch)
            else:
                touched = touched | corridor.is_touched(spot)
                trade.remember(touched=touched)
        trade.pay(self._paid_at_maturity(touched, trade.fixing(maturity)), maturity)

    @property
    def _paid_at_touch(self) -> float | None:
        """None unless a touch ends the trade."""
        raise NotImplementedError

    def _paid_at_maturity(self, touched: Any, spot: Any) -> Any:
        raise NotImplementedError

    def _corridor(self, watch: Watch) -> Corridor:
        raise NotImplementedError


class WatchedInduction(FastPath):
    """Of a ``product`` whose ``corridor`` is untouched."""

    def __init__(self, model: LocalVolModel, record: Record, product: Any) -> None:
        self.product = product
        self.corridor: Corridor = record.state["corridor"]
        monitoring_dates = [] if self.corridor.dates is None else self.corridor.dates
        super().__init__(model, np.union1d(monitoring_dates, record.maturity))
        self.spot_range = self.corridor.spot_range
        self.paid_at_touch = product._paid_at_touch or 0.0

    def _bond(self, cash: float) -> Leg:
        return single_payment(self.model, self.maturity, lambda cells: np.full(cells.spots.shape, cash))

    def _cash_leg(self, if_untouched: float) -> Leg:
        """Cash at the touch, or else at maturity."""
        return self.corridor.knock_out(self._bond(if_untouched), self.model, rebate=self.paid_at_touch)
