"""Cash that is paid if a barrier is touched, or if none is."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from mmotvol._base import checks
from mmotvol.market.schedules import Schedule, When
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.legs import Leg
from mmotvol.products.induction.corridor import Corridor
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.products.terms import one_of
from mmotvol.products.watched import Watch, Watched, WatchedInduction
from mmotvol.scripts.record import Record


@dataclass(frozen=True)
class OneTouch(Watched):
    """Cash that is paid if the spot touches a barrier by maturity.

    Parameters
    ----------
    barrier : float
        The barrier, in the units of the spot.
    maturity : float or date
        The expiry, in years or as a date.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
    cash : float, default 1.0
        The amount paid.
    paid_at : {"touch", "maturity"}, default "touch"
        When it is paid.
    direction : {"up", "down"}, optional
        Whether a spot at or above the barrier is a touch, or one at or below it. By default, the side on
        which the barrier lies from the trade's first close in ``past_fixings``, or else from today's spot.
    monitoring : "continuous", int or sequence of times, default "continuous"
        When a touch counts: always, or on dates, as for ``Barrier``.
    touched : bool, optional
        For a trade that began earlier: whether a touch has counted. Cash due at that touch has been paid.
    start : float or date, optional
        When it began. A count of dates runs from then, and a continuous barrier reads the ``past_fixings``
        since.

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
    start: When | None = None

    _own_checks: ClassVar = {"paid_at": one_of("touch", "maturity"), "direction": one_of("up", "down")}

    @property
    def _paid_at_touch(self) -> float | None:
        return self.cash if self.paid_at == "touch" else None

    def _paid_at_maturity(self, touched: Any, spot: Any) -> Any:
        return np.where(touched, self.cash - (self._paid_at_touch or 0.0), 0.0)

    def _corridor(self, watch: Watch) -> Corridor:
        first_dates = [watch.first_date, *([] if watch.dates is None else watch.dates[:1])]
        closes = [watch.trade.known_spot(date) for date in first_dates if date < 0]
        first_spot = next(filter(None, closes), watch.trade.spot)
        if (self.direction or ("up" if self.barrier > first_spot else "down")) == "down":
            return Corridor(watch.ahead, lower=self.barrier)
        return Corridor(watch.ahead, upper=self.barrier)

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath:
        return TouchInduction(model, record, self)


@dataclass(frozen=True)
class DoubleNoTouch(Watched):
    """Cash that is paid at maturity if the spot has stayed between two barriers.

    Parameters
    ----------
    lower_barrier : float
        The barrier below the spot, in its units.
    upper_barrier : float
        The barrier above the spot, in its units.
    maturity : float or date
        The expiry, in years or as a date.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
    cash : float, default 1.0
        The amount paid.
    monitoring : "continuous", int or sequence of times, default "continuous"
        When a touch counts: always, or on dates, as for ``Barrier``.
    touched : bool, optional
        For a trade that began earlier: whether a touch has counted.
    start : float or date, optional
        When it began. A count of dates runs from then, and a continuous barrier reads the ``past_fixings``
        since.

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
    start: When | None = None

    def _check_together(self) -> None:
        checks.ordered(self, "lower_barrier", "upper_barrier")

    @property
    def _paid_at_touch(self) -> float:
        return 0.0

    def _paid_at_maturity(self, touched: Any, spot: Any) -> Any:
        return np.where(touched, 0.0, self.cash)

    def _corridor(self, watch: Watch) -> Corridor:
        return Corridor(watch.ahead, self.lower_barrier, self.upper_barrier)

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath:
        return TouchInduction(model, record, self)


class TouchInduction(WatchedInduction):
    def legs(self, resolution: float) -> list[Leg]:
        """Cash that is paid at maturity after a touch is a bond, less the same cash if there is no touch."""
        if_untouched, if_touched = self.product._paid_at_maturity(np.array([False, True]), spot=None)
        legs = [self._cash_leg(if_untouched - if_touched)]
        return [*legs, self._bond(if_touched)] if if_touched else legs
