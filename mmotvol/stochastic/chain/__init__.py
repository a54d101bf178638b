"""The martingale chain in (x, factor).

A *state* of the chain is a node x in a *layer*, which is one value of the factor. ``branches`` moves the
factor, ``placement`` lays out each layer's nodes, and ``lattice`` makes the reference's steps from both, on
the ``time_grid``. ``chain`` holds the solution, and ``walker`` draws its paths.
"""
