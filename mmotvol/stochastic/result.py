"""What a stochastic-local fit found, and how a summary describes it."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any

from mmotvol.calibration.result import FitResult
from mmotvol.stochastic.diffusion.leverage import Leverage
from mmotvol.stochastic.model import StochasticModel


@dataclasses.dataclass(frozen=True, eq=False)
class StochasticFit(FitResult):
    """The errors that its ``local_vol`` states are the leveraged diffusion's."""

    DIFFUSION = "Leverage"

    model: StochasticModel

    @cached_property
    def leverage(self) -> Leverage:
        vol = self.local_vol
        errors = vol.mean_error, vol.max_error, vol.inside_spread
        return Leverage(vol, self.model.factor, self.model.mean_ratios, *errors)

    @property
    def functions(self) -> dict[str, Callable[..., Any]]:
        return super().functions | {"Leverage": self.leverage}

    @property
    def own_figures(self) -> dict[str, Any]:
        mixed = self.model.factor
        parameters = dataclasses.asdict(mixed.factor)
        return {"factor": mixed.kind, "factor_parameters": parameters, "mixing": mixed.mixing}

    @property
    def own_lines(self) -> dict[str, str]:
        mixed = self.model.factor
        parameters = ", ".join(f"{name} {value:.4g}" for name, value in vars(mixed.factor).items())
        return {"Factor": f"{mixed.kind.title()} ({parameters}); mixing {mixed.mixing:g}"}
