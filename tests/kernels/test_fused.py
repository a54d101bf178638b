"""The Triton kernel without a GPU. Its interpreter is chosen on import, so each test has its own process."""

import os
import subprocess
import sys

import pytest

pytest.importorskip("triton", "3.6")
pytestmark = pytest.mark.slow

INTERPRETED = """
import numpy as np
from mmotvol.kernels import get_kernels
from mmotvol.kernels.fused import FusedMove
from mmotvol.stochastic.chain.rows import WINDOW, branched_rows
from mmotvol.transport import uniform_lattice

rng = np.random.default_rng(0)
target = np.tile(np.linspace(-0.3, 0.3, WINDOW), 3)
source = np.linspace(-0.1, 0.1, 5)
by_branch = np.ones((5, 3))
branched = branched_rows(
    source, target, target, np.tile(WINDOW * np.arange(3), (5, 1)), rng.dirichlet([2, 6, 2], 5),
    source[:, None] * by_branch, 0.08 * by_branch, rng.uniform(0.1, 0.4, 5),
)
plain = uniform_lattice([0.0, 0.5, 1.0], 0.2, points_per_std=1).steps[-1].rows
kernels = get_kernels("torch", "cpu")
for rows, softness in (plain, 0.0), (plain, 1e-3), (branched, 0.0):
    values = rng.normal(size=len(rows.target))
    fused = FusedMove(kernels, rows, softness).down(kernels.asarray(values))
    compiled = get_kernels("cpu").martingale_move(rows, softness).down(values)
    np.testing.assert_allclose(fused.probabilities(), compiled.probabilities(), atol=1e-9, rtol=0)
    np.testing.assert_allclose(fused.values, compiled.values, atol=1e-9, rtol=0)
"""

COMPILED = """
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from mmotvol.kernels.fused import _tilt

types = dict.fromkeys(_tilt.arg_names, "*fp64")
types |= dict(start="*i64", width="i32", n_branches="i32", final_reach="fp64", softness="fp64")
block = dict(BRANCHES=4, WIDTH=16)
source = ASTSource(_tilt, types | dict.fromkeys(block, "constexpr"), block)
code = triton.compile(source, target=GPUTarget("cuda", 90, 32), options=dict(num_warps=1)).asm
assert code["cubin"] and "f32" not in code["ttir"]
(loop,) = (line for line in code["ttir"].splitlines() if "scf.while" in line)
assert "%hedge" in loop, "The compiled loop does not carry the hedge, though the interpreter would."
"""


@pytest.mark.parametrize(
    ("program", "interpret"), [(INTERPRETED, "1"), (COMPILED, "0")], ids=["runs", "builds"]
)
def test_the_kernel(program, interpret, tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": interpret, "TRITON_CACHE_DIR": str(tmp_path)}
    result = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
