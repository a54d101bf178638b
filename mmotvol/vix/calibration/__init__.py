"""The fit to both markets.

The variance to come is not linear in a chain. But a ``reference`` gives it a value at each state of a
``lattice``, and the conditions of ``windows`` keep that value under any tilt. Options on VIX are then payoffs
of the state, like those on the index, and ``pipeline`` solves the paper's convex problem for the ``targets``.
``quotes`` prepares the VIX options and checks them against the index's, and ``scales`` sizes the reference.
"""
