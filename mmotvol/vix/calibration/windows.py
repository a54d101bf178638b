"""The conditions under which a tilted chain keeps its reference's variance to come.

Let w_k be that variance at the states of time k, up to the end of one window. If every row within the window
meets E[w_k+1 - 2 Δx] = w_k, the tilted chain has the same w, whatever else changes. Before a window opens,
rows meet E[w_k+1] = w_k, so that the vol's drift is not free for the taking.

Monthly windows overlap at most in pairs. With weeklies a row holds only the first and the last that are open.
Those between then drift by under 0.1%, so VIX is always read from a chain's own rows.
"""

import numpy as np

from mmotvol._base.typing import Floats, Ints
from mmotvol.kernels.conditions import LEAST_LOG_WEIGHT, BalancedRows
from mmotvol.vix.chain import VixChain

DEPENDENT = 1e-7
"""A condition is dropped from a row if the others leave no more than this share of it, which is rounding."""
LEAST_SIZE = 1e-14
"""Or if it is this small, as at an end that absorbs."""


def conditioned_rows(reference: VixChain, opens: Ints, ends: Ints, holds_last: bool) -> list[BalancedRows]:
    """Each step's, for windows between these rising indices. Unless it ``holds_last``, a row holds one."""
    steps = []
    to_come: dict[int, Floats] = {}
    for k in reversed(range(len(reference.times) - 1)):
        band = reference._band(k)
        targets = reference._columns(k)
        later = reference.nodes[k + 1]
        moves = later[targets] - reference.nodes[k][:, None]
        unfinished = np.flatnonzero(ends > k)
        windows = unfinished[opens[unfinished] <= k].tolist() or unfinished[:1].tolist()

        conditions = [np.expm1(moves)]
        for j in windows:
            gains = to_come.get(j, np.zeros(len(later)))[targets] - 2 * moves * (opens[j] <= k)
            to_come[j] = (band * gains).sum(1)
            if j == windows[0] or (holds_last and j == windows[-1]):
                conditions.append(gains - to_come[j][:, None])
        log_band = np.log(np.maximum(band, np.exp(LEAST_LOG_WEIGHT)))
        steps.append(BalancedRows(targets, len(later), log_band, _orthonormal(conditions, band)))
    return steps[::-1]


def _orthonormal(conditions: list[Floats], band: Floats) -> Floats:
    """(rows, conditions, entries), by Gram and Schmidt in each row."""

    def mean_product(first: Floats, second: Floats) -> Floats:
        return np.einsum("ij,ij,ij->i", band, first, second)[:, None]

    basis: list[Floats] = []
    for condition in conditions:
        own = condition
        for earlier in basis:
            own = own - mean_product(own, earlier) * earlier
        size = np.sqrt(mean_product(own, own))
        is_kept = size > DEPENDENT * np.sqrt(mean_product(condition, condition)) + LEAST_SIZE
        basis.append(np.divide(own, size, out=np.zeros(own.shape), where=is_kept))
    return np.stack(basis, axis=1)
