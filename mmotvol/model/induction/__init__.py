"""Backward induction under a diffusion, which knows no product.

A payoff comes as ``legs``, whose events see the ``cells`` around the nodes of a ``mesh``. ``induction`` rolls
their values back under a local vol, by the compiled ``steps``. Another kind of model extends it.
"""
