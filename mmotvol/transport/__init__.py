"""Entropic transport of Markov chains on a lattice: bridges, martingales and semi-martingales.

``solve_transport`` finds the chain on a ``uniform_lattice`` that is nearest the lattice's reference, given
the terms ``Moment``, ``Marginal`` and ``Price``. It returns a ``Transport``.
"""

from mmotvol.transport.costs import Cost
from mmotvol.transport.general.solve import solve_transport
from mmotvol.transport.lattice import Lattice
from mmotvol.transport.lattice.uniform import uniform_lattice
from mmotvol.transport.result import Transport
from mmotvol.transport.terms import Marginal, Moment, Price

__all__ = [
    "Cost",
    "Lattice",
    "Marginal",
    "Moment",
    "Price",
    "Transport",
    "solve_transport",
    "uniform_lattice",
]
