"""The compiled back end: numpy arrays, Numba loops and BLAS.

``move`` calls the loops. ``loops`` tilts a step's rows, each by ``grouped`` or ``single``, and pushes and
pulls over them. ``regression`` and ``covariance`` serve Newton's Hessians. A *level* is exp(x).
``balanced_move`` calls the loops of ``balanced``, for rows with any targets and several conditions.
"""

from mmotvol.kernels.cpu import covariance, loops
from mmotvol.kernels.cpu.move import CpuKernels, CpuMove, CpuTilt

__all__ = ["SLOWEST_TO_COMPILE", "CpuKernels", "CpuMove", "CpuTilt"]

SLOWEST_TO_COMPILE = (loops.tilt, covariance.push_covariance)
"""They take about as long as all the other loops of a fit, most of which it needs before them."""
