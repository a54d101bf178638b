"""The nodes of each time, and the reference chain on them."""

from mmotvol.transport.lattice.base import Lattice, Vol

__all__ = ["Lattice", "Vol"]
