"""The fitted Markov chain in spot and variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from mmotvol._base.typing import Floats, Ints
from mmotvol.kernels.cpu import CpuMove
from mmotvol.model.layered import LayeredChain
from mmotvol.stochastic.chain.lattice import Built, first_states
from mmotvol.stochastic.chain.rows import WINDOW, branched_rows
from mmotvol.stochastic.factor.process import Process


@dataclass(frozen=True, eq=False)
class Layout:
    """For each time: where each layer's states begin, and the factor's variance in each layer."""

    edges: tuple[Ints, ...]
    variances: tuple[Floats, ...]


@dataclass(frozen=True, eq=False)
class Moves:
    """For each step: its ``branched_rows``, with the ``shares`` by layer, and the ``values`` V that tilt it.

    That is a quarter of the size of the probabilities, and gives them again in a millisecond.
    """

    coordinates: tuple[Floats, ...]
    starts: tuple[Ints, ...]
    shares: tuple[Floats, ...]
    centres: tuple[Floats, ...]
    kernel_stds: tuple[Floats, ...]
    temperatures: tuple[Floats, ...]
    values: tuple[Floats, ...]


@dataclass(frozen=True, eq=False, repr=False)
class StochasticChain(LayeredChain):
    """The fitted Markov chain of M and the factor's variance, where the spot is ``spot_at(t, M * N)``.

    A ``StochasticLocalVolCalibrator`` holds one as ``chain_``. It is as a ``Chain``, but that its states are
    pairs. The arrays are read-only.

    Attributes
    ----------
    times : ndarray
        In years from 0, with every expiry among them.
    nodes : tuple of ndarray
        The value of log M in each state of each time. The states of one variance lie together.
    marginals : tuple of ndarray
        The probabilities of each time's states.
    smoothing_variance : ndarray
        The total variance of log N at each time.

    Examples
    --------
    >>> import numpy as np
    >>> from mmotvol import StochasticLocalVolCalibrator
    >>> from mmotvol.factors import Bergomi
    >>> from mmotvol.market.synthetic import heston_quotes
    >>> factor = Bergomi(v0=0.04, kappa=2.0, sigma=2.0, rho=-0.7)
    >>> chain = StochasticLocalVolCalibrator(factor).fit(heston_quotes(expiries=[0.25])).chain_
    >>> np.allclose(chain.marginals[3] @ chain.transitions[3], chain.marginals[4])
    True
    >>> print(round(chain.marginals[-1] @ chain.variances[-1], 3))
    0.04
    """

    times: Floats
    nodes: tuple[Floats, ...]
    marginals: tuple[Floats, ...]
    smoothing_variance: Floats
    _layout: Layout
    _moves: Moves

    def __repr__(self) -> str:
        states = max(map(len, self.nodes))
        steps = len(self.times) - 1
        return f"StochasticChain({steps} steps to {self.times[-1]:.4g} years, up to {states:,} states)"

    @cached_property
    def variances(self) -> tuple[Floats, ...]:
        """The factor's variance v in each state of each time."""
        layers = zip(self._layout.variances, self._layout.edges, strict=True)
        variances = tuple(np.repeat(of_layers, np.diff(edges)) for of_layers, edges in layers)
        for array in variances:
            array.flags.writeable = False
        return variances

    def _band(self, k: int) -> Floats:
        """For each state, its three windows side by side."""
        moves = self._moves
        rows = branched_rows(
            source=self.nodes[k],
            target=self.nodes[k + 1],
            coordinate=moves.coordinates[k],
            start=moves.starts[k],
            shares=np.repeat(moves.shares[k], np.diff(self._layout.edges[k]), axis=0),
            centre=moves.centres[k],
            kernel_std=moves.kernel_stds[k],
            temperature=moves.temperatures[k],
        )
        return CpuMove(rows).down(moves.values[k]).probabilities()

    def _columns(self, k: int) -> Ints:
        starts = self._moves.starts[k]
        return (starts[:, :, None] + np.arange(WINDOW)).reshape(len(starts), -1)

    def _transition_matrix(self, k: int) -> csr_array:
        matrix = super()._transition_matrix(k)
        matrix.eliminate_zeros()
        return matrix


def make_chain(
    process: Process,
    times: Floats,
    smoothing_variance: Floats,
    built: Sequence[Built],
    values: Sequence[Floats],
    marginals: Sequence[Floats],
) -> StochasticChain:
    """The reference's steps, tilted by the ``values`` at their ends, and the ``marginals`` that result."""
    states = [first_states(), *(each.states for each in built)]
    steps = [each.rows for each in built]
    timed_states = zip(times, states, strict=True)
    layout = Layout(
        edges=tuple(each.edges for each in states),
        variances=tuple(
            process.mean_variance(t) * process.ratios(t, each.factor) for t, each in timed_states
        ),
    )
    moves = Moves(
        coordinates=tuple(step.coordinate for step in steps),
        starts=tuple(step.start for step in steps),
        shares=tuple(step.shares[edges[:-1]] for step, edges in zip(steps, layout.edges, strict=False)),
        centres=tuple(step.centre for step in steps),
        kernel_stds=tuple(step.kernel_std for step in steps),
        temperatures=tuple(step.temperature for step in steps),
        values=tuple(values),
    )
    nodes = tuple(each.x for each in states)
    return StochasticChain(times, nodes, tuple(marginals), smoothing_variance, layout, moves)
