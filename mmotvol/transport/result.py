"""The solution of the general problem."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mmotvol._base.typing import Floats
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.restarts import drifts_and_vols, reference_from
from mmotvol.transport.terms import time_index


@dataclass(frozen=True, eq=False)
class Transport:
    """An optimal Markov chain, as returned by ``solve_transport``.

    Attributes
    ----------
    lattice : Lattice
        The problem's lattice, with the N + 1 ``times`` and their ``nodes``.
    marginals : tuple of ndarray
        The masses on each time's nodes.
    moments : tuple of ndarray
        For each step, b on its first nodes, with a column for each ``Moment``.
    prices : ndarray
        E[payoff] for each ``Price``, in the order given.
    specific_entropy : float
        The relative entropy of the chain to the reference, with each step's weighted by its length h.
    value : float
        The objective: the specific entropy and every soft cost.
    duality_gap : float
        The ``value`` less the dual objective. It vanishes at the optimum; before that it can be negative
        by as much as missing the hard constraints gains.
    error : float
        The largest miss in the optimality conditions. It is within ``tol`` once ``converged``, unless
        ``iterate_tol`` ended the solve.
    converged : bool
        Whether ``tol`` or ``iterate_tol`` ended the solve, and the hard moments are met.
    n_iter : int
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
        """For each step, an array of the drift ``E[ΔX | x] / h`` on its first nodes."""
        drifts, _ = drifts_and_vols(self.lattice, self._transitions)
        return drifts

    @property
    def vols(self) -> list[Floats]:
        """For each step, an array of the vol ``√(Var[ΔX | x] / h)`` on its first nodes."""
        _, vols = drifts_and_vols(self.lattice, self._transitions)
        return vols

    def coupling(self, begin: float, end: float) -> Floats:
        """The chain's joint law at two times.

        Parameters
        ----------
        begin : float
            One of the lattice's times.
        end : float
            One that is not before ``begin``.

        Returns
        -------
        ndarray
            The masses, with a row for each node at ``begin`` and a column for each at ``end``.

        Raises
        ------
        ValueError
            If a time is not the lattice's, or the two are out of order.
        """
        first = time_index(self.lattice.times, begin)
        last = time_index(self.lattice.times, end)
        if first > last:
            raise ValueError(f"begin must not be after end, but {begin:g} is after {end:g}.")
        joint = np.diag(self.marginals[first])
        for step, band in zip(self.lattice.steps[first:last], self._transitions[first:last], strict=True):
            matrix = np.zeros((len(step.source), len(step.target)))
            np.put_along_axis(matrix, step.columns, band, axis=1)
            joint = joint @ matrix
        return joint

    def reference_vol(self) -> Callable[[float, Floats], Floats]:
        """The chain's vol, smoothed, to serve as the reference of a finer lattice.

        Returns
        -------
        callable
            A function of a time and an array of x, which ``uniform_lattice`` takes as its ``vol``.
        """
        return reference_from(self.lattice, self._transitions, self.marginals)
