"""Compile the kernels as their real launches would, without a GPU: python build.py CAPABILITY FOLDER.

Each one's Triton IR and machine code go to the folder.
"""

import itertools
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from mmotvol.kernels.fused import FusedKernels
from mmotvol.stochastic.chain.rows import WINDOW, branched_rows
from mmotvol.transport import uniform_lattice
from mmotvol.transport.moments import MomentMove
from mmotvol.transport.penalties import QuadraticPenalty, Requirement


def compile_in_place_of_launching(capability, folder):
    target = GPUTarget("cuda", capability, 32)
    triton.runtime.driver.set_active(
        SimpleNamespace(get_current_target=lambda: target, get_current_device=int, get_current_stream=int)
    )
    run = triton.JITFunction.run
    numbers = itertools.count()

    def build(kernel, *arguments, warmup, **options):
        code = run(kernel, *arguments, warmup=True, **options).asm
        path = folder / f"{kernel.__name__}-{next(numbers)}"
        path.with_suffix(".ttir").write_text(code["ttir"])
        path.with_suffix(".cubin").write_bytes(code["cubin"])

    triton.JITFunction.run = build


def launch_all():
    kernels = FusedKernels(torch.device("cpu"))
    nodes = np.linspace(-0.3, 0.3, WINDOW)
    thirds = np.full((1, 3), 1 / 3)
    branched = branched_rows(
        np.zeros(1), nodes, nodes, np.zeros((1, 3), int), thirds, thirds, thirds, np.ones(1)
    )
    moves = [
        kernels.martingale_move(rows) for rows in (uniform_lattice([0.0, 1.0], 0.2).steps[0].rows, branched)
    ]
    sizes = [len(move.rows.target) for move in moves]
    for n_conditions, width in (0, 1), (3, 40):
        zeros = np.zeros(n_conditions)
        requirement = Requirement(zeros, zeros, QuadraticPenalty(zeros))
        moments = np.ones((1, n_conditions, width))
        moves.append(
            MomentMove(
                kernels, np.arange(width)[None], width, np.zeros((1, width)), 1.0, moments, requirement
            )
        )
        sizes.append(width)
    for move, size in zip(moves, sizes, strict=True):
        tilt = move.down(kernels.zeros(size))
        tilt.push(kernels.zeros(1))
        tilt.push_log(kernels.zeros(1))


if __name__ == "__main__":
    compile_in_place_of_launching(int(sys.argv[1]), Path(sys.argv[2]))
    launch_all()
