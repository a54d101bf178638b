"""The shape of a step in spot and factor: three moves of the factor, and a window of spots for each."""

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.kernels import Rows

BRANCHES = 3
"""The fewest moves of the factor that match its mean and variance on given layers."""
WINDOW = 16
"""The targets of each branch, which fill two SIMD vectors."""
FINAL_REACH = 1e-3
"""A row's last step of its hedge. It leaves the weights a millionth from optimal, and saves an iteration."""


def branched_rows(
    source: Floats,
    target: Floats,
    coordinate: Floats,
    start: Ints,
    shares: Floats,
    centre: Floats,
    kernel_std: Floats,
    temperature: Floats,
) -> Rows:
    """Plain Gaussians in each window, which are not yet a martingale's."""
    return Rows(
        source=source,
        target=target,
        coordinate=coordinate,
        log_weight=np.zeros(len(target)),
        start=start,
        width=WINDOW,
        shares=shares,
        centre=centre,
        kernel_std=kernel_std,
        reference_hedge=np.zeros(len(source)),
        log_norm=np.zeros(len(source)),
        temperature=temperature,
        final_reach=FINAL_REACH,
    )
