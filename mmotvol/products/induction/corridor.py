"""The levels that a barrier product watches, and when."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmotvol._base.times import is_on_grid
from mmotvol._base.typing import Bools, Floats
from mmotvol.market.clock import gap_ends
from mmotvol.model.diffusion import LocalVolModel
from mmotvol.model.induction.cells import Cells
from mmotvol.model.induction.legs import NO_UPPER_BARRIER, Event, Leg, Update


@dataclass(frozen=True)
class Corridor:
    """The spot is to stay between two levels on ``dates``, or all the time if these are None."""

    dates: Floats | None
    lower: Any = 0.0
    upper: float = NO_UPPER_BARRIER

    @property
    def is_over(self) -> bool:
        """Whether no date is left on which a touch would count."""
        return self.dates is not None and not len(self.dates)

    @property
    def spot_range(self) -> tuple[float, float]:
        """The levels that a move of today's spot could touch."""
        return (self.lower, self.upper) if self.dates is None else (0.0, math.inf)

    @property
    def direction(self) -> str:
        """Of a single barrier."""
        return "down" if self.lower > 0 else "up"

    def is_touched(self, spots: Any) -> Any:
        if self.upper == NO_UPPER_BARRIER:
            return spots <= self.lower
        return (spots <= self.lower) | (spots >= self.upper) if self.lower else spots >= self.upper

    def is_monitored(self, times: Floats) -> Bools:
        if self.dates is None:
            return np.ones(len(times), bool)
        return is_on_grid(self.dates, times)

    def knock_out(self, leg: Leg, model: LocalVolModel, rebate: float = 0.0) -> Leg:
        """The leg that ends, with a rebate, when the spot is seen outside."""
        curves = model.curves

        def monitor(t: float, cells: Cells, values: Floats) -> Update:
            inside = cells.share_above(self.lower) - cells.share_above(self.upper)
            return Update(cash=rebate * curves.discount(t) * (1 - inside), survival=inside)

        dates = self.dates
        if dates is None:
            leg = dataclasses.replace(leg, lower_barrier=self.lower, upper_barrier=self.upper, rebate=rebate)
            # The steps then watch the barriers, but a dividend or a gap can take the spot past one at once.
            end = max(event.time for event in leg.events)
            dates = np.union1d(
                curves.dividend_times[curves.dividend_times <= end], gap_ends(model.clock, end)
            )
        monitoring = [Event(t, monitor) for t in dates if t > 0]
        return dataclasses.replace(leg, events=[*leg.events, *monitoring])
