"""Compile every Numba loop and KeOps formula into its cache, on all cores.

python scripts/compile_kernels.py

Left to the tests, each worker would compile the same loops, and one would wait while the other builds KeOps.
"""

import importlib
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import mmotvol

PACKAGE = Path(mmotvol.__file__).parent


def modules_with_loops() -> list[str]:
    paths = [path for path in sorted(PACKAGE.rglob("*.py")) if b"\n@compiled(" in path.read_bytes()]
    return [".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in paths]


def compile_loops(module: str) -> None:
    for member in vars(importlib.import_module(module)).values():
        if hasattr(member, "build") and member.__module__ == module:
            member.build()


def compile_formulas() -> None:
    from mmotvol.kernels.backends import get_kernels

    try:
        get_kernels("keops", "cpu")
    except (ImportError, RuntimeError) as error:  # The tests of KeOps will fail, and the others still run.
        print(error, file=sys.stderr)


def main() -> None:
    with ProcessPoolExecutor() as pool:
        jobs = [pool.submit(compile_formulas)]  # The longest goes first.
        jobs += [pool.submit(compile_loops, module) for module in modules_with_loops()]
        for job in jobs:
            job.result()


if __name__ == "__main__":
    main()
