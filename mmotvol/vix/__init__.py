"""SPX with VIX: all that only this kind of model needs, kernels aside.

VIX² is the variance that the chain expects over the next 30 days, its *window*, times a *basis* near 1.
``calibration`` fits the ``chain``, and ``walker`` draws its paths. ``model`` and ``result`` hold it,
``contract`` binds products to it, ``records`` says how a file stores it, and ``estimator`` is what users see.
"""
