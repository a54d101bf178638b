"""A value's derivatives in the vol."""

from typing import NamedTuple

from mmotvol._base.typing import Floats, Value


class Gradient(NamedTuple):
    """A value's derivatives in the surface's coefficients, and in the unit prices of the constraints."""

    surface: Floats | float = 0.0
    constraints: Floats | float = 0.0

    def times(self, quantity: Value) -> "Gradient":
        return Gradient(quantity * self.surface, quantity * self.constraints)
