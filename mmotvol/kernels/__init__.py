"""One step of a chain, on any hardware: a ``Move`` tilts its ``Rows``, and the ``Tilt`` carries laws over it.

``hedge`` is the solve of a row's martingale condition. ``cpu``, ``torch``, ``fused`` and ``keops`` run it,
and ``backends`` chooses among them.
"""

from mmotvol.kernels.backends import get_kernels
from mmotvol.kernels.interface import Array, Kernels, Move, Step, Tilt
from mmotvol.kernels.rows import Rows

__all__ = ["Array", "Kernels", "Move", "Rows", "Step", "Tilt", "get_kernels"]
