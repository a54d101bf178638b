"""A model without its chain, which is all that the induction needs: one for each kind of vol."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from mmotvol._base.typing import Floats, Ints
from mmotvol.localvol.surface import Surface
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves
from mmotvol.model.induction.induction import Induction
from mmotvol.model.induction.legs import Leg
from mmotvol.model.induction.mesh import Mesh
from mmotvol.model.paths.walk import Walk
from mmotvol.stochastic.diffusion.fit import fit_mean_ratios
from mmotvol.stochastic.diffusion.induction import LayeredInduction
from mmotvol.stochastic.diffusion.leverage import MeanRatios, MixedFactor


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalVolModel:
    """The diffusion under a local vol ``surface``, which runs in the ``clock``'s variance time."""

    curves: Curves
    valuation_date: pd.Timestamp | None
    surface: Surface
    clock: Clock = field(default_factory=Clock)

    @cached_property
    def expiries(self) -> Floats:
        """In calendar time: the quoted expiries, and any times at which a factor has cut their slices."""
        return self.clock.calendar_time(self.surface.expiries)

    @cached_property
    def all_expiries(self) -> Floats:
        """The same with those of the later slices."""
        return self.clock.calendar_time(self.surface.all_expiries)

    def with_marginals_of(self, other: "LocalVolModel", horizon: float) -> "LocalVolModel":
        """The diffusion of this one's kind that has the ``other``'s market and vanillas, up to a horizon."""
        return other

    def induction(self, mesh: Mesh, leg: Leg) -> Induction:
        """What values a leg on a mesh of this model."""
        return Induction(self.curves, mesh, leg)

    def walk(self, times: Floats, kept: Ints) -> Walk:
        """What turns normals into paths through these variance times."""
        return Walk(self.surface, times, kept)


@dataclass(frozen=True, eq=False, kw_only=True)
class LeveragedModel(LocalVolModel):
    """The diffusion with the same marginals whose variance is the local vol's times w / E[w | x].

    The ``factor`` gives w, and ``mean_ratios`` that mean.
    """

    factor: MixedFactor
    mean_ratios: MeanRatios

    def with_marginals_of(self, other: LocalVolModel, horizon: float) -> "LeveragedModel":
        """The factor stays as it is, and the leverage is found again."""
        end = other.clock.variance_time(horizon)
        mean_ratios, _ = fit_mean_ratios(
            other.surface, self.factor.process, x=self.mean_ratios.x, horizon=end
        )
        return with_leverage(other, self.factor, mean_ratios)

    def induction(self, mesh: Mesh, leg: Leg) -> Induction:
        return LayeredInduction(self.curves, mesh, leg, self.factor.process, self.mean_ratios)

    def walk(self, times: Floats, kept: Ints) -> Walk:
        return Walk(self.surface, times, kept, self.factor.process, self.mean_ratios)


def with_leverage(model: LocalVolModel, factor: MixedFactor, mean_ratios: MeanRatios) -> LeveragedModel:
    return LeveragedModel(
        curves=model.curves,
        valuation_date=model.valuation_date,
        surface=model.surface,
        clock=model.clock,
        factor=factor,
        mean_ratios=mean_ratios,
    )
