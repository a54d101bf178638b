"""What the engines return: a value's derivatives in the vol."""

from typing import NamedTuple

from mmotvol._base.typing import Floats


class LegGradient(NamedTuple):
    """A leg's value today, and its derivatives (steps, nodes) in the logs of the mesh's vols."""

    value: float
    by_log_vol: Floats


class Gradient(NamedTuple):
    """A value's derivatives in the surface's coefficients, and in the unit prices of the constraints."""

    surface: Floats
    constraints: Floats
