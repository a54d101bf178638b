"""The diffusion in spot and variance. All times are variance times.

``layers`` and ``adi`` discretise its equation. ``fit`` runs that forwards to find E[w | x], which
``leverage`` holds, and ``induction`` runs it backwards to price. ``model`` is the diffusion itself.
"""
