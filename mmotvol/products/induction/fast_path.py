"""A way to a product's value without paths: an induction, and for some the chain's own law."""

import math
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from mmotvol._base.typing import Floats, Value
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.fitted import FittedModel
from mmotvol.model.induction.induction import LegGradient
from mmotvol.model.induction.legs import Leg
from mmotvol.model.induction.mesh import Mesh
from mmotvol.products.induction.gradient import Gradient
from mmotvol.products.induction.mesh import FINE_START, USUAL_START, Extent, Start, make_mesh


class FastPath:
    """It values what a trade's script decides after now, from the state that the script remembered.

    ``dates`` are the rising years at which something happens, and ``maturity`` is by default the last.
    ``methods`` are the trade's, the default first: "chain" needs ``chain_value``, and "induction" ``legs``.
    In a ladder of ``ladder_size`` options, each value is an array.
    """

    methods: tuple[str, ...] = ("induction", "monte_carlo")
    leg_weights: tuple[float, ...] = (1.0, 1.0, 1.0)
    """Under the diffusion alone, the value is the legs' with these weights. Any beyond the legs are spare."""
    ladder_size = 0
    needs_dynamics = True
    """False if the law at one date gives the value. Every kind of model has that from its local vol."""
    needs_one_future = True
    """False if the future of its own expiry is enough, so that a strip of futures can price it."""
    spot_range = (0.0, math.inf)
    """The spots between which today's can move without touching a barrier."""

    value_resolution = 1.0
    """Resolution for values. This and the next two multiply the user's."""
    vega_resolution = 0.5
    """Resolution for vegas. They need fewer digits, and half is a quarter of the work."""
    difference_resolution = 0.7
    """Resolution for bumped prices. Grid errors cancel there, so it can be coarser."""
    step_multiple = 1.0
    """Multiplies the time steps alone, for a product whose error lies in time."""

    def __init__(self, model: LocalVolModel, dates: Floats, maturity: float | None = None) -> None:
        self.model = model
        self.curves = model.curves
        self.dates = dates
        self.maturity = float(dates[-1]) if maturity is None else maturity

    @cached_property
    def discount(self) -> float:
        return self.curves.discount(self.maturity)

    @property
    def fitted(self) -> FittedModel:
        """The model with its chain. A shifted one has none, and is asked only for ``diffusion_value``."""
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

    def chain_value(self) -> Value:
        """The value on the fitted chain's own law."""
        raise NotImplementedError

    def legs(self, resolution: float) -> list[Leg]:
        """The legs of the induction; unless ``induction_value`` says otherwise, their values add up."""
        raise NotImplementedError

    def diffusion_value(self, resolution: float, unshifted: "FastPath | None" = None) -> Value:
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

    def held_gradient(self, quantity: Value, resolution: float) -> Gradient:
        """Of so many. A ladder has a quantity for each option, and one gradient for them all."""
        return self.gradient(resolution).times(quantity)

    def _leg_values(self, resolution: float) -> list[Value]:
        mesh = self._mesh(resolution * self.value_resolution)
        return [self._leg_value(mesh, leg) for leg in self.legs(resolution)]

    def _leg_value(self, mesh: Mesh, leg: Leg) -> Value:
        if not self.ladder_size:
            return self.model.induction(mesh, leg).value()
        by_option = self.model.induction(mesh, replace(leg, n_states=self.ladder_size, initial_state=None))
        return by_option.held_values() if leg.exercise is None else by_option.values()

    def _mesh(self, resolution: float, start: Start = USUAL_START, forward_move: float = 0.0) -> Mesh:
        nodes = self.extent.nodes(resolution, start, forward_move)
        return make_mesh(self.model, nodes, self.mesh_dates, resolution, self.step_multiple, start)

    def _leg_gradients(self, resolution: float) -> tuple[Mesh, list[LegGradient]]:
        mesh = self._mesh(resolution * self.vega_resolution)
        return mesh, [self.model.induction(mesh, leg).gradient() for leg in self.legs(resolution)]


class Settled(FastPath):
    """Nothing is left to decide: the trade has ended, or all its fixings have passed."""

    methods = ("chain", "induction", "monte_carlo")
    needs_dynamics = False
    needs_one_future = False

    def __init__(self, model: LocalVolModel) -> None:
        super().__init__(model, dates=np.zeros(1))

    def chain_value(self) -> Value:
        return 0.0

    def diffusion_value(self, resolution: float, unshifted: FastPath | None = None) -> Value:
        return self.chain_value()

    def induction_value(self, resolution: float) -> Value:
        return self.chain_value()

    def held_gradient(self, quantity: Value, resolution: float) -> Gradient:
        return Gradient()
