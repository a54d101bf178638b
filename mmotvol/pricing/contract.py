"""A product bound to a model: what each way of pricing needs to know about it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mmotvol._typing import Floats
from mmotvol.model.model import Model
from mmotvol.pricing import terms
from mmotvol.pricing.induction import Induction, Leg
from mmotvol.pricing.mesh import Mesh, make_mesh

STATE_RESOLUTION = 0.5
"""Of the mesh, for a product whose state is a second dimension."""


@dataclass(frozen=True)
class Paths:
    """``value`` turns spots (n_paths, n_times) at the rising ``times`` into today's value of each path."""

    times: Floats
    value: Callable[[Floats], Floats]


class Contract:
    """The base of all contracts.

    ``methods`` are the ways to its value, the default first. Where "induction" is one, the contract has
    ``legs`` and its risk comes from them; where "monte_carlo" is one, it has ``paths``. ``dates`` are all
    the times at which something happens, and ``resolution`` and ``pace`` are those of ``make_mesh``.
    """

    methods: tuple[str, ...] = ("induction",)
    resolution = 1.0
    pace = 1.0
    dates: Floats

    def __init__(self, product: Any, model: Model) -> None:
        self.product, self.model, self.curves = product, model, model.curves
        self.spot = model.curves.forward(0.0)
        self.side = -1.0 if getattr(product, "option_type", None) == "put" else 1.0

    def legs(self, resolution: float) -> list[Leg]:
        """The legs whose values add up to the product's."""
        raise NotImplementedError

    def paths(self) -> Paths:
        raise NotImplementedError

    def exact(self) -> float:
        """The value on the fitted chain, where "chain" is among the methods."""
        raise NotImplementedError

    def mesh(self, resolution: float) -> Mesh:
        return make_mesh(self.model, self.dates, resolution * self.resolution, self.pace)

    def inductions(self, resolution: float) -> list[Induction]:
        mesh = self.mesh(resolution)
        return [Induction(self.model, mesh, leg) for leg in self.legs(resolution)]

    def induce(self, resolution: float) -> Floats:
        """Value, delta and gamma by induction."""
        return sum(induction.greeks() for induction in self.inductions(resolution))  # type: ignore[return-value]

    def _maturity(self) -> float:
        return terms.years("maturity", self.product.maturity, self.model.valuation_date)

    def _schedule(self, name: str, *maturity: float) -> Floats:
        return terms.times(name, getattr(self.product, name), self.model.valuation_date, *maturity)
