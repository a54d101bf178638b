"""The banded operations that the solvers are made of, behind one small interface."""

from mmotvol.kernels.interface import Kernels, Step, Transition


def get_kernels(backend: str = "cpu", device: str | None = None, size: int = 0) -> Kernels:
    """The kernels of a back end; ``size`` is the number of entries in the lattice's bands."""
    from mmotvol.kernels.cpu import CpuKernels

    return CpuKernels()


__all__ = ["Kernels", "Step", "Transition", "get_kernels"]
