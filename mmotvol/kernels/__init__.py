"""One step of a chain, on any hardware: a ``Move`` tilts its ``Rows``, and the ``Tilt`` carries laws over it.

``hedge`` is the solve of a row's martingale condition. ``cpu``, ``torch``, ``fused`` and ``keops`` run it,
and ``backends`` chooses among them. For rows with any ``conditions``, ``trust_region`` and ``bounds`` are the
solve, which the transport runs on the host and ``fused`` on a GPU.
"""

from mmotvol.kernels.backends import explaining_a_full_card, get_kernels
from mmotvol.kernels.interface import Array, Kernels, Move, Step, Tilt
from mmotvol.kernels.rows import Rows

__all__ = ["Array", "Kernels", "Move", "Rows", "Step", "Tilt", "explaining_a_full_card", "get_kernels"]
