"""From a fitted local vol to a stochastic-local vol.

``heston_fit`` finds a factor if none is given, ``pipeline`` the leverage and the chain, and ``shortfalls``
warns of what they miss.
"""
