"""The prices that a chain is held to."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from mmotvol._base.typing import Floats


@dataclass(frozen=True)
class PriceConstraints:
    """The unit prices that a chain is held to, sorted by maturity.

    ``tolerance`` and ``multiplier_scale`` are those of ``RobustPenalty``, ``precision`` that of
    ``MartingaleProblem``.
    """

    maturity: Floats
    log_moneyness: Floats
    price: Floats
    tolerance: Floats
    multiplier_scale: Floats
    precision: Floats

    def __getitem__(self, rows: Any) -> "PriceConstraints":
        return PriceConstraints(*(getattr(self, field.name)[rows] for field in dataclasses.fields(self)))

    def tightened(self, factors: Floats) -> "PriceConstraints":
        """Held more closely, and with more force, by these factors."""
        return dataclasses.replace(
            self, tolerance=self.tolerance / factors, multiplier_scale=self.multiplier_scale * factors**0.5
        )
