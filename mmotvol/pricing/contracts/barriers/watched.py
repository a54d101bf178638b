"""What barrier options and touches have in common."""

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.legs import Leg
from mmotvol.pricing.contracts.ageing import Aged, MarketMove
from mmotvol.pricing.contracts.barriers.corridor import Corridor
from mmotvol.pricing.contracts.base import Contract
from mmotvol.pricing.contracts.european import single_payment
from mmotvol.pricing.engines.paths import Paths
from mmotvol.products import Barrier, DoubleBarrier, DoubleNoTouch, OneTouch
from mmotvol.products.terms import Product


class WatchedContract(Contract):
    """The base of products that pay according to whether the spot leaves a ``corridor``."""

    def __init__(
        self, product: Barrier | DoubleBarrier | DoubleNoTouch | OneTouch, model: LocalVolModel
    ) -> None:
        super().__init__(product, model)
        monitoring_dates = None
        if product.monitoring != "continuous":
            monitoring_dates = self._schedule("monitoring", self.maturity, product.touched is not None)
            self.dates = np.union1d(monitoring_dates, self.maturity)
            self.methods = ("induction", "monte_carlo")
        self.corridor = self._corridor(monitoring_dates)
        if not product.touched:
            self.corridor.check_spot(
                self.spot, "Check its terms, or pass touched=True if it has been touched."
            )

    @property
    def spot_range(self) -> tuple[float, float]:
        return self.corridor.spot_range

    @property
    def paid_at_touch(self) -> float:
        return 0.0

    def simplified(self) -> Product | None:
        if self.product.touched or self.corridor.is_over or self.maturity == 0:
            return self._once_decided(bool(self.product.touched))
        return None

    def aged(self, market_move: MarketMove) -> Aged:
        touched = self.corridor.is_left(market_move)
        monitoring = self.corridor.monitoring_after(market_move)
        return self._aged(market_move, touched * self.paid_at_touch, touched=touched, monitoring=monitoring)

    def paths(self) -> Paths:
        assert self.corridor.dates is not None
        return self.paths_on(self.dates)

    def paths_on(self, times: Floats) -> Paths:
        """For rising times that include the ``dates`` and end with them. Only these can show a touch."""
        is_monitored = self.corridor.is_monitored(times)
        discounts = self.curves.discount(times)

        def value(spots: Floats) -> Floats:
            outside = is_monitored & ~self.corridor.contains(spots)
            touched = np.asarray(outside.any(1))
            at_touch = touched * self.paid_at_touch * discounts[outside.argmax(1)]
            return at_touch + self.discount * self.paid_at_maturity(touched, spots[:, -1])

        return Paths(times, value)

    def paid_at_maturity(self, touched: Bools, spots: Floats) -> Floats:
        raise NotImplementedError

    def _corridor(self, dates: Floats | None) -> Corridor:
        """By default, between the product's two barriers."""
        return Corridor(dates, lower=self.product.lower_barrier, upper=self.product.upper_barrier)

    def _once_decided(self, touched: bool) -> Product:
        """The product that is left once no further touch can count."""
        raise NotImplementedError

    def _bond(self, cash: float) -> Leg:
        return single_payment(self.model, self.maturity, lambda cells: np.full(cells.spots.shape, cash))

    def _cash_leg(self, if_untouched: float) -> Leg:
        """Cash at the touch, or else at maturity."""
        return self.corridor.knock_out(self._bond(if_untouched), self.model, rebate=self.paid_at_touch)
