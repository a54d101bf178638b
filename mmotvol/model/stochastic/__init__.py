"""The fitted stochastic-local vol: a martingale chain in (x, factor), beside the diffusion that it follows.

A *state* of the chain is a node x in a *layer*, which is one value of the factor. ``branches`` moves the
factor, ``placement`` lays out each layer's nodes, and ``lattice`` makes the reference's steps from both.
``chain`` holds the solution, ``model`` answers at any calendar time, and ``paths`` draws from either.
"""
