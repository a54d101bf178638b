"""Entropic transport of Markov chains on a lattice: bridges, martingales and semi-martingales."""

from mmotvol.transport.costs import Cost
from mmotvol.transport.result import Transport
from mmotvol.transport.solve import solve_transport
from mmotvol.transport.terms import Marginal, Moment, Price
from mmotvol.transport.uniform import uniform_lattice

__all__ = ["Cost", "Marginal", "Moment", "Price", "Transport", "solve_transport", "uniform_lattice"]
