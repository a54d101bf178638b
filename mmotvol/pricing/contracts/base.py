"""A product bound to a model: what each way of pricing needs to know about it."""

import math
from typing import Any

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market import schedules
from mmotvol.model.model import Model
from mmotvol.pricing.engines.induction import Induction
from mmotvol.pricing.engines.legs import Leg
from mmotvol.pricing.engines.mesh import Mesh, make_mesh
from mmotvol.pricing.engines.paths import Paths
from mmotvol.pricing.engines.results import Gradient, Greeks, LegGradient

CALL = 1.0
PUT = -1.0
"""An option's side: it pays max(side * (spot - strike), 0)."""


class Contract:
    """The base of all contracts.

    ``methods`` are the ways to its value, the default first. "chain" needs ``chain_value``, "induction"
    needs ``legs``, and "monte_carlo" needs ``paths``. Risk comes from the legs wherever there are any.
    ``dates`` are all the times at which something happens.
    """

    methods: tuple[str, ...] = ("induction",)
    dates: Floats

    value_resolution = 1.0
    vega_resolution = 0.5
    """Multiples of the user's resolution. Vegas need fewer digits, and half is a quarter of the work."""
    step_multiple = 1.0
    """Of the mesh's steps alone, for a contract whose error lies in time."""

    def __init__(self, product: Any, model: Model) -> None:
        self.product = product
        self.model = model
        self.curves = model.curves
        self.exchange = model.clock.exchange
        self.spot = model.curves.forward(0.0)
        self.side = PUT if getattr(product, "option_type", None) == "put" else CALL

    def chain_value(self) -> float:
        """The value on the fitted chain's own law."""
        raise NotImplementedError

    def legs(self, resolution: float) -> list[Leg]:
        """The legs of the induction; unless ``greeks`` says otherwise, their values add up."""
        raise NotImplementedError

    def paths(self) -> Paths:
        raise NotImplementedError

    def greeks(self, resolution: float) -> Greeks:
        """Value, delta and gamma by induction."""
        first, *others = self._leg_greeks(resolution)
        return sum(others, start=first)

    def gradient(self, resolution: float) -> Gradient:
        """The derivatives of the value that is found without paths."""
        mesh = self._vega_mesh(resolution)
        by_log_vol = np.sum([leg.by_log_vol for leg in self._leg_gradients(mesh, resolution)], axis=0)
        return Gradient(
            surface=mesh.by_coefficient(by_log_vol),
            constraints=np.zeros(len(self.model.constraints.price)),
        )

    def _leg_greeks(self, resolution: float) -> list[Greeks]:
        mesh = make_mesh(self.model, self.dates, resolution * self.value_resolution, self.step_multiple)
        return [Induction(self.model, mesh, leg).greeks() for leg in self.legs(resolution)]

    def _vega_mesh(self, resolution: float) -> Mesh:
        return make_mesh(self.model, self.dates, resolution * self.vega_resolution, self.step_multiple)

    def _leg_gradients(self, mesh: Mesh, resolution: float) -> list[LegGradient]:
        return [Induction(self.model, mesh, leg).gradient() for leg in self.legs(resolution)]

    def _maturity(self) -> float:
        return schedules.years("maturity", self.product.maturity, self.model.valuation_date, self.exchange)

    def _schedule(self, name: str, maturity: float = math.inf) -> Floats:
        """The product's schedule of this name, in years."""
        schedule = getattr(self.product, name)
        return schedules.times(name, schedule, self.model.valuation_date, self.exchange, maturity)
