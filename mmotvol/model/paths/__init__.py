"""Paths of the spot.

``draws`` makes the random numbers, a *walker* turns them into paths, and ``sampling`` joins the two.
``chain_walker`` walks a chain, which may be a finer ``path_chain``, and ``diffusion_walker`` any diffusion,
by one ``scheme``.
"""
