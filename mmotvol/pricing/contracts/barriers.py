"""Barrier options: the induction finds the share of the fitted chain's European that survives."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.market.curves import Curves
from mmotvol.model.model import Model
from mmotvol.pricing.contracts.european import EuropeanContract, paid
from mmotvol.pricing.engines.chain_adjoint import Gradient
from mmotvol.pricing.engines.induction import Leg, Update
from mmotvol.pricing.engines.mesh import Cells
from mmotvol.pricing.engines.paths import Paths
from mmotvol.pricing.engines.steps import NO_CEILING


@dataclass(frozen=True)
class Corridor:
    """The spot is to stay between two levels on ``dates``, or all the time if these are None."""

    lower: float
    upper: float
    dates: Floats | None

    def inside(self, spots: Any) -> Bools:
        return (spots > self.lower) & (spots < self.upper)

    def check(self, spot: float, remedy: str) -> None:
        if (self.dates is None or self.dates[0] == 0) and not self.inside(spot):
            level = self.lower if spot <= self.lower else self.upper
            raise ValueError(f"The spot {spot:g} is already at or past the barrier {level:g}. {remedy}")

    def confine(self, leg: Leg, curves: Curves, rebate: float = 0.0) -> Leg:
        """The leg that ends, with a rebate, when the spot is seen outside."""

        def watch(t: float, cells: Cells, values: Floats) -> Update:
            keep = cells.above(self.lower) - cells.above(self.upper)
            return Update(rebate * curves.discount(t) * (1 - keep), keep)

        dates = self.dates
        if dates is None:  # A dividend can take the spot past the barrier at once.
            dates = curves.dividend_times[curves.dividend_times <= max(t for t, _ in leg.events)]
            leg = dataclasses.replace(leg, lower=self.lower, upper=self.upper, rebate=rebate)
        return dataclasses.replace(leg, events=[*leg.events, *((t, watch) for t in dates if t > 0)])


class BarrierContract(EuropeanContract):
    """A single or a double barrier option."""

    methods: tuple[str, ...] = ("induction",)

    def __init__(self, product: Any, model: Model) -> None:
        super().__init__(product, model)
        dates = None
        if product.monitoring != "continuous":
            dates = self._schedule("monitoring", self.maturity)
            self.dates = np.union1d(dates, self.maturity)
            self.methods = ("induction", "monte_carlo")
        if product.barrier_type.startswith("knock"):
            self.corridor = Corridor(product.lower_barrier, product.upper_barrier, dates)
        elif product.barrier_type.startswith("down"):
            self.corridor = Corridor(product.barrier, NO_CEILING, dates)
        else:
            self.corridor = Corridor(0.0, product.barrier, dates)
        self.corridor.check(self.spot, "Check barrier_type; an option that has knocked in is a European.")
        self.knocks_in = product.barrier_type.endswith("in")

    def _rebates(self) -> list[Leg]:
        rebate = self.product.rebate
        if not rebate:
            return []
        at_end, at_touch = (rebate, 0.0) if self.knocks_in else (0.0, rebate)
        leg = paid(self.model, self.maturity, lambda cells: np.full(cells.spots.shape, at_end))
        return [self.corridor.confine(leg, self.curves, at_touch)]

    def legs(self, resolution: float) -> list[Leg]:
        """The whole option, the part of it that survives, and any rebate."""
        whole = super().legs(resolution)[0]
        return [whole, self.corridor.confine(whole, self.curves), *self._rebates()]

    def induce(self, resolution: float) -> Floats:
        whole, surviving, *rebates = self.leg_greeks(resolution)
        share = _share(surviving[0], whole[0])
        whole[0] = self.exact()
        surviving[0] = share * whole[0]
        return (whole - surviving if self.knocks_in else surviving) + sum(rebates)

    def gradient(self, resolution: float) -> Gradient:
        mesh, (whole, surviving, *rebates) = self.leg_gradients(resolution)
        share = _share(surviving[0], whole[0])
        european = super().gradient(resolution)
        by_log_vol = surviving[1] - share * whole[1]
        if self.knocks_in:
            share = 1 - share
            by_log_vol = -by_log_vol
        own = mesh.by_coefficient(by_log_vol + sum(part for _, part in rebates))
        return Gradient(own + share * european.surface, share * european.constraints)

    def paths(self) -> Paths:
        assert self.corridor.dates is not None
        watched = np.isin(self.dates, self.corridor.dates)
        discounts = self.curves.discount(self.dates)

        def value(spots: Floats) -> Floats:
            outside = watched & ~self.corridor.inside(spots)
            touched = outside.any(1)
            option = self.discount * self.payoff(spots[:, -1])
            if self.knocks_in:
                return np.where(touched, option, self.discount * self.product.rebate)
            return np.where(touched, self.product.rebate * discounts[outside.argmax(1)], option)

        return Paths(self.dates, value)


def _share(part: float, whole: float) -> float:
    return min(max(part / whole, 0.0), 1.0) if whole > 0 else 1.0
