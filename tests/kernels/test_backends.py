"""Choosing a back end, and what is said when it cannot be had."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.kernels import get_kernels
from mmotvol.kernels.cpu import CpuKernels
from mmotvol.kernels.torch import TorchKernels
from mmotvol.market.synthetic import ssvi_quotes
from mmotvol.transport import solve_transport
from mmotvol.transport.lattice.uniform import uniform_lattice


@pytest.fixture
def one_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (7, 5))


def test_auto_stays_on_the_cpu_beside_a_gpu(one_gpu):
    assert isinstance(get_kernels("auto"), CpuKernels)


def test_a_device_is_obeyed(one_gpu):
    assert get_kernels("auto", "cuda:0").device == torch.device("cuda:0")
    assert get_kernels("torch").device == torch.device("cuda")
    assert get_kernels("torch", torch.device("cpu")).device == torch.device("cpu")
    with pytest.raises(ValueError, match=r"'cuda:1' is not available.*sees 1 CUDA"):
        get_kernels("torch", "cuda:1")


@pytest.mark.slow
def test_default_solves_import_nothing_of_the_gpus():
    """So no state of a card can slow them or make them fail."""
    program = """
import sys
from mmotvol import MartingaleSinkhornCalibrator
from mmotvol.market.synthetic import ssvi_quotes
from mmotvol.transport import Cost, Moment, solve_transport, uniform_lattice
MartingaleSinkhornCalibrator(backend="auto").fit(ssvi_quotes())
solve_transport(uniform_lattice([0.0, 1.0], 0.2), moments=[Moment.drift(Cost.hard())], backend="auto")
print(sorted({"torch", "triton", "pykeops"} & set(sys.modules)))
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert result.stdout.strip() == "[]"


def fail_on_the_device(monkeypatch, error):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(TorchKernels, "asarray", fail)


def solve_moments():
    return solve_transport(uniform_lattice([0.0, 1.0], 0.2), backend="torch", device="cpu")


def fit_quotes():
    return MartingaleSinkhornCalibrator(backend="torch", device="cpu").fit(ssvi_quotes())


@pytest.mark.parametrize("run", [solve_moments, fit_quotes])
@pytest.mark.parametrize(
    "error",
    [
        torch.cuda.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 MiB"),
        RuntimeError("CUDA error: out of memory"),
        RuntimeError("Triton Error [CUDA]: out of memory"),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
    ],
)
def test_a_full_card_says_what_to_pass(monkeypatch, run, error):
    fail_on_the_device(monkeypatch, error)
    with pytest.raises(type(error), match=r"GPU is out of memory.*backend='cpu'") as caught:
        run()
    assert caught.value.__cause__ is error


def test_other_faults_of_a_card_pass_unchanged(monkeypatch):
    fail_on_the_device(monkeypatch, RuntimeError("CUDA error: unspecified launch failure"))
    with pytest.raises(RuntimeError, match=r"^CUDA error: unspecified"):
        solve_moments()


@pytest.mark.parametrize(
    ("backend", "device", "message"),
    [
        ("jax", None, "backend must be one of 'auto', 'cpu', 'torch', 'keops', not 'jax'"),
        (None, None, "backend must be one of"),
        ("torch", "gpu", "device must be .* not 'gpu'"),
        ("torch", "mps", "float64"),
        ("auto", "cuda:x", "device must be"),
        ("cpu", "cuda", "cannot run on device='cuda'"),
        ("keops", "cuda:999", "is not available"),
    ],
)
def test_bad_choices(backend, device, message):
    with pytest.raises(ValueError, match=message):
        get_kernels(backend, device)


@pytest.mark.parametrize(
    ("backend", "module"), [("torch", "torch"), ("keops", "torch"), ("keops", "pykeops")]
)
def test_a_missing_extra_says_what_to_install(monkeypatch, backend, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"needs {module}.*mmotvol\[gpu\]"):
        get_kernels(backend)


def test_a_missing_compiler_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CXX", raising=False)
    with pytest.raises(RuntimeError, match=r"needs a C\+\+ compiler.*Install g\+\+"):
        get_kernels("keops", "cpu")


@pytest.mark.slow
def test_a_failed_build_is_an_error(monkeypatch):
    def unbuilt(self, *arguments):
        raise ModuleNotFoundError("No module named 'pykeops_cpp_0'")

    monkeypatch.setattr(type(get_kernels("keops", "cpu")), "run", unbuilt)
    with pytest.raises(RuntimeError, match=r"could not compile.*pykeops_cpp_0.*Install g\+\+"):
        get_kernels("keops", "cpu")


@pytest.mark.slow
def test_keops_gives_each_thread_its_own_sums():
    """pykeops pauses between storing a call's pointers and using them. A fault would crash the process."""
    program = """
import time
from concurrent.futures import ThreadPoolExecutor
import numpy as np
from mmotvol.kernels import get_kernels
from mmotvol.transport.lattice.uniform import uniform_lattice

def log_sums(kernels, points_per_std):
    step = uniform_lattice([0.0, 1.0, 1.1], 0.2, points_per_std=points_per_std).steps[-1]
    values = kernels.asarray(step.duration * np.sin(step.target))
    return kernels.to_numpy(kernels.martingale_move(step.rows).down(values).values) / step.duration

keops = get_kernels("keops", "cpu")
from pykeops.common.keops_io.LoadKeOps_cpp import LoadKeOps_cpp_class as Call
launch = Call.call_keops
Call.call_keops = lambda *arguments: time.sleep(0.002) or launch(*arguments)
sizes = [2, 3] * 4
with ThreadPoolExecutor(2) as pool:
    for size, sums in zip(sizes, pool.map(log_sums, [keops] * len(sizes), sizes)):
        np.testing.assert_allclose(sums, log_sums(get_kernels("cpu"), size), atol=1e-9)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_keops_keeps_no_band():
    def numbers(state, seen):
        if id(state) in seen:
            return 0
        seen[id(state)] = state
        if isinstance(state, torch.Tensor):
            return state.numel()
        parts = state if isinstance(state, tuple) else getattr(state, "__dict__", {}).values()
        return sum(numbers(part, seen) for part in parts)

    kernels = get_kernels("keops", "cpu")
    held = []
    for window in 2, np.inf:
        step = uniform_lattice([0.0, 1.0, 1.1], 0.2, points_per_std=8, window=window).steps[-1]
        tilt = kernels.martingale_move(step.rows).down(kernels.zeros(len(step.target)))
        tilt.probabilities()
        held.append(numbers(tilt, {}))
    assert 0 < held[0] == held[1] < len(step.source) * step.width / 4
