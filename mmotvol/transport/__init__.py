"""Entropic transport on a lattice."""
