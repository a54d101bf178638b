"""What the engines return: a value with its derivatives in the spot, or in the vol."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmotvol._base.typing import Floats


@dataclass(frozen=True)
class Greeks:
    """Today's value, and its first two derivatives in the spot. They add as positions do."""

    value: float
    delta: float
    gamma: float

    def __add__(self, other: "Greeks") -> "Greeks":
        return Greeks(self.value + other.value, self.delta + other.delta, self.gamma + other.gamma)

    def __sub__(self, other: "Greeks") -> "Greeks":
        return Greeks(self.value - other.value, self.delta - other.delta, self.gamma - other.gamma)


def delta_and_gamma(moves: Floats, values: Floats) -> tuple[float, float]:
    """The first two derivatives at 0, of the polynomial through the values after these moves of the spot."""
    scale = np.abs(moves).max()
    powers = np.vander(moves / scale, increasing=True)
    _, slope, half_curvature, *_ = np.append(np.linalg.solve(powers, values), 0.0)
    return float(slope / scale), float(2 * half_curvature / scale**2)


class LegGradient(NamedTuple):
    """A leg's value today, and its derivatives (steps, nodes) in the logs of the mesh's vols."""

    value: float
    by_log_vol: Floats


class Gradient(NamedTuple):
    """A value's derivatives in the surface's coefficients, and in the unit prices of the constraints."""

    surface: Floats
    constraints: Floats
