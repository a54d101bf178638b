"""The fitted Markov chain and its option prices."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mmotvol._base.times import SAME_TIME
from mmotvol._base.typing import Floats, Ints
from mmotvol._native.compiler import compiled


@compiled("vector vector vector float matrix!")
def _black(nodes: Floats, levels: Floats, log_moneyness: Floats, std: float, out: Floats) -> None:
    for row in range(len(log_moneyness)):
        k = log_moneyness[row]
        strike = math.exp(k)
        side = 1.0 if k >= 0 else -1.0
        for j in range(len(nodes)):
            out[row, j] = max(side * (levels[j] - strike), 0.0)
            if abs(nodes[j] - k) < std * (8.5 + std):
                d = (nodes[j] - k) / std
                above = -side * (d + std / 2) / math.sqrt(2)
                below = -side * (d - std / 2) / math.sqrt(2)
                out[row, j] = max(side * (levels[j] * math.erfc(above) - strike * math.erfc(below)) / 2, 0.0)


def smoothed_payoffs(nodes: Floats, smoothing_variance: float, log_moneyness: Floats) -> Floats:
    """(m, n): each out-of-the-money payoff on exp(node) * N, averaged over the lognormal N."""
    out = np.empty((len(log_moneyness), len(nodes)))
    _black(nodes, np.exp(nodes), np.ascontiguousarray(log_moneyness), math.sqrt(smoothing_variance), out)
    return out


@dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """The spot at ``times[k]`` is forward * M * N, with M = exp(x) and x one of ``nodes[k]``.

    M is the Markov chain: it has the law ``marginals[k]`` and moves by ``transitions[k]``. N is an
    independent lognormal martingale with the small total variance ``smoothing_variance[k]``, which gives
    the spot a smooth density. ``bands[k][i, j]`` is ``transitions[k][i, starts[k][i] + j]``.
    """

    times: Floats
    nodes: tuple[Floats, ...]
    marginals: tuple[Floats, ...]
    starts: tuple[Ints, ...]
    bands: tuple[Floats, ...]
    smoothing_variance: Floats

    def __post_init__(self) -> None:
        for array in (
            self.times,
            self.smoothing_variance,
            *self.nodes,
            *self.marginals,
            *self.starts,
            *self.bands,
        ):
            array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Chain, (
            self.times,
            self.nodes,
            self.marginals,
            self.starts,
            self.bands,
            self.smoothing_variance,
        )

    def __repr__(self) -> str:
        nodes = max(map(len, self.nodes))
        return f"Chain({len(self.bands)} steps to {self.times[-1]:.4g} years, up to {nodes} nodes)"

    @property
    def noise_variance(self) -> Floats:
        """``smoothing_variance``, by its first name."""
        return self.smoothing_variance

    def _columns(self, k: int) -> Ints:
        return self.starts[k][:, None] + np.arange(self.bands[k].shape[1])

    @cached_property
    def transitions(self) -> tuple[csr_array, ...]:
        """One sparse matrix (n_k, n_k+1) for each step."""
        return tuple(
            csr_array(
                (band.ravel(), self._columns(k).ravel(), np.arange(len(band) + 1) * band.shape[1]),
                shape=(len(band), len(self.nodes[k + 1])),
            )
            for k, band in enumerate(self.bands)
        )

    def _returns(self, k: int) -> Floats:
        return np.expm1(self.nodes[k + 1][self._columns(k)] - self.nodes[k][:, None])

    @cached_property
    def martingale_error(self) -> float:
        """The largest |E[M_k+1 / M_k | M_k] - 1| at any node."""
        return max(float(np.abs((band * self._returns(k)).sum(1)).max()) for k, band in enumerate(self.bands))


def mixture(chain: Chain, t: float) -> tuple[Floats, Floats, float]:
    """The law of spot / forward at any t of the chain's span: atoms of log M, weights, variance of N.

    A share θ into a step, M has made √θ of its move. That is linear in variance and rising in
    convex order, so it adds no calendar arbitrage.
    """
    k = int(np.searchsorted(chain.times, t + SAME_TIME)) - 1
    if t - chain.times[k] <= SAME_TIME:
        return chain.nodes[k], chain.marginals[k], float(chain.smoothing_variance[k])
    share = (t - chain.times[k]) / (chain.times[k + 1] - chain.times[k])
    atoms = chain.nodes[k][:, None] + np.log1p(math.sqrt(share) * chain._returns(k))
    weights = chain.marginals[k][:, None] * chain.bands[k]
    return atoms.ravel(), weights.ravel(), float(np.interp(t, chain.times, chain.smoothing_variance))


def unit_prices(chain: Chain, t: float, log_moneyness: Floats) -> Floats:
    """Unit prices of out-of-the-money options."""
    atoms, weights, variance = mixture(chain, t)
    parts = np.array_split(log_moneyness, 1 + len(atoms) * len(log_moneyness) // 500_000)
    return np.concatenate([smoothed_payoffs(atoms, variance, part) @ weights for part in parts])
