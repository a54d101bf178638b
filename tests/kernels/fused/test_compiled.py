"""What the compiler makes of each kernel, where the interpreter would hide a fault."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from mmotvol.kernels.trust_region import RIDGE

pytestmark = pytest.mark.slow

CARRIED = {
    "_tilt": dict.fromkeys(["hedge", "low", "high", "cap", "residual", "last_step"], "f64")
    | {"iteration": "i32", "goes_on": "i1"},
    "_solve": dict.fromkeys(["log_sum", "cost", "radius"], "f64")
    | {"potentials": "xf64", "means": "xf64", "covariance": "xxf64", "active": "i1", "iteration": "i32"},
    "_push": {"slot": "xxi64", "sums": "xxf64"},
    "_push_log": {"slot": "xxi64", "peak": "xf64", "total": "xf64"},
}
"""What each kernel's while loop must carry from turn to turn. A type has an x for each axis."""


@pytest.fixture(scope="module", params=[80, 90], ids="sm_{}".format)
def built(request, triton, tmp_path_factory):
    """The paths of each kernel's Triton IR, one for each launch of ``build.py``."""
    folder = tmp_path_factory.mktemp("built")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, str(Path(__file__).with_name("build.py")), str(request.param), str(folder)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    paths = {}
    for path in folder.glob("*.ttir"):
        paths.setdefault(path.stem.partition("-")[0], []).append(path)
    assert set(paths) == set(CARRIED)
    return paths


def carried(code, loop):
    """For each loop of this kind, the types that it carries. The compiler's names for them are unreliable."""
    lists = re.findall(rf"scf\.{loop} .*?\) (?::|->) \((.*?)\)", code)
    return [sorted(re.sub(r"tensor<|>|\d+(?=x)", "", types).split(", ")) for types in lists]


@pytest.mark.parametrize("kernel", CARRIED)
def test_a_kernel_builds_in_double_precision_without_atomics(built, kernel):
    for path in built[kernel]:
        assert path.with_suffix(".cubin").read_bytes().startswith(b"\x7fELF")
        assert not re.findall(r"f32\b|tt\.atomic", path.read_text())


@pytest.mark.parametrize("kernel", CARRIED)
def test_a_while_loop_carries_all_that_it_changes(built, kernel):
    for path in built[kernel]:
        assert carried(path.read_text(), "while") == [sorted(CARRIED[kernel].values())]


def test_the_loops_over_the_conditions_carry_their_matrices(built):
    """With one condition or none, they have a single turn and are no loops."""
    loops = sorted(carried(path.read_text(), "for") for path in built["_solve"])
    covariance = ["xxf64"]
    elimination = ["xf64", "xxf64"]
    assert loops == [[], [covariance, elimination, covariance]]


def test_the_ridge_is_not_rounded_away(built):
    """In single precision, 1 + RIDGE would be 1."""
    for path in built["_solve"]:
        numbers = map(float, re.findall(r"arith\.constant dense<(\d\.\d+)>", path.read_text()))
        assert 1 + RIDGE in numbers
