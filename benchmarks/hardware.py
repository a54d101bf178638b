"""Check that the hot loops use vector instructions, which jobs use several cores, and what start-up costs."""

import os
import re
import subprocess
import sys
import tempfile
import time

import numba
import numpy as np
from scaling import chain, fit, median_seconds

from mmotvol.kernels.cpu import CpuMove, covariance, loops, regression
from mmotvol.localvol import dupire, spline
from mmotvol.model.paths import chain_walker, scheme
from mmotvol.stochastic.diffusion import adi
from mmotvol.transport.lattice.adaptive import adaptive_lattice

HOT = (
    loops.tilt,
    loops.push,
    loops.pull,
    covariance.push_covariance,
    regression.regress,
    dupire._advance,
    spline._spline,
    chain_walker._walk,
    adi._advance,
    scheme.move_spot,
)
PACKED = re.compile(r"\b(?:v?(?:add|sub|mul|div|max|min|sqrt)pd|vf\w+pd|f(?:add|mul|mla)\s+v\d+\.2d)\b")


def vector_instructions():
    for loop in HOT:
        fresh = numba.njit([loop.arguments], fastmath=True, error_model="numpy")(loop.__wrapped__)
        code = fresh.inspect_asm(fresh.signatures[0])
        print(f"{loop.__name__}: {len(PACKED.findall(code))} packed floating-point instructions")


def busy_cores():
    quotes = chain(40, 200)
    model = fit(quotes)
    jobs = {"fit": lambda: fit(quotes), "paths": lambda: model.sample_paths(100_000, np.arange(1, 253) / 252)}
    for name, job in jobs.items():
        job()
        wall = time.perf_counter()
        cpu = time.process_time()
        job()
        print(f"{name}: {(time.process_time() - cpu) / (time.perf_counter() - wall):.2f} cores busy")


def grouped_rows():
    """What the specialised kernel for rows of one branch saves, in a down pass through daily dates."""
    steps = adaptive_lattice(np.arange(253) / 252, lambda t, x: 0.2 - 0.1 * np.tanh(3 * x)).steps
    moves = [CpuMove(step.rows) for step in steps]
    payoff = 0.1 * np.abs(np.expm1(steps[-1].target))

    def down_pass():
        values = payoff
        for move in reversed(moves):
            values = move.down(values).values

    grouped = median_seconds(down_pass, runs=21)
    for move in moves:
        move.is_grouped = False
    print(f"rows alone take {median_seconds(down_pass, runs=21) / grouped:.2f} times as long as in groups")


def start_up():
    with tempfile.TemporaryDirectory() as cache:
        for name, argument in (("first demo", "demo"), ("later demo", "demo"), ("help", "--help")):
            start = time.perf_counter()
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-m", "mmotvol", argument]
            done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
            print(f"{name}: {time.perf_counter() - start:.2f} s, compiled: {'compiling' in done.stderr}")


if __name__ == "__main__":
    vector_instructions()
    grouped_rows()
    busy_cores()
    start_up()
