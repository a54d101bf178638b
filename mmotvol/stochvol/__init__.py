"""The diffusion of a stochastic-local vol: the factor's process, and the leverage that fits it to the quotes.

Only the *ratio* w = v / E[v] of the factor's variance to its mean reaches the spot, whose variance is

    local vol² * w / E[w | x].

By Gyöngy's theorem the spot then has the local vol's marginals. ``process`` is what is asked of a factor, and
``heston`` and ``bergomi`` answer. ``layers`` and ``adi`` discretise the equation in both dimensions, ``fit``
runs it forwards to find E[w | x], and ``leverage`` holds the result. ``walk`` draws its paths. All times are
variance times.
"""
