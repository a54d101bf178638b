"""The fitted chain: its lattice, its prices at any time, and its paths."""
