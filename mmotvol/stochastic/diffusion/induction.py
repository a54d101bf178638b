"""Backward induction in the spot and the factor. Values are arrays (states, nodes, layers)."""

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.market.curves import Curves
from mmotvol.model.induction.induction import Induction, in_next_state
from mmotvol.model.induction.legs import Leg, Rule
from mmotvol.model.induction.mesh import Mesh
from mmotvol.stochastic.diffusion.adi import Stepper
from mmotvol.stochastic.diffusion.layers import Layers
from mmotvol.stochastic.diffusion.leverage import MeanRatios
from mmotvol.stochastic.factor.process import Process

LAYERS = 48
"""At a resolution of 1. Twice as many move an index's barrier options by up to about 2 bp of the spot."""
MAX_VALUES = 100_000_000
"""States times nodes times layers, which then take 800 MB."""


class LayeredInduction(Induction):
    """One leg on one mesh, in each of the factor's layers. It gives values, but no gradient."""

    def __init__(
        self, curves: Curves, mesh: Mesh, leg: Leg, process: Process, mean_ratios: MeanRatios
    ) -> None:
        super().__init__(curves, mesh, leg)
        self.layers = Layers(process, LAYERS * mesh.resolution)
        self.shape = (leg.n_states, len(mesh.x), self.layers.count)
        if np.prod(self.shape) > MAX_VALUES:
            raise ValueError(
                f"The induction would need {np.prod(self.shape):,} values at one time, past the limit of "
                f"{MAX_VALUES:,}. Lower resolution."
            )
        self.vols = mesh.vols / np.sqrt(mean_ratios.by_time(mesh.middles, mesh.x))

    def held_values(self) -> Floats:
        return self.values()

    def _today(self) -> Floats:
        mesh = self.mesh
        stepper = Stepper(len(mesh.x), self.layers.count)
        first_event = min(self.events_at)
        values = np.zeros(self.shape)
        for k in reversed(range(len(self.durations))):
            self._update(k + 1, values)
            if k + 1 == first_event:  # No event is left that could change the state.
                values = values[self.leg.starts]
            self._fill_past_barriers(k, values.swapaxes(0, 1), self.rebates[k])
            step = self.layers.step(mesh.variance_times[k], mesh.variance_times[k + 1])
            stepper.roll_back(step.with_spot(mesh.levels, self.vols[k], self.low[k], self.high[k]), values)
        self._update(0, values)
        if first_event == 0:
            values = values[self.leg.starts]
        return (values @ self.layers.first_law).T

    def _update(self, k: int, values: Floats) -> None:
        """Turn the values just after time k into those just before it."""
        for t, rule in self.events_at.get(k, []):
            self._apply_rule(rule, t, k, values)
        if len(self.slopes):
            floors = np.outer(self.slopes[k], self.mesh.levels) + self.intercepts[k, :, None]
            np.maximum(values, floors[:, :, None], out=values)

    def _apply_rule(self, rule: Rule, t: float, k: int, values: Floats) -> None:
        """With one state, a rule gets the layers as its columns. With several, its update suits them all,
        unless it decides on exercise.
        """
        cells = self._cells(k)
        if len(values) == 1:
            update = rule(t, cells, values[0])
            values[0] = update.cash + update.survival * values[0]
            return
        by_layer = np.ascontiguousarray(values.T)
        update = rule(t, cells, by_layer[0])
        for layer in by_layer:
            if self.leg.exercise is not None:
                update = rule(t, cells, layer)
            layer[:] = update.cash + update.survival * in_next_state(update, layer, transposed=False)
        values[:] = by_layer.T
