"""The prices that a chain is held to."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from mmotvol._base.typing import Floats


@dataclass(frozen=True)
class Anchors:
    """The unit prices that a chain is held to, sorted by maturity.

    ``tolerance`` and ``force`` are those of ``RobustPenalty``, ``precision`` that of ``MartingaleProblem``.
    """

    maturity: Floats
    log_moneyness: Floats
    price: Floats
    tolerance: Floats
    force: Floats
    precision: Floats

    def __getitem__(self, rows: Any) -> "Anchors":
        return Anchors(*(getattr(self, field.name)[rows] for field in dataclasses.fields(self)))

    def firmer(self, factors: Floats) -> "Anchors":
        """Held more closely, and with more force, by these factors."""
        return dataclasses.replace(self, tolerance=self.tolerance / factors, force=self.force * factors**0.5)
