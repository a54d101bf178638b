"""The diffusion of a stochastic-local vol, as pricing and risk ask for it."""

from dataclasses import dataclass

from mmotvol._base.typing import Floats, Ints
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.induction import Induction
from mmotvol.model.induction.legs import Leg
from mmotvol.model.induction.mesh import Mesh
from mmotvol.model.paths.diffusion_walker import DiffusionWalker
from mmotvol.stochastic.diffusion.fit import fit_mean_ratios
from mmotvol.stochastic.diffusion.induction import LayeredInduction
from mmotvol.stochastic.diffusion.leverage import MeanRatios, MixedFactor


@dataclass(frozen=True, eq=False, kw_only=True)
class LeveragedModel(LocalVolModel):
    """The diffusion with the local vol's marginals whose variance is the local vol's times w / E[w | x].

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

    def _walker(self, times: Floats, kept: Ints, forwards: Floats) -> DiffusionWalker:
        return DiffusionWalker(self.surface, times, kept, forwards, self.factor.process, self.mean_ratios.at)


def with_leverage(model: LocalVolModel, factor: MixedFactor, mean_ratios: MeanRatios) -> LeveragedModel:
    return LeveragedModel(
        curves=model.curves,
        valuation_date=model.valuation_date,
        surface=model.surface,
        clock=model.clock,
        factor=factor,
        mean_ratios=mean_ratios,
    )
