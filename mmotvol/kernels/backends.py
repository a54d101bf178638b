"""Choose a back end. torch takes seconds to import, so it is imported only once it is chosen."""

import contextlib
import importlib.util
import os
import re
import shutil
import sys
from collections.abc import Iterator
from typing import Any

from mmotvol.kernels.cpu import CpuKernels
from mmotvol.kernels.interface import Kernels

BACKENDS = ("auto", "cpu", "torch", "keops")

_EXTRA = "Install it with: pip install 'mmotvol[gpu]'"
_COMPILER = (
    "Install g++ (apt install g++, or xcode-select --install on macOS) and, for a GPU, the CUDA toolkit; "
    "or use backend='torch', which runs without a compiler."
)
_FULL_CARD = re.compile(r"CUDA.*out.of.memory|CUBLAS_STATUS_ALLOC_FAILED", re.IGNORECASE)
"""How torch's allocator, the driver, Triton and cuBLAS say it. Their only common type is RuntimeError."""


def get_kernels(backend: str = "cpu", device: str | None = None) -> Kernels:
    """The kernels of a back end.

    ``device`` is "cpu", "cuda" or "cuda:N". Without it, "torch" and "keops" take CUDA where it is
    present, and "auto" stays on the CPU: a GPU may be slower, or full.
    """
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise ValueError(f"backend must be one of {', '.join(map(repr, BACKENDS))}, not {backend!r}.")
    device = None if device is None else str(device)
    kind = _device_kind(device)
    if backend == "auto":
        backend = "torch" if kind == "cuda" else "cpu"
    if backend == "cpu":
        if kind == "cuda":
            raise ValueError(f"backend='cpu' cannot run on device={device!r}. Use 'torch' or 'keops'.")
        return CpuKernels()
    torch_device = _torch_device(backend, device)
    if backend == "keops":
        return _keops(torch_device)
    if _runs_triton(torch_device):
        from mmotvol.kernels.fused import FusedKernels

        return FusedKernels(torch_device)
    from mmotvol.kernels.torch import TorchKernels

    return TorchKernels(torch_device)


@contextlib.contextmanager
def explaining_a_full_card() -> Iterator[None]:
    """Say what to pass if the GPU runs out of memory. The error keeps its type."""
    try:
        yield
    except RuntimeError as error:
        if not _FULL_CARD.search(str(error)):
            raise
        raise type(error)(
            "The GPU is out of memory: other programs hold it, or the lattice is too large for it. "
            "Pass backend='cpu' and no device, or another card as device='cuda:N'."
        ) from error


def _device_kind(device: str | None) -> str:
    if device is None:
        return "cpu"
    kind, _, number = device.partition(":")
    if device in ("cpu", "cuda") or (kind == "cuda" and number.isdecimal()):
        return kind
    raise ValueError(f"device must be 'cpu', 'cuda' or 'cuda:N' (float64 is needed), not {device!r}.")


def _torch_device(backend: str, device: str | None) -> Any:
    try:
        import torch
    except ImportError as error:
        raise ImportError(f"backend={backend!r} needs torch. {_EXTRA}") from error
    if device == "cpu" or (device is None and not torch.cuda.is_available()):
        return torch.device("cpu")
    _, _, number = (device or "cuda").partition(":")
    count = torch.cuda.device_count()
    if int(number or 0) >= count:
        raise ValueError(
            f"device={device!r} is not available: torch {torch.__version__} sees {count} CUDA devices. "
            "Use device='cpu', or install a CUDA driver and a CUDA build of torch."
        )
    return torch.device(device or "cuda")


def _runs_triton(device: Any) -> bool:
    """Triton comes with torch's CUDA build for Linux. It needs a C compiler, and an Ampere card or later."""
    import torch

    return (
        device.type == "cuda"
        and torch.__version__ >= "2.11"
        and importlib.util.find_spec("triton") is not None
        and shutil.which(os.environ.get("CC") or "gcc") is not None
        and torch.cuda.get_device_capability(device) >= (8, 0)
    )


def _keops(device: Any) -> Kernels:
    if sys.platform == "win32":
        raise ImportError("KeOps does not run on Windows. Use backend='torch', or WSL.")
    package = importlib.util.find_spec("pykeops")
    if package is None:
        raise ImportError(f"backend='keops' needs pykeops. {_EXTRA}")
    compiler = os.environ.get("CXX") or "g++"
    if shutil.which(compiler.split()[0]) is None:
        raise RuntimeError(
            f"backend='keops' needs a C++ compiler, and {compiler!r} was not found. {_COMPILER}"
        )
    try:
        with _locked(str(package.origin)):
            from mmotvol.kernels.keops import KeopsKernels

            kernels = KeopsKernels(device)
            kernels.probe()
    except Exception as error:  # A failed build surfaces as whatever later misses its output.
        if _FULL_CARD.search(str(error)):
            raise
        raise RuntimeError(f"KeOps could not compile or run on {device} ({error}). {_COMPILER}") from error
    return kernels


@contextlib.contextmanager
def _locked(path: str) -> Iterator[None]:
    """KeOps does not guard its cache, so processes take turns to fill it, by locking one of its files."""
    import fcntl

    with open(path, "rb") as file:
        with contextlib.suppress(OSError):  # Some network file systems have no such locks.
            fcntl.flock(file, fcntl.LOCK_EX)
        yield
