"""Cash that is paid if a barrier is touched, or if none is."""

import numpy as np

from mmotvol._base.typing import Bools, Floats
from mmotvol.model.induction.legs import Leg
from mmotvol.pricing.contracts.ageing import Aged, MarketMove, with_terms
from mmotvol.pricing.contracts.barriers.corridor import Corridor
from mmotvol.pricing.contracts.barriers.watched import WatchedContract
from mmotvol.pricing.contracts.base import Payment
from mmotvol.products import DoubleNoTouch, OneTouch
from mmotvol.products.terms import Product


class DoubleNoTouchContract(WatchedContract):
    product: DoubleNoTouch

    def legs(self, resolution: float) -> list[Leg]:
        return [self._cash_leg(if_untouched=self.product.cash)]

    def _once_decided(self, touched: bool) -> Product:
        return Payment(0.0 if touched else self.product.cash, self.maturity)

    def paid_at_maturity(self, touched: Bools, spots: Floats) -> Floats:
        return np.where(touched, 0.0, self.product.cash)


class OneTouchContract(WatchedContract):
    product: OneTouch

    @property
    def direction(self) -> str:
        return self.product.direction or ("up" if self.product.barrier > self.spot else "down")

    @property
    def paid_at_touch(self) -> float:
        return self.product.cash if self.product.paid_at == "touch" else 0.0

    @property
    def paid_later(self) -> float:
        """At maturity, after a touch."""
        return self.product.cash - self.paid_at_touch

    def legs(self, resolution: float) -> list[Leg]:
        """Cash that is paid later is a bond, less the same cash if there is no touch."""
        legs = [self._cash_leg(if_untouched=-self.paid_later)]
        if self.paid_later:
            legs.append(self._bond(self.paid_later))
        return legs

    def aged(self, market_move: MarketMove) -> Aged:
        aged = super().aged(market_move)
        return aged._replace(product=with_terms(aged.product, direction=self.direction))

    def _corridor(self, dates: Floats | None) -> Corridor:
        if self.direction == "down":
            return Corridor(dates, lower=self.product.barrier)
        return Corridor(dates, upper=self.product.barrier)

    def _once_decided(self, touched: bool) -> Product:
        return Payment(touched * self.paid_later, self.maturity)

    def paid_at_maturity(self, touched: Bools, spots: Floats) -> Floats:
        return touched * self.paid_later
