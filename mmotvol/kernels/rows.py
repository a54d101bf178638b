"""The reference of one step, in one factor or in several, as the formula of its transitions."""

from typing import Any, NamedTuple

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.kernels.hedge import FINAL_REACH


class Rows(NamedTuple):
    """From n ``source`` states to n' ``target`` states. Both arrays hold the states' x.

    Row i first takes a *branch* b with the probability ``shares[i, b]``, which no tilt changes. A chain in x
    alone has one branch. The row then reaches the ``width`` targets j from start[i, b] on, with

        log p(j | i, b) = -((coordinate[j] - centre[i, b]) / kernel_std[i, b])**2 / 2 + log_weight[j]
                          + reference_hedge[i] * r(i, j) - log_norm[i],
        r(i, j) = exp(target[j] - source[i]) - 1.

    The row's entropy is weighed by ``temperature[i]``. Its hedge is solved as far as ``final_reach`` says.
    """

    source: Floats
    target: Floats
    coordinate: Floats
    log_weight: Floats
    start: Ints
    width: int
    shares: Floats
    centre: Floats
    kernel_std: Floats
    reference_hedge: Floats
    log_norm: Floats
    temperature: Floats
    final_reach: float = FINAL_REACH

    # The fields may also be tensors, with torch as ``xp``. Each result is (n, branches, width).

    def columns(self, xp: Any = np) -> Any:
        """The target j of each transition."""
        return self.start[:, :, None] + xp.arange(self.width, device=self.start.device)

    def returns(self, xp: Any = np) -> Any:
        """The r of each transition."""
        return xp.expm1(self.target[self.columns(xp)] - self.source[:, None, None])

    def log_gaussian(self, xp: Any = np) -> Any:
        """The first line of log p."""
        columns = self.columns(xp)
        distance = (self.coordinate[columns] - self.centre[:, :, None]) / self.kernel_std[:, :, None]
        return self.log_weight[columns] - distance**2 / 2
