"""A product bound to a model: what each way of pricing needs to know about it."""

from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.model.model import Model
from mmotvol.pricing.engines.chain_adjoint import Gradient
from mmotvol.pricing.engines.induction import Induction, Leg
from mmotvol.pricing.engines.mesh import Mesh, make_mesh
from mmotvol.pricing.engines.paths import Paths

STATE_RESOLUTION = 0.5
"""Of the mesh, for a product whose state is a second dimension."""


class Contract:
    """The base of all contracts.

    ``methods`` are the ways to its value, the default first. Where "induction" is one, the contract has
    ``legs`` and its risk comes from them; where "monte_carlo" is one, it has ``paths``. ``dates`` are all
    the times at which something happens, and ``resolution`` and ``pace`` are those of ``make_mesh``.
    Vegas need fewer digits than a value, so they use ``risk_resolution``.
    """

    methods: tuple[str, ...] = ("induction",)
    resolution = 1.0
    risk_resolution = 0.5
    pace = 1.0
    dates: Floats

    def __init__(self, product: Any, model: Model) -> None:
        self.product = product
        self.model = model
        self.curves = model.curves
        self.spot = model.curves.forward(0.0)
        self.side = -1.0 if getattr(product, "option_type", None) == "put" else 1.0

    def legs(self, resolution: float) -> list[Leg]:
        """The legs of the induction; unless ``induce`` says otherwise, their values add up."""
        raise NotImplementedError

    def paths(self) -> Paths:
        raise NotImplementedError

    def exact(self) -> float:
        """The value on the fitted chain, where "chain" is among the methods."""
        raise NotImplementedError

    def leg_greeks(self, resolution: float) -> Floats:
        """(legs, 3): each leg's value, delta and gamma."""
        mesh = make_mesh(self.model, self.dates, resolution * self.resolution, self.pace)
        return np.array([Induction(self.model, mesh, leg).greeks() for leg in self.legs(resolution)])

    def leg_gradients(self, resolution: float) -> tuple[Mesh, list[tuple[float, Floats]]]:
        """A mesh, and on it each leg's value and derivatives in the log vols."""
        mesh = make_mesh(self.model, self.dates, resolution * self.risk_resolution, self.pace)
        return mesh, [Induction(self.model, mesh, leg).gradient() for leg in self.legs(resolution)]

    def induce(self, resolution: float) -> Floats:
        """Value, delta and gamma by induction."""
        return self.leg_greeks(resolution).sum(0)

    def gradient(self, resolution: float) -> Gradient:
        """The derivatives of the value that is found without paths."""
        mesh, legs = self.leg_gradients(resolution)
        return Gradient(
            mesh.by_coefficient(np.sum([part for _, part in legs], axis=0)),
            np.zeros(len(self.model.constraints.price)),
        )

    def _maturity(self) -> float:
        return schedules.years("maturity", self.product.maturity, self.model.valuation_date)

    def _schedule(self, name: str, *maturity: float) -> Floats:
        return schedules.times(name, getattr(self.product, name), self.model.valuation_date, *maturity)
