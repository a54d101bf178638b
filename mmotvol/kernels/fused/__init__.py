"""The torch back end on CUDA: each pass over a step is one Triton launch, and the host reads none of it.

``martingale`` and ``conditions`` have the down passes, and ``arrivals`` the up pass of both. ``programs`` has
what the kernels share, and says what to beware of in writing one.
"""

from typing import Any

import numpy as np
from torch import Tensor

from mmotvol.kernels.conditions import Arrivals, Conditions, SolvedRows
from mmotvol.kernels.fused.arrivals import FusedArrivals
from mmotvol.kernels.fused.conditions import FusedSolution
from mmotvol.kernels.fused.martingale import FusedMove
from mmotvol.kernels.interface import Move
from mmotvol.kernels.rows import Rows
from mmotvol.kernels.torch import TorchKernels


class FusedKernels(TorchKernels):
    """Implements ``Kernels`` and ``FusingKernels``."""

    def martingale_move(self, rows: Rows, softness: float = 0.0, overwrite: bool = False) -> Move:
        return FusedMove(self, rows, softness)

    def solve_rows(self, conditions: Conditions, values: Tensor, guess: Any = None) -> SolvedRows:
        if guess is None:
            guess = self.zeros(*conditions.span.shape)
        elif isinstance(guess, np.ndarray):
            guess = self.asarray(guess)
        return FusedSolution(conditions, values, guess)

    def arrivals(self, columns: Tensor, n_targets: int) -> Arrivals:
        return FusedArrivals(columns, n_targets)
