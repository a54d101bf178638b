"""The paper's Algorithm 1, whose directions are sweeps of block minimisations of the dual.

``sweep`` makes one, ``prices`` is its block for one time's prices, and ``anderson`` mixes the sweeps.
"""
