"""The banded operations that the solvers are made of, behind one small interface."""

from mmotvol.kernels.backends import get_kernels
from mmotvol.kernels.interface import Kernels, Step, Transition

__all__ = ["Kernels", "Step", "Transition", "get_kernels"]
