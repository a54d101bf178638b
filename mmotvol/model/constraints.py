"""The prices that a chain is held to."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from mmotvol._base.typing import Floats

SCALE_POWER = 0.5
"""Tightening raises the multiplier scale by this power of its factor. A smaller tolerance alone does little,
since the multiplier grows only as the log of the error over it; the root is a judgement."""


@dataclass(frozen=True)
class PriceConstraints:
    """The unit prices that a chain is held to, sorted by maturity.

    A price's ``tolerance`` is the error beyond which its multiplier all but stops growing, and
    ``multiplier_scale`` the order of that multiplier: see ``RobustPenalty``. A solve ends once each price
    is within its ``precision`` of optimal.
    """

    maturity: Floats
    log_moneyness: Floats
    price: Floats
    tolerance: Floats
    multiplier_scale: Floats
    precision: Floats

    def __getitem__(self, rows: Any) -> "PriceConstraints":
        columns = {field.name: getattr(self, field.name)[rows] for field in dataclasses.fields(self)}
        return PriceConstraints(**columns)

    def tightened(self, factors: Floats) -> "PriceConstraints":
        """The same prices, each with its tolerance divided by a factor and a larger multiplier scale."""
        return dataclasses.replace(
            self,
            tolerance=self.tolerance / factors,
            multiplier_scale=self.multiplier_scale * factors**SCALE_POWER,
        )
