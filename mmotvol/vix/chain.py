"""The fitted Markov chain in spot and vol, with the variance that it expects from each state."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from mmotvol._base.times import grid_index
from mmotvol._base.typing import Floats, Ints
from mmotvol.model.layered import LayeredChain

WINDOW = 30 / 365
"""The years of variance that VIX measures."""
POINTS = 100.0
"""VIX is a vol in percent."""


@dataclass(frozen=True, eq=False, repr=False)
class VixChain(LayeredChain):
    """The fitted Markov chain of M and its vol, where the spot is ``spot_at(t, M * N)``.

    A ``JointVixCalibrator`` holds one as ``chain_``. It is as a ``Chain``, but that several states share
    nearly one value of M, and differ in the variance to come. The arrays are read-only.

    Attributes
    ----------
    times : ndarray
        In years from 0. Every expiry of either market is among them, and the end of each VIX's 30 days.
    nodes : tuple of ndarray
        The value of log M in each state of each time.
    marginals : tuple of ndarray
        The probabilities of each time's states.
    smoothing_variance : ndarray
        The total variance of log N at each time.

    Examples
    --------
    >>> import numpy as np
    >>> from mmotvol import JointVixCalibrator
    >>> from mmotvol.market.synthetic import heston_quotes, heston_vix_quotes
    >>> model = JointVixCalibrator().fit(heston_quotes(expiries=[0.1, 0.2]), vix=heston_vix_quotes([0.1]))
    >>> chain = model.chain_
    >>> np.allclose(chain.marginals[3] @ chain.transitions[3], chain.marginals[4])
    True
    >>> chain.martingale_error < 1e-9
    True
    """

    times: Floats
    nodes: tuple[Floats, ...]
    marginals: tuple[Floats, ...]
    smoothing_variance: Floats
    _bands: tuple[Floats, ...]
    _targets: tuple[Ints, ...]
    _n_diffusive: int  # A row begins with so many small moves, in the order of their x. The rest are jumps.

    def __repr__(self) -> str:
        steps = len(self._bands)
        return f"VixChain({steps} steps to {self.times[-1]:.4g} years, {len(self.nodes[-1]):,} states)"

    def _band(self, k: int) -> Floats:
        return self._bands[k]

    def _columns(self, k: int) -> Ints:
        return self._targets[k]

    def _transition_matrix(self, k: int) -> csr_array:
        matrix = super()._transition_matrix(k).copy()
        matrix.sum_duplicates()
        return matrix


def expected(chain: VixChain, k: int, values: Floats) -> Floats:
    """At each state of time k, the mean of these values of the next time's states."""
    return np.einsum("ij,ij->i", chain._bands[k], values[chain._targets[k]])


def step_variance(chain: VixChain, k: int) -> Floats:
    """At each state of time k, twice the log contract over the step, with N's part."""
    of_smoothing = chain.smoothing_variance[k + 1] - chain.smoothing_variance[k]
    return 2 * (chain.nodes[k] - expected(chain, k, chain.nodes[k + 1])) + of_smoothing


def variance_to_come(chain: VixChain, first: int, end: float) -> Floats:
    """The same from the time of index ``first`` up to a later time. A step's variance accrues evenly."""
    last = grid_index(chain.times, end) - 1
    if last < first:
        return np.zeros(len(chain.nodes[first]))
    variance = step_variance(chain, last) * share_of_step(chain, last, end)
    for k in reversed(range(first, last)):
        of_smoothing = chain.smoothing_variance[k + 1] - chain.smoothing_variance[k]
        variance = expected(chain, k, variance - 2 * chain.nodes[k + 1]) + 2 * chain.nodes[k] + of_smoothing
    return variance


def share_of_step(chain: VixChain, k: int, t: float) -> float:
    return float(np.clip((t - chain.times[k]) / (chain.times[k + 1] - chain.times[k]), 0, 1))
