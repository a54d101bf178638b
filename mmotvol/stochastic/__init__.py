"""Stochastic-local vol: all that only this kind of model needs, kernels aside.

Only the *ratio* w = v / E[v] of the factor's variance to its mean reaches the spot, whose variance is

    local vol² * w / E[w | x].

By Gyöngy's theorem the spot then has the local vol's marginals. ``factor`` has the processes of w,
``diffusion`` finds E[w | x] and prices under it, and ``chain`` is the martingale chain in spot and variance.
``calibration`` fits them, ``model`` and ``result`` hold them, ``records`` says how a file stores them, and
``estimator`` is what users see.
"""
