"""What the kernels share: the size of a row's program, and a way to compile plain functions.

Triton's interpreter accepts two things that its compiler gets wrong, so the tests read the compiled code too.
A loop may fail to carry a variable that begins as another name for a second one. And a Python float is
rounded to float32 unless it meets a tensor in arithmetic or in ``where``, so elsewhere it can only be a
threshold.
"""

import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import triton
import triton.language as tl

ENTRIES_A_WARP = 128
"""Four for each thread. A row that stays within one warp sums without shared memory."""
MOST_WARPS = 16
"""With more, a program would run short of registers."""


def row_block(height: int, width: int) -> tuple[tuple[int, int], int]:
    """The shape of a program's block for a row of this shape, in powers of two, and its warps."""
    block = (triton.next_power_of_2(max(height, 1)), triton.next_power_of_2(width))
    return block, min(max(block[0] * block[1] // ENTRIES_A_WARP, 1), MOST_WARPS)


def jitted(function: Callable[..., Any]) -> Any:
    """A plain function in a scope that Triton accepts, where numbers are constants and ``np`` is ``tl``."""
    names = inspect.getclosurevars(function)
    scope = {name: tl if value is np else tl.constexpr(value) for name, value in names.globals.items()}
    scope |= {**names.nonlocals, "tl": tl, "Any": tl.tensor, "tuple": tuple, "__name__": __name__}
    return triton.jit(types.FunctionType(function.__code__, scope, closure=function.__closure__))


@triton.jit
def itself(flag: tl.tensor) -> tl.tensor:
    """The ``any_true`` of a program, which has one row."""
    return flag


@triton.jit
def where(condition: tl.tensor, chosen: tl.tensor, otherwise: tl.tensor) -> tl.tensor:
    """Triton's own cannot be passed to a function."""
    return tl.where(condition, chosen, otherwise)
