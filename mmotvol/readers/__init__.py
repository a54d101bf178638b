"""Read vendors' files into the quote schema."""

from mmotvol.readers.read import read_quotes

__all__ = ["read_quotes"]
