"""The fitted Markov chain and its option prices."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mmotvol._base.times import SAME_TIME, by_expiry
from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled, inlined
from mmotvol._native.normal import normal_tail
from mmotvol.kernels import Tilt
from mmotvol.transport.lattice import Lattice

INTRINSIC_STDS = 8.5
"""This many of N's standard deviations from the strike, a normal tail is 1e-17, so no time value is left."""
PAYOFFS_AT_ONCE = 500_000
"""Entries in one matrix of payoffs, 4 MB: it bounds the memory, and is enough to hide Python's overhead."""


@compiled("vector vector vector float matrix!")
def _black(nodes: Floats, levels: Floats, log_moneyness: Floats, std: float, out: Floats) -> None:
    """Black's out-of-the-money prices (strikes, nodes), for the forwards ``levels`` = exp(``nodes``)."""
    reach = std * (INTRINSIC_STDS + std)
    for row in range(len(log_moneyness)):
        k = log_moneyness[row]
        strike = math.exp(k)
        side = 1.0 if k >= 0 else -1.0
        for j in range(len(nodes)):
            out[row, j] = max(side * (levels[j] - strike), 0.0)
        begin, end = _span_within(nodes, k, reach)
        for offset in range(end - begin):
            near = np.uint64(begin + offset)  # Unsigned, it is spared Numba's test for a negative index.
            distance = abs(nodes[near] - k)
            lower_leg = min(levels[near], strike) * normal_tail(distance / std - std / 2)
            higher_leg = max(levels[near], strike) * normal_tail(distance / std + std / 2)
            out[row, near] += max(lower_leg - higher_leg, 0.0) * (distance < reach)


@inlined
def _span_within(nodes: Floats, k: float, reach: float) -> tuple[int, int]:
    """From the first node within ``reach`` of k to just past the last. The nodes may be in any order."""
    begin = 0
    end = len(nodes)
    while begin < end and abs(nodes[np.uint64(begin)] - k) >= reach:
        begin += 1
    while begin < end and abs(nodes[np.uint64(end - 1)] - k) >= reach:
        end -= 1
    return begin, end


def smoothed_payoffs(
    nodes: Floats, smoothing_variance: float, log_moneyness: Floats, out: Floats | None = None
) -> Floats:
    """(strikes, nodes): each out-of-the-money payoff on exp(node) * N, averaged over the lognormal N."""
    if out is None:
        out = np.empty((len(log_moneyness), len(nodes)))
    _black(nodes, np.exp(nodes), np.ascontiguousarray(log_moneyness), math.sqrt(smoothing_variance), out)
    return out


class MarkovChain:
    """What any chain of log M has. A subclass gives each step as a band of probabilities and its columns."""

    times: Floats
    nodes: tuple[Floats, ...]
    marginals: tuple[Floats, ...]
    smoothing_variance: Floats

    @cached_property
    def transitions(self) -> tuple[csr_array, ...]:
        """For each step, a ``scipy.sparse.csr_array`` of probabilities from its nodes to the next time's."""
        return tuple(self._transition_matrix(k) for k in range(len(self.times) - 1))

    @cached_property
    def martingale_error(self) -> float:
        """The largest expected return of M over one step, in absolute value, at any node."""
        expected_returns = ((self._band(k) * self._returns(k)).sum(1) for k in range(len(self.times) - 1))
        return max(float(np.abs(returns).max()) for returns in expected_returns)

    def _band(self, k: int) -> Floats:
        """(nodes, width): the probabilities of step k."""
        raise NotImplementedError

    def _columns(self, k: int) -> Ints:
        """The node of the next time that each entry of a band leads to."""
        raise NotImplementedError

    def _returns(self, k: int) -> Floats:
        """The return of M for each entry of a band."""
        return np.expm1(self.nodes[k + 1][self._columns(k)] - self.nodes[k][:, None])

    def _transition_matrix(self, k: int) -> csr_array:
        band = self._band(k)
        row_starts = np.arange(len(band) + 1) * band.shape[1]
        shape = (len(band), len(self.nodes[k + 1]))
        return csr_array((band.ravel(), self._columns(k).ravel(), row_starts), shape=shape)


@dataclass(frozen=True, eq=False, repr=False)
class Chain(MarkovChain):
    """The fitted Markov chain M, where the spot is ``curves_.spot_at(t, M * N)``.

    A calibrator holds one as ``chain_``. From ``times[k]`` to the next time, M moves by the sparse matrix
    ``transitions[k]``. The smoothing factor N is an independent lognormal martingale with a small
    variance, which gives the spot a smooth density. The arrays are read-only.

    Attributes
    ----------
    times : ndarray
        In years from 0, with every expiry among them.
    nodes : tuple of ndarray
        The values of log M at each time.
    marginals : tuple of ndarray
        The probabilities of each time's nodes.
    starts : tuple of ndarray
        For each step, the first node of the next time that each node can move to.
    bands : tuple of ndarray
        The transitions in compact form: ``bands[k][i, j]`` is ``transitions[k][i, starts[k][i] + j]``.
    smoothing_variance : ndarray
        The total variance of log N at each time.

    Examples
    --------
    >>> import numpy as np
    >>> from mmotvol import MartingaleSinkhornCalibrator
    >>> from mmotvol.market.synthetic import ssvi_quotes
    >>> chain = MartingaleSinkhornCalibrator().fit(ssvi_quotes()).chain_
    >>> np.allclose(chain.marginals[3] @ chain.transitions[3], chain.marginals[4])
    True
    >>> print(round(chain.marginals[-1] @ np.exp(chain.nodes[-1]), 6))
    1.0
    """

    times: Floats
    nodes: tuple[Floats, ...]
    marginals: tuple[Floats, ...]
    starts: tuple[Ints, ...]
    bands: tuple[Floats, ...]
    smoothing_variance: Floats

    def __post_init__(self) -> None:
        for arrays in (self.nodes, self.marginals, self.starts, self.bands):
            for array in arrays:
                array.flags.writeable = False
        self.times.flags.writeable = False
        self.smoothing_variance.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickle through the constructor, which locks the arrays, and leave the cached matrices out."""
        fields = (self.times, self.nodes, self.marginals, self.starts, self.bands, self.smoothing_variance)
        return Chain, fields

    def __repr__(self) -> str:
        nodes = max(map(len, self.nodes))
        return f"Chain({len(self.bands)} steps to {self.times[-1]:.4g} years, up to {nodes} nodes)"

    def _band(self, k: int) -> Floats:
        return self.bands[k]

    def _columns(self, k: int) -> Ints:
        return self.starts[k][:, None] + np.arange(self.bands[k].shape[1])


def starting_chain() -> Chain:
    """A chain of no steps."""
    return Chain(np.zeros(1), (np.zeros(1),), (np.ones(1),), (), (), np.zeros(1))


def continued(chain: Chain, lattice: Lattice, smoothing_variance: Floats, tilts: Iterable[Tilt]) -> Chain:
    """The chain, and then the transitions of these tilts on a lattice that begins at its last time."""
    marginals = list(chain.marginals)
    bands = list(chain.bands)
    for tilt in tilts:
        marginals.append(tilt.push(marginals[-1]))
        bands.append(tilt.probabilities())
    return Chain(
        times=np.r_[chain.times, lattice.times[1:]],
        nodes=(*chain.nodes, *(step.target for step in lattice.steps)),
        marginals=tuple(marginals),
        starts=(*chain.starts, *(step.start for step in lattice.steps)),
        bands=tuple(bands),
        smoothing_variance=np.r_[chain.smoothing_variance, smoothing_variance[1:]],
    )


class Mixture(NamedTuple):
    """The law of M * N at one time: the ``atoms`` of log M, their ``weights``, and log N's ``variance``."""

    atoms: Floats
    weights: Floats
    variance: float

    def in_order(self) -> "Mixture":
        """With rising atoms, so that only those near a strike need Black's formula."""
        order = np.argsort(self.atoms)
        return Mixture(self.atoms[order], self.weights[order], self.variance)


def mixture(chain: MarkovChain, t: float) -> Mixture:
    """The law of the level at any t of the chain's span.

    A share θ into a step, M has made √θ of its move. That is linear in variance and rising in
    convex order, so it adds no calendar arbitrage.
    """
    k = int(np.searchsorted(chain.times, t + SAME_TIME)) - 1
    if t - chain.times[k] <= SAME_TIME:
        return Mixture(chain.nodes[k], chain.marginals[k], float(chain.smoothing_variance[k]))
    share = (t - chain.times[k]) / (chain.times[k + 1] - chain.times[k])
    atoms = chain.nodes[k][:, None] + np.log1p(math.sqrt(share) * chain._returns(k))
    weights = chain.marginals[k][:, None] * chain._band(k)
    variance = float(np.interp(t, chain.times, chain.smoothing_variance))
    return Mixture(atoms.ravel(), weights.ravel(), variance)


def prices_under(law: Mixture, log_moneyness: Floats) -> Floats:
    """Unit prices of out-of-the-money options."""
    n_parts = 1 + len(law.atoms) * len(log_moneyness) // PAYOFFS_AT_ONCE
    parts = np.array_split(log_moneyness, n_parts)
    return np.concatenate([smoothed_payoffs(law.atoms, law.variance, part) @ law.weights for part in parts])


def prices_by_time(law_at: Callable[[float], Mixture], times: Floats, log_moneyness: Floats) -> Floats:
    """The same, for options that each have a time of their own."""
    prices = np.empty(len(times))
    order = np.argsort(times, kind="stable")
    for group in by_expiry(times[order]):
        rows = order[group]
        prices[rows] = prices_under(law_at(times[rows[0]]), log_moneyness[rows])
    return prices
