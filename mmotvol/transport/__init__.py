"""Entropic transport of Markov chains on a lattice: bridges, martingales and semi-martingales.

``solve_transport`` finds the chain on a ``uniform_lattice`` that is nearest the lattice's reference, given
the terms ``Moment``, ``Marginal`` and ``Price``. It returns a ``Transport``.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
