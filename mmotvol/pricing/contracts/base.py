"""A product bound to a model: what each way of pricing needs to know about it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from mmotvol._base.typing import Floats, Value
from mmotvol.market import schedules
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.fitted import FittedModel
from mmotvol.model.induction.induction import LegGradient
from mmotvol.model.induction.legs import Leg
from mmotvol.model.induction.mesh import Mesh
from mmotvol.pricing.contracts.ageing import Aged, MarketMove, with_terms
from mmotvol.pricing.engines.mesh import FINE_START, USUAL_START, Extent, Start, make_mesh
from mmotvol.pricing.engines.paths import Paths
from mmotvol.pricing.engines.results import Gradient
from mmotvol.products import Digital, European
from mmotvol.products.terms import Product

CALL = 1.0
PUT = -1.0
"""An option's side: it pays max(side * (spot - strike), 0)."""


@dataclass(frozen=True)
class Payment(Product):
    """What a product becomes once its amount is known. The ``maturity`` is in years, and may be 0."""

    amount: Value
    maturity: float

    def __post_init__(self) -> None:
        """No user writes its terms, so they need no check."""


class Contract:
    """The base of all contracts.

    ``methods`` are the ways to its value, the default first. "chain" needs ``chain_value``, "induction"
    needs ``legs``, and "monte_carlo" needs ``paths``. Risk comes from the legs wherever there are any.
    A subclass that serves one kind of ``product`` declares its type.

    In a ladder, the product's strike and type are arrays, and so is each value.
    """

    methods: tuple[str, ...] = ("induction",)
    leg_weights: tuple[float, ...] = (1.0, 1.0, 1.0)
    """Under the diffusion alone, the value is the legs' with these weights. Any beyond the legs are spare."""

    value_resolution = 1.0
    """Resolution for values. This and the next two multiply the user's."""
    vega_resolution = 0.5
    """Resolution for vegas. They need fewer digits, and half is a quarter of the work."""
    difference_resolution = 0.7
    """Resolution for bumped prices. Grid errors cancel there, so it can be coarser."""
    step_multiple = 1.0
    """Multiplies the time steps alone, for a contract whose error lies in time."""

    def __init__(self, product: Product, model: LocalVolModel) -> None:
        self.product: Any = product
        self.model = model
        self.curves = model.curves
        self.exchange = model.clock.exchange
        self.spot = model.curves.forward(0.0)
        is_put = getattr(product, "option_type", None) == "put"
        self.is_ladder = isinstance(is_put, np.ndarray)
        self.side: Value = np.where(is_put, PUT, CALL)[()]

    @cached_property
    def maturity(self) -> float:
        """The time of the last payment."""
        return schedules.years("maturity", self.product.maturity, self.model.valuation_date, self.exchange)

    @cached_property
    def dates(self) -> Floats:
        """All the times at which something happens. A contract with more than its maturity sets them."""
        return np.array([self.maturity])

    @cached_property
    def discount(self) -> float:
        return self.curves.discount(self.maturity)

    @property
    def fitted(self) -> FittedModel:
        """The model with its chain. A shifted one has none, and is asked only for legs and paths."""
        return cast(FittedModel, self.model)

    @property
    def default_method(self) -> str:
        return self.methods[0]

    @cached_property
    def extent(self) -> Extent:
        return Extent(self.model.surface, self.model.clock.variance_time(self.dates[-1]))

    @property
    def mesh_dates(self) -> Floats:
        """The times that the mesh must have, besides the model's own."""
        return self.dates

    @property
    def needs_dynamics(self) -> bool:
        """False if the law at one date gives the value. Every kind of model has that from its local vol."""
        return not isinstance(self.product, European | Digital)

    @property
    def suits_threads(self) -> bool:
        """A user's function may not expect them."""
        return getattr(self.product, "payoff", None) is None

    @property
    def spot_range(self) -> tuple[float, float]:
        """The spots between which today's can move without touching a barrier."""
        return 0.0, math.inf

    def simplified(self) -> Product | None:
        """The simpler product that this one's past has made of it, if any."""
        return None

    def aged(self, market_move: MarketMove) -> Aged:
        """The product after a market move, with all times in years. What was fixed today stays fixed."""
        return self._aged(market_move)

    def chain_value(self) -> Value:
        """The value on the fitted chain's own law."""
        raise NotImplementedError

    def legs(self, resolution: float) -> list[Leg]:
        """The legs of the induction; unless ``induction_value`` says otherwise, their values add up."""
        raise NotImplementedError

    def paths(self) -> Paths:
        raise NotImplementedError

    def diffusion_value(self, resolution: float, unshifted: "Contract | None" = None) -> Value:
        """The value by induction under the diffusion alone, with no help from the chain.

        Given the same trade before a small shift, it is on that one's grids, and good for differences.
        """
        if unshifted is None:
            mesh = self._mesh(resolution * self.value_resolution)
        else:
            self.extent = unshifted.extent
            resolution *= self.difference_resolution
            unshifted_forward = unshifted.curves.risky_forward(unshifted.maturity)
            ratio = self.curves.risky_forward(self.maturity) / unshifted_forward
            mesh = self._mesh(resolution, FINE_START, forward_move=math.log(ratio))
        legs = zip(self.leg_weights, self.legs(resolution), strict=False)
        return sum(weight * self._leg_value(mesh, leg) for weight, leg in legs if weight)

    def induction_value(self, resolution: float) -> Value:
        """The value by induction, with any help that the chain can give."""
        return sum(self._leg_values(resolution))

    def gradient(self, resolution: float) -> Gradient:
        """The derivatives of the value that is found without paths."""
        mesh, legs = self._leg_gradients(resolution)
        return Gradient(surface=mesh.by_coefficient(np.sum([leg.by_log_vol for leg in legs], axis=0)))

    def _leg_values(self, resolution: float) -> list[Value]:
        mesh = self._mesh(resolution * self.value_resolution)
        return [self._leg_value(mesh, leg) for leg in self.legs(resolution)]

    def _leg_value(self, mesh: Mesh, leg: Leg) -> Value:
        if not self.is_ladder:
            return self.model.induction(mesh, leg).value()
        by_option = self.model.induction(mesh, replace(leg, n_states=len(self.side), initial_state=None))
        return by_option.held_values() if leg.exercise is None else by_option.values()

    def _mesh(self, resolution: float, start: Start = USUAL_START, forward_move: float = 0.0) -> Mesh:
        nodes = self.extent.nodes(resolution, start, forward_move)
        return make_mesh(self.model, nodes, self.mesh_dates, resolution, self.step_multiple, start)

    def _leg_gradients(self, resolution: float) -> tuple[Mesh, list[LegGradient]]:
        mesh = self._mesh(resolution * self.vega_resolution)
        return mesh, [self.model.induction(mesh, leg).gradient() for leg in self.legs(resolution)]

    def _schedule(self, name: str, maturity: float = math.inf, is_seasoned: bool = False) -> Floats:
        """The product's schedule of this name, in years. That of a seasoned one may begin in the past."""
        schedule = getattr(self.product, name)
        today = self.model.valuation_date
        if is_seasoned:
            schedule = schedules.upcoming(schedule, today, self.exchange)
        return schedules.times(name, schedule, today, self.exchange, maturity, may_be_over=is_seasoned)

    def _schedule_after_fixings(self, name: str, maturity: float) -> Floats:
        """The same for a product with ``past_fixings``, which must match any dates that have passed."""
        n_fixed = len(self.product.past_fixings)
        times = self._schedule(name, maturity, is_seasoned=n_fixed > 0)
        listed = getattr(self.product, name)
        n_passed = len(listed) - len(times) if isinstance(listed, tuple) else 0
        if n_passed not in (0, n_fixed):
            raise ValueError(
                f"{n_passed} of the dates in {name} have passed, but past_fixings holds {n_fixed} spots. "
                "Give one for each."
            )
        return times

    def _aged(self, market_move: MarketMove, cash: float = 0.0, **terms: Any) -> Aged:
        """The product with what is left of its maturity, and with these terms."""
        return Aged(with_terms(self.product, maturity=market_move.until(self.maturity), **terms), cash)
