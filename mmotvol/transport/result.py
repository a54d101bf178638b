"""The solution of the general problem."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.kernels.moments import columns
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.restarts import conditional_moments, reference_from
from mmotvol.transport.terms import time_index


@dataclass(frozen=True, eq=False)
class Transport:
    """An optimal Markov chain, as returned by ``solve_transport``.

    Attributes
    ----------
    lattice
        The problem's lattice, with the N + 1 ``times`` and their ``nodes``.
    marginals
        The masses on each time's nodes.
    moments
        For each step, b on its first nodes, with a column for each ``Moment``.
    prices
        E[payoff] for each ``Price``, in the order given.
    specific_entropy
        h KL(chain | reference); with uneven steps, each step's entropy is weighted by its length.
    value
        The objective: the specific entropy and every soft cost.
    duality_gap
        ``value`` less the dual objective. It vanishes at the optimum; before that it can be negative
        by as much as missing the hard constraints gains.
    error
        The largest miss in the optimality conditions, which ``tol`` bounds once ``converged``.
    n_iter
        The number of sweeps.
    """

    lattice: Lattice = field(repr=False)
    marginals: tuple[Floats, ...] = field(repr=False)
    moments: tuple[Floats, ...] = field(repr=False)
    prices: Floats
    specific_entropy: float
    value: float
    duality_gap: float
    error: float
    converged: bool
    n_iter: int
    _transitions: tuple[Floats, ...] = field(repr=False)
    _moment_potentials: tuple[Floats, ...] = field(repr=False)
    _marginal_potentials: tuple[tuple[Floats, Floats], ...] = field(repr=False)
    _price_multipliers: Floats = field(repr=False)

    @property
    def drifts(self) -> list[Floats]:
        """For each step, E[ΔX | x] / h on its first nodes."""
        return conditional_moments(self.lattice, self._transitions)[0]

    @property
    def vols(self) -> list[Floats]:
        """For each step, √(Var[ΔX | x] / h) on its first nodes."""
        return conditional_moments(self.lattice, self._transitions)[1]

    def coupling(self, begin: float, end: float) -> Floats:
        """The joint masses at two times, with a row for each node of the earlier."""
        first = time_index(self.lattice.times, begin)
        last = time_index(self.lattice.times, end)
        if first > last:
            raise ValueError(f"begin must not be after end, but {begin:g} is after {end:g}.")
        joint = np.diag(self.marginals[first])
        for step, band in zip(self.lattice.steps[first:last], self._transitions[first:last], strict=True):
            matrix = np.zeros((len(step.source), len(step.target)))
            np.put_along_axis(matrix, columns(step), band, axis=1)
            joint = joint @ matrix
        return joint

    def reference_vol(self) -> Callable[[float, Floats], Floats]:
        """The chain's vol, smoothed, as a function of (t, x): the reference for a finer lattice."""
        return reference_from(self.lattice, self._transitions, self.marginals)
