"""A model without its chain, which is all that the induction needs."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from mmotvol._base.typing import Floats
from mmotvol.localvol.surface import Surface
from mmotvol.market.clock import Clock
from mmotvol.market.curves import Curves


@dataclass(frozen=True, eq=False, kw_only=True)
class LocalVolModel:
    """The diffusion under a local vol ``surface``, which runs in the ``clock``'s variance time."""

    curves: Curves
    valuation_date: pd.Timestamp | None
    surface: Surface
    clock: Clock = field(default_factory=Clock)

    @cached_property
    def expiries(self) -> Floats:
        """The quoted expiries, in calendar time."""
        return self.clock.calendar_time(self.surface.expiries)
