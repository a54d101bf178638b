"""Read vendors' files into the quote schema."""

from mmotvol.market.readers.read import read_quotes

__all__ = ["read_quotes"]
