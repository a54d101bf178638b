"""A value's derivatives in the vol."""

from typing import NamedTuple

from mmotvol._base.typing import Floats


class Gradient(NamedTuple):
    """A value's derivatives in the surface's coefficients, and in the unit prices of the constraints."""

    surface: Floats | float = 0.0
    constraints: Floats | float = 0.0
