"""The fused kernels run on CUDA if there is a GPU, and otherwise in Triton's interpreter."""

import os

import pytest
import torch

# Triton chooses once for the process, as it is imported.
INTERPRETS = not torch.cuda.is_available()
if INTERPRETS:
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture(scope="session")
def triton():
    try:
        return pytest.importorskip("triton", "3.6")
    except pytest.skip.Exception as reason:
        if os.environ.get("MMOTVOL_REQUIRE_TRITON"):
            pytest.fail(f"MMOTVOL_REQUIRE_TRITON is set, but: {reason}")
        raise


@pytest.fixture
def fused(triton, device, monkeypatch):
    """The kernels, which ``backend="torch"`` then gives on the CPU too."""
    from mmotvol.kernels import backends
    from mmotvol.kernels.fused import FusedKernels

    if device == "cpu":
        if not INTERPRETS:
            pytest.skip("Triton compiles for the GPU in this process; hide it with CUDA_VISIBLE_DEVICES=")
        monkeypatch.setattr(backends, "_runs_triton", lambda device: True)
    kernels = backends.get_kernels("torch", device)
    if not isinstance(kernels, FusedKernels):
        pytest.skip("this card, torch or compiler cannot run Triton")
    return kernels
