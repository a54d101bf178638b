"""The fitted model of the spot: its chain, its prices at any time, and its paths.

At every time,

    spot = risky forward * M * N + escrow,

as ``Curves`` defines them. Without cash dividends that is forward * M * N. M * N is the *level*.

M is *the chain*: a Markov martingale on a lattice, whose nodes are values of x = log M. It is what the
transport solves for. N is *the smoothing factor*: a lognormal martingale, independent of M, with a small
variance. Both start at 1. M alone would give prices with a kink at every node; N turns the payoff at each
node into a Black price, so the spot has a smooth density.

A *unit price* is an undiscounted price over the risky forward, so it depends on M * N alone.

``time_grid`` and ``reference`` make the lattice, ``constraints`` and ``problem`` the transport problem on it,
and ``chain`` holds the solution. All of these run in variance time.

The layers above ask a model for three things, in calendar time, and never for its kind. A ``diffusion`` gives
``paths`` from normals and an ``induction``, and a ``fitted`` model adds the law at any time. ``model`` is the
local vol's, and another kind extends those two classes in a package of its own.
"""
