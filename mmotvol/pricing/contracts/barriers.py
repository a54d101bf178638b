"""Barrier options: the induction finds the share of the fitted chain's European that survives."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.curves import Curves
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.european import EuropeanContract, single_payment
from mmotvol.pricing.engines.cells import Cells
from mmotvol.pricing.engines.legs import NO_UPPER_BARRIER, Event, Leg, Update
from mmotvol.pricing.engines.paths import Paths
from mmotvol.pricing.engines.results import Gradient, Greeks


@dataclass(frozen=True)
class Corridor:
    """The spot is to stay between two levels on ``dates``, or all the time if these are None."""

    dates: Floats | None
    lower: float = 0.0
    upper: float = NO_UPPER_BARRIER

    def contains(self, spots: Any) -> Bools:
        return (spots > self.lower) & (spots < self.upper)

    def check_spot(self, spot: float, remedy: str) -> None:
        monitored_today = self.dates is None or self.dates[0] == 0
        if monitored_today and not self.contains(spot):
            level = self.lower if spot <= self.lower else self.upper
            raise ValueError(f"The spot {spot:g} is already at or past the barrier {level:g}. {remedy}")

    def knock_out(self, leg: Leg, curves: Curves, rebate: float = 0.0) -> Leg:
        """The leg that ends, with a rebate, when the spot is seen outside."""

        def monitor(t: float, cells: Cells, values: Floats) -> Update:
            inside = cells.share_above(self.lower) - cells.share_above(self.upper)
            return Update(cash=rebate * curves.discount(t) * (1 - inside), survival=inside)

        dates = self.dates
        if dates is None:
            leg = dataclasses.replace(leg, lower_barrier=self.lower, upper_barrier=self.upper, rebate=rebate)
            # The steps then watch the barriers, but a dividend can take the spot past one at once.
            end = max(event.time for event in leg.events)
            dates = curves.dividend_times[curves.dividend_times <= end]
        monitoring = [Event(t, monitor) for t in dates if t > 0]
        return dataclasses.replace(leg, events=[*leg.events, *monitoring])


class BarrierContract(EuropeanContract):
    """A knock-out, or a knock-in as the European less the knock-out."""

    methods: tuple[str, ...] = ("induction",)

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        monitoring_dates = None
        if product.monitoring != "continuous":
            monitoring_dates = self._schedule("monitoring", self.maturity)
            self.dates = np.union1d(monitoring_dates, self.maturity)
            self.methods = ("induction", "monte_carlo")
        self.corridor = self._corridor(monitoring_dates)
        self.corridor.check_spot(
            self.spot, remedy="Check barrier_type; an option that has knocked in is a European."
        )
        self.knocks_in = product.barrier_type.endswith("in")

    def legs(self, resolution: float) -> list[Leg]:
        """The European, the knock-out, and the rebate if there is one."""
        european = single_payment(self.model, self.maturity, self.cell_payoff)
        legs = [european, self.corridor.knock_out(european, self.curves)]
        if self.product.rebate:
            legs.append(self._rebate_leg())
        return legs

    def greeks(self, resolution: float) -> Greeks:
        european, knock_out, *rebates = self._leg_greeks(resolution)
        share = _surviving_share(knock_out.value, european.value)
        european = dataclasses.replace(european, value=self.chain_value())
        knock_out = dataclasses.replace(knock_out, value=share * european.value)
        option = european - knock_out if self.knocks_in else knock_out
        return sum(rebates, start=option)

    def gradient(self, resolution: float) -> Gradient:
        """The value is a share of the chain's European: the induction moves the one, the chain the other."""
        mesh = self._vega_mesh(resolution)
        european, knock_out, *rebates = self._leg_gradients(mesh, resolution)
        share = _surviving_share(knock_out.value, european.value)
        by_log_vol = knock_out.by_log_vol - share * european.by_log_vol
        if self.knocks_in:
            share = 1 - share
            by_log_vol = -by_log_vol
        for rebate in rebates:
            by_log_vol = by_log_vol + rebate.by_log_vol
        on_chain = super().gradient(resolution)
        return Gradient(
            surface=mesh.by_coefficient(by_log_vol) + share * on_chain.surface,
            constraints=share * on_chain.constraints,
        )

    def paths(self) -> Paths:
        assert self.corridor.dates is not None
        is_monitored = np.isin(self.dates, self.corridor.dates)
        discounts = self.curves.discount(self.dates)

        def value(spots: Floats) -> Floats:
            outside = is_monitored & ~self.corridor.contains(spots)
            touched = outside.any(1)
            option = self.discount * self.payoff(spots[:, -1])
            if self.knocks_in:
                return np.where(touched, option, self.discount * self.product.rebate)
            first_touch = outside.argmax(1)
            return np.where(touched, self.product.rebate * discounts[first_touch], option)

        return Paths(self.dates, value)

    def _corridor(self, dates: Floats | None) -> Corridor:
        if self.product.barrier_type.startswith("down"):
            return Corridor(dates, lower=self.product.barrier)
        return Corridor(dates, upper=self.product.barrier)

    def _rebate_leg(self) -> Leg:
        """A knock-out pays its rebate at the touch, and a knock-in at maturity if there was none."""
        at_touch = 0.0 if self.knocks_in else self.product.rebate
        at_maturity = self.product.rebate if self.knocks_in else 0.0
        leg = single_payment(self.model, self.maturity, lambda cells: np.full(cells.spots.shape, at_maturity))
        return self.corridor.knock_out(leg, self.curves, rebate=at_touch)


class DoubleBarrierContract(BarrierContract):
    def _corridor(self, dates: Floats | None) -> Corridor:
        return Corridor(dates, lower=self.product.lower_barrier, upper=self.product.upper_barrier)


def _surviving_share(knock_out: float, european: float) -> float:
    if european > 0:
        return min(max(knock_out / european, 0.0), 1.0)
    return 1.0
