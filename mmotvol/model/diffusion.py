"""A model without its chain. It gives inductions and paths, and is all that a Greek needs of a shift."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd

from mmotvol._base.times import grid_index
from mmotvol._base.typing import Floats, Ints
from mmotvol.localvol.surface import Surface
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves
from mmotvol.model.induction.induction import Induction
from mmotvol.model.induction.legs import Leg
from mmotvol.model.induction.mesh import Mesh
from mmotvol.model.paths.diffusion_walker import DiffusionWalker, path_times


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalVolModel:
    """The diffusion under a local vol ``surface``, which runs in the ``clock``'s variance time.

    A kind of model with other dynamics extends it, and overrides ``with_marginals_of``, ``induction`` and
    ``_walker``.
    """

    curves: Curves
    valuation_date: pd.Timestamp | None
    surface: Surface
    clock: Clock = field(default_factory=Clock)

    def __post_init__(self) -> None:
        """The clock counts dates from the model's own, which one of format version 1 lacks."""
        if self.clock.valuation_date is None and self.valuation_date is not None:
            object.__setattr__(self, "clock", replace(self.clock, valuation_date=self.valuation_date))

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

    def diffusion_walker(self, dates: Floats, times: Floats | None = None) -> DiffusionWalker:
        """What turns normals into paths on rising dates. It steps through variance ``times``, if given."""
        variance_dates = self.clock.variance_time(dates)
        if times is None:
            times = path_times(variance_dates, self.surface.all_expiries)
        return self._walker(times, grid_index(times, variance_dates), self.curves.risky_forward(dates))

    def _walker(self, times: Floats, kept: Ints, forwards: Floats) -> DiffusionWalker:
        return DiffusionWalker(self.surface, times, kept, forwards)
