"""The base of products that sum a term for each return from one fixing to the next."""

from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.pricing.contracts.ageing import Aged, MarketMove, with_terms
from mmotvol.pricing.contracts.base import Payment
from mmotvol.pricing.contracts.fixings.running import RunningContract, preceded
from mmotvol.pricing.engines.paths import Paths
from mmotvol.products import Cliquet, VarianceSwap
from mmotvol.products.terms import Product


class ReturnsContract(RunningContract):
    """The next return runs from ``last_fixing``, and ``accrued`` is the sum up to that.

    ``accrued_term`` is the product's name for that sum.
    """

    accrued_term: str

    def __init__(self, product: Cliquet | VarianceSwap, model: LocalVolModel) -> None:
        super().__init__(product, model)
        self.last_fixing = product.last_fixing or self.spot
        self.accrued = getattr(product, self.accrued_term)
        if product.last_fixing and 0 in self.fixings:
            self.accrued = self._accrued_after(np.array([self.spot]))
            self.last_fixing = self.spot

    def simplified(self) -> Product | None:
        return None if len(self.dates) else Payment(float(self._payoff(self.accrued)), self.maturity)

    def aged(self, market_move: MarketMove) -> Aged:
        spots = market_move.spots(self.dates)
        terms = {
            "fixings": market_move.left(self.dates),
            "last_fixing": float(spots[-1]) if len(spots) else self.last_fixing,
            self.accrued_term: self._accrued_after(spots),
        }
        return Aged(with_terms(self.product, maturity=market_move.until(self.maturity), **terms))

    def paths(self) -> Paths:
        return Paths(self.dates, lambda spots: self.discount * self._payoff(self._totals(spots)))

    def _summands(self, ratios: Floats) -> Floats:
        """What each ratio of a fixing to the one before adds to the sum."""
        raise NotImplementedError

    def _payoff(self, totals: Any) -> Any:
        raise NotImplementedError

    def _fixings(self) -> Floats:
        return self._schedule("fixings", self.maturity, is_seasoned=self.product.last_fixing is not None)

    def _totals(self, spots: Floats) -> Floats:
        """The sum on each path, after spots (paths, next fixings)."""
        return self.accrued + self._summands(spots / preceded(self.last_fixing, spots)[:, :-1]).sum(1)

    def _accrued_after(self, spots: Floats) -> float:
        return float(self._totals(spots[None])[0])
