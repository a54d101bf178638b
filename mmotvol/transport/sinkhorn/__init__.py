"""The paper's Algorithm 1: sweeps of block minimisations of the dual.

``solver`` runs the sweeps and ``anderson`` mixes them. ``dual`` makes one sweep out of a *move* for each
step (``moves``) and a *block* for each marginal and each time's prices (``blocks``). Moves and price blocks
state their costs as ``requirements``, and solve them with ``trust_region``.
"""
