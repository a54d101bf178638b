"""Options that a touch of a barrier ends or starts."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from mmotvol._base import checks
from mmotvol.market.schedules import Schedule, When
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.legs import Leg
from mmotvol.products.european import VanillaInduction, option_payoff
from mmotvol.products.induction.corridor import Corridor
from mmotvol.products.induction.fast_path import FastPath
from mmotvol.products.induction.gradient import Gradient
from mmotvol.products.terms import one_of, side_of
from mmotvol.products.watched import Watch, Watched, WatchedInduction
from mmotvol.scripts.record import Record


class BarrierOption(Watched):
    """The base of those with one barrier and with two."""

    strike: float
    option_type: str
    barrier_type: str
    rebate: float

    @property
    def _knocks_in(self) -> bool:
        return self.barrier_type.endswith("in")

    @property
    def _paid_at_touch(self) -> float | None:
        return None if self._knocks_in else self.rebate

    def _paid_at_maturity(self, touched: Any, spot: Any) -> Any:
        payoff = option_payoff(spot, self.strike, side_of(self.option_type))
        if self._knocks_in:
            return np.where(touched, payoff, self.rebate)
        return np.where(touched, 0.0, payoff)

    def _fast_path(self, model: LocalVolModel, record: Record) -> FastPath:
        european = VanillaInduction(model, record.maturity, self.strike, side_of(self.option_type))
        if record.state["touched"] or record.state["corridor"].is_over:
            return european
        return BarrierInduction(model, record, self, european)


@dataclass(frozen=True)
class Barrier(BarrierOption):
    """A European option that a touch of a barrier ends or starts.

    A knock-out pays as the European if the barrier is never touched, and a knock-in if it is. A new trade
    is refused if the barrier is monitored today and the spot is at or past it.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    maturity : float or date
        The expiry, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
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
    start : float or date, optional
        When it began. A count of dates runs from then, and a continuous barrier reads the ``past_fixings``
        since.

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
    start: When | None = None

    def _corridor(self, watch: Watch) -> Corridor:
        if self.barrier_type.startswith("down"):
            return Corridor(watch.ahead, lower=self.barrier)
        return Corridor(watch.ahead, upper=self.barrier)


@dataclass(frozen=True)
class DoubleBarrier(BarrierOption):
    """A European option that a touch of either of two barriers ends or starts.

    A knock-out pays as the European if neither barrier is ever touched, and a knock-in if one is. A new
    trade is refused if the barriers are monitored today and the spot is not between them.

    Parameters
    ----------
    strike : float
        The strike, in the units of the spot.
    maturity : float or date
        The expiry, in years or as a date.
    option_type : {"call", "put"}, default "call"
        The kind of option.
    underlying : str, optional
        The ticker that it is on, or its name in a ``MultiAssetModel``. A model of another refuses it.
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
    start : float or date, optional
        When it began. A count of dates runs from then, and a continuous barrier reads the ``past_fixings``
        since.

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
    start: When | None = None

    _own_checks: ClassVar = {"barrier_type": one_of("knock-out", "knock-in")}

    def _check_together(self) -> None:
        checks.ordered(self, "lower_barrier", "upper_barrier")

    def _corridor(self, watch: Watch) -> Corridor:
        return Corridor(watch.ahead, self.lower_barrier, self.upper_barrier)


class BarrierInduction(WatchedInduction):
    """It finds the share of the fitted chain's ``european`` that survives. A knock-in is the rest."""

    def __init__(
        self, model: LocalVolModel, record: Record, product: BarrierOption, european: VanillaInduction
    ) -> None:
        super().__init__(model, record, product)
        self.european = european
        self.knocks_in = product._knocks_in
        self.leg_weights = (1.0, -1.0, 1.0) if self.knocks_in else (0.0, 1.0, 1.0)

    def legs(self, resolution: float) -> list[Leg]:
        """The European, the knock-out, and the rebate if there is one."""
        (european,) = self.european.legs(resolution)
        legs = [european, self.corridor.knock_out(european, self.model)]
        if self.product.rebate:
            legs.append(self._cash_leg(if_untouched=self.knocks_in * self.product.rebate))
        return legs

    def induction_value(self, resolution: float) -> float:
        european, knock_out, *rebates = self._leg_values(resolution)
        share = _surviving_share(knock_out, european)
        return (1 - share if self.knocks_in else share) * self.european.chain_value() + sum(rebates)

    def gradient(self, resolution: float) -> Gradient:
        """The value is a share of the chain's European: the induction moves the one, the chain the other."""
        mesh, (european, knock_out, *rebates) = self._leg_gradients(resolution)
        share = _surviving_share(knock_out.value, european.value)
        by_log_vol = knock_out.by_log_vol - share * european.by_log_vol
        if self.knocks_in:
            share = 1 - share
            by_log_vol = -by_log_vol
        for rebate in rebates:
            by_log_vol = by_log_vol + rebate.by_log_vol
        on_chain = self.european.gradient(resolution)
        return Gradient(
            surface=mesh.by_coefficient(by_log_vol) + share * on_chain.surface,
            constraints=share * on_chain.constraints,
        )


def _surviving_share(knock_out: float, european: float) -> float:
    if european > 0:
        return min(max(knock_out / european, 0.0), 1.0)
    return 1.0
