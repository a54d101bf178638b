"""The banded operations that the solvers are made of, behind one small interface."""

from mmotvol.kernels.interface import Kernels, Step, SweepKernels, Transition


def get_kernels(backend: str = "cpu", device: str | None = None, size: int = 0) -> SweepKernels:
    """The kernels of a back end; ``size`` is the number of entries in the lattice's bands."""
    from mmotvol.kernels.cpu_sweeps import CpuSweepKernels

    return CpuSweepKernels()


__all__ = ["Kernels", "Step", "SweepKernels", "Transition", "get_kernels"]
